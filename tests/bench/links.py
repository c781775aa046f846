"""The transport beside Arrow Flight, near and far, and what `compress` saves on a slow link."""

import contextlib
import ctypes
import functools

import torch

import flight
from cans_client import Client
from cans_client.torch import Muon
from native import library, pointer
from optimizers import GPT2_BLOCK, with_gradients
from stopwatch import race, ratio, table
from support.programs import Server
from support.relay import Relay

MIB = 1 << 20
COPY = {"coefficients": [[1]], "normalization": "none"}


def checked(function, *arguments):
    def run():
        assert function(*arguments)

    return run


def streaming():
    data, count = torch.randn(16, 512, 512), 16

    def row(name, round_trip, stack):
        ours, theirs = (
            stack.enter_context(Relay(each, round_trip)).address if round_trip else each
            for each in (server.address, peer)
        )
        client = stack.enter_context(Client(ours))
        contenders = {
            **{n: flight.echo(theirs, data.numpy(), n * MIB, count) for n in (1, 2, 16)},
            "C++": checked(library.EchoCans, ours.encode(), pointer(data), 16, 512, count),
            "Python": functools.partial(client.orthogonalize_many, [data] * count, **COPY),
        }
        if not round_trip:
            back, size = torch.empty_like(data), ctypes.c_size_t(data.nbytes)
            contenders["tcp"] = checked(library.EchoTcp, pointer(data), pointer(back), size, count)
        t = race(contenders)
        best = min((t[n] for n in (1, 2, 16)), key=lambda timing: timing.median)

        def speed(timing):
            return f"{count * data.nbytes / timing.median / 1e9:.2f} ±{timing.spread:.0%}"

        cells = [cell for n in ("C++", "Python") for cell in (speed(t[n]), ratio(best, t[n]))]
        return name, speed(t["tcp"]) if "tcp" in t else "", speed(best), *cells

    def rows():
        for name, round_trip in [("Loopback", 0), ("2 ms", 0.002), ("20 ms", 0.02)]:
            with contextlib.ExitStack() as stack:
                yield row(name, round_trip, stack)

    with Server() as server, flight.server() as peer:
        header = ["Round trip", "Raw TCP", "Flight", "C++", "Ratio", "Python", "Ratio"]
        table("Tensors of 16 MiB, in GB/s each way", header, rows())


def small_calls():
    matrices = list(torch.randn(2000, 64, 64))
    empty = f"127.0.0.1:{library.ServeEmpty()}".encode()
    with Server() as server, Client(server.address) as client:

        def futures():
            for each in [client.submit_orthogonalize(m, steps=5) for m in matrices]:
                each.result()

        t = race(
            {
                "many": functools.partial(client.orthogonalize_many, matrices, steps=5),
                "futures": futures,
                "empty": checked(library.CallEmpty, empty, 1000),
                "lookup": checked(library.LookUpSchedules, server.address.encode(), 1000),
            },
            seconds_each=2,  # Python collects its whole heap every few runs. Each pays its share.
        )
    rows = [
        (name, peer, t[theirs], t[ours], ratio(t[theirs], t[ours]))
        for name, peer, theirs, ours in [
            ("2,000 futures of 64 × 64", "one `orthogonalize_many`", "many", "futures"),
            ("1,000 schedule lookups, from C++", "empty gRPC calls", "empty", "lookup"),
        ]
    ]
    table("Small calls", ["Work", "Peer", "Its time", "CANS", "Ratio"], rows)


def compression():
    def rows():
        for bits in (1e9, 1e8):
            with Relay(server.address, bits_per_second=bits) as link:
                steps, moved = {}, {}
                for compress in (False, True):
                    weights = with_gradients([(768, 768)] * 4 + GPT2_BLOCK[:1])
                    steps[compress] = Muon(weights, server=link.address, compress=compress).step
                    before = sum(link.carried())
                    steps[compress]()
                    moved[compress] = sum(link.carried()) - before
                t = race(steps, 5)
            share = f"{moved[True] / moved[False]:.3f}"
            yield f"{bits / 1e6:.0f} Mbit/s", t[False], t[True], ratio(t[False], t[True]), share

    with Server() as server:
        header = ["Link", "A step", "With `compress`", "Ratio", "Share of the bytes"]
        table("A Muon step on four weights of 768 × 768 and one of 2304 × 768", header, rows())
