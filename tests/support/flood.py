"""Clients that send without end, and never read."""

import contextlib
import itertools
import math

import grpc

from cans_client._proto import orthogonalizer_pb2 as pb
from support import raw


def _jobs(shape):
    data = bytes(min(4 * math.prod(shape), 1 << 20))
    for number in range(200_000):
        yield raw.header(number, shape, orthogonalize=raw.IDENTITY).SerializeToString()
        for offset in range(0, 4 * math.prod(shape), len(data)):
            yield raw.chunk(number, offset, data).SerializeToString()


@contextlib.contextmanager
def flood(address, clients, shape, warm_up=0):
    """Each first has so many jobs answered, which opens its windows wide."""
    with contextlib.ExitStack() as stack:
        starts = []
        for _ in range(clients):
            connection = stack.enter_context(raw.channel(address))
            process = connection.stream_stream(raw.SERVICE + "Process")
            starts.append(process)
            if warm_up:
                messages = itertools.islice(_jobs((4, 512, 512)), 5 * warm_up)
                for answer in process(messages, timeout=60):
                    assert pb.ProcessResponse.FromString(answer).header.code in (0, 8)
        calls = [process(_jobs(shape), timeout=120) for process in starts]
        try:
            yield calls
        finally:
            for call in calls:
                with contextlib.suppress(grpc.RpcError):
                    call.cancel()
