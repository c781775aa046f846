"""A peer that answers with spoiled and random frames. Usage: python -m network.fuzz SECONDS [SEED].

Whatever it sends, a call must return or raise a CansError, by its deadline and in bounded memory.
"""

import collections
import contextlib
import itertools
import random
import resource
import socket
import struct
import sys
import threading
import time

import hpack
import numpy as np

from cans_client import CansError, Client
from cans_client._proto import orthogonalizer_pb2 as pb
from network.peer import GRPC, INFO, Listener, frame, message

TIMEOUT, LATE = 0.1, 5  # Only a call that ignores its deadline is so late: a silence takes 7 s.
MATRIX = np.ones((6, 4), np.float32)
CALLS = {
    "info": lambda client: client.info(timeout=TIMEOUT),
    "schedule": lambda client: client.schedule(steps=5, delta=random.random(), timeout=TIMEOUT),
    "job": lambda client: client.orthogonalize(MATRIX, timeout=TIMEOUT),
    "bundle": lambda client: client.orthogonalize_many([MATRIX] * 2, timeout=TIMEOUT),
    "compress": lambda client: client.orthogonalize(
        MATRIX, steps=5, compress=True, timeout=TIMEOUT
    ),
    "future": lambda client: client.submit_orthogonalize(MATRIX, timeout=TIMEOUT).result(),
}
_SIZES = {"job": 96, "future": 96, "bundle": 192, "compress": 34}
_EDGES = [0, 1, 2, 5, 127, 255, 1 << 14, (1 << 24) - 1, 1 << 24, (1 << 31) - 1, (1 << 32) - 1]
_TEXTS = ["", "0", "-1", "14", "²", "9" * 5000, "%", "%ff%00", "200", "100", "\0\n", "1e3"]
_NAMES = [":status", "grpc-status", "grpc-message", "cans-retryable", "cans-reason", "server"]


def _spoiled(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        at, size = rng.randrange(len(data) + 1), rng.choice([0, 1, 1, 4])
        edge = rng.choice(_EDGES).to_bytes(4, "big")
        data[at : at + size] = rng.choice(
            [rng.randbytes(size), edge[4 - size :], b"", b"\xff" * 99]
        )
    return bytes(data)


def _payload(rng, call):
    if call == "info":
        return INFO.SerializeToString()
    if call == "schedule":
        circuit = pb.Circuit(operations=[pb.Operation(kind=rng.choice([0, 1, 9]), left=3)])
        return pb.GetScheduleResponse(circuits=[circuit], precision=99).SerializeToString()
    report = pb.Report(converged=rng.random() < 0.7, unconverged_matrices=rng.choice([0, 0, 7]))
    header = pb.ResultHeader(bytes=_SIZES[call], report=report)
    if rng.random() < 0.2:
        header = pb.ResultHeader(code=rng.randrange(-1, 18), retryable=rng.random() < 0.5)
    return pb.ProcessResponse(header=header, data=rng.randbytes(_SIZES[call])).SerializeToString()


def _stray_frame(rng, stream):
    numbers = struct.pack(">II", rng.choice(_EDGES), rng.choice(_EDGES))
    setting = struct.pack(">HI", rng.randrange(8), rng.choice(_EDGES))
    payload = rng.choice([b"", numbers, numbers[:4], setting, rng.randbytes(rng.randrange(40))])
    flags = rng.choice([0, 0, 1, 4, 5, 8, 44, 255])
    return frame(rng.randrange(11), flags, rng.choice([0, stream, stream, stream + 2]), payload)


def _answer(rng, call, stream):
    """A right answer, spoiled at one of its layers."""
    layer = rng.choice(
        ["none", "fields", "hpack", "message", "prefix", "frames", "frames", "bytes"]
    )
    spoil = lambda at, data: _spoiled(rng, data) if layer == at else data  # noqa: E731
    fields = [list(GRPC), [("grpc-status", "0")]]
    if layer == "fields":
        rng.choice(fields).append((rng.choice(_NAMES), rng.choice(_TEXTS)))
    head, tail = (hpack.Encoder().encode(each, rng.random() < 0.5) for each in fields)
    body = spoil("prefix", message(spoil("message", _payload(rng, call))))
    cut, padding = rng.randrange(len(body) + 1), rng.randrange(256)
    frames = [
        frame(1, 4, stream, spoil("hpack", head)),
        frame(0, 8, stream, bytes([padding]) + body[:cut] + bytes(padding)),
        frame(0, 0, stream, body[cut:]),
        frame(1, 13, stream, bytes([padding]) + tail + bytes(padding)),
    ]
    for _ in range(rng.randrange(1, 4) * (layer == "frames")):
        at = rng.randrange(len(frames) + 1)
        frames[at : at + rng.randrange(2)] = [rng.choice([_stray_frame(rng, stream), *frames])]
    return spoil("bytes", b"".join(frames))


def _serve(rng, call, endpoint):
    greeting = frame(4, 0, 0)
    endpoint.sendall(_spoiled(rng, greeting) if rng.random() < 0.02 else greeting)
    requests = endpoint.makefile("rb")
    requests.read(24)
    while len(head := requests.read(9)) == 9:
        word, _, stream = struct.unpack(">IBI", head)
        payload = requests.read(word >> 8)
        if word & 0xFF != 1:
            continue
        if b"Health" in payload and rng.random() < 0.9:
            endpoint.sendall(
                frame(1, 5, stream, hpack.Encoder().encode([*GRPC, ("grpc-status", "12")]))
            )
            continue
        answer = _answer(rng, call, stream)
        if rng.random() < 0.02:  # A flood, of which it reads no reply.
            again = rng.choice(
                [frame(6, 0, 0, bytes(8)), greeting, frame(9, 0, stream), answer[:40]]
            )
            endpoint.sendall(answer[: rng.choice([0, 9 + answer[2]])])
            for _ in range(100):
                endpoint.sendall(again * 10_000)
        endpoint.sendall(answer)
        if rng.random() < 0.3:
            endpoint.shutdown(socket.SHUT_WR)


def run_case(seed):
    """Return the kinds of outcome of two calls on one client."""
    rng, outcomes = random.Random(seed), []
    call = rng.choice(list(CALLS))
    with (
        Listener(lambda endpoint: _serve(rng, call, endpoint)) as peer,
        Client(peer.address, retry_for=0) as client,
    ):
        for _ in range(2):
            start = time.monotonic()
            try:
                CALLS[call](client)
                outcomes.append("a result")
            except CansError as error:
                outcomes.append(type(error).__name__)
            except Exception as error:
                raise AssertionError(f"seed {seed}: {error!r}") from error
            assert time.monotonic() - start < LATE, f"seed {seed}: it ignored its deadline"
    return outcomes


def fuzz(seeds):
    counts, before = collections.Counter(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for seed in seeds:
        counts.update(run_case(seed))
        grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
        assert grown < 256 << 10, f"seed {seed}: it grew by {grown} KiB"
        assert threading.active_count() < 200, f"seed {seed}: threads pile up"
    return counts


if __name__ == "__main__":
    import warnings

    warnings.simplefilter("ignore")
    end, first = time.monotonic() + float(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    with contextlib.suppress(KeyboardInterrupt):
        print(
            dict(
                fuzz(itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(first)))
            )
        )
