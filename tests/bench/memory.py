"""The server's memory: as jobs grow, under overload, and past 2 GiB."""

import functools
import json
import subprocess
import time

import numpy as np

from cans_client import Client
from stopwatch import label, race, table
from support.flood import flood
from support.linalg import gaussian, orthogonality
from support.programs import CANS, Server, cans_json
from support.relay import Relay

MIB = 1 << 20


def growth():
    def measure(shape):
        x = gaussian(*shape)
        with Server() as server, Client(server.address) as client:
            idle = server.memory()
            client.orthogonalize(x, steps=5)
            flops, peak = server.metric("cans_flops_total"), server.memory() - idle
            seconds = race({"": functools.partial(client.orthogonalize, x, steps=5)}, 3)[""].median
        return seconds, flops, peak, x.nbytes

    def rows():
        for usual, large in [
            ((768, 768), (2432, 2432)),
            ((768, 3072), (768, 30720)),
            ((256, 128, 128), (2560, 128, 128)),
        ]:
            before, after = measure(usual), measure(large)
            seconds, flops, peak, data = (
                f"{b / a:.1f}×" for a, b in zip(before, after, strict=True)
            )
            yield (
                f"{label(usual)} to {label(large)}",
                f"{after[0]:.2f} s",
                seconds,
                flops,
                f"{after[2] / MIB:.0f} MiB",
                peak,
                data,
            )

    header = [
        "Shapes",
        "Time",
        "Growth",
        "Of arithmetic",
        "Peak memory over idle",
        "Growth",
        "Of data",
    ]
    table("Ten times the data, in f32, through a server", header, rows())


def soak():
    """Ten minutes at ten times the server's capacity, from eight processes. Half are 20 ms away."""
    budget, senders, minutes = 256 * MIB, 8, 10
    with Server(f"--memory-budget={budget}") as server, Relay(server.address, 0.02) as far:
        near = f"--server={server.address}"
        flags = [
            "bench",
            "--shape=512x512,256x2048,8x192x192,384x768",
            "--dtype=f32",
        ]
        capacity = cans_json(*flags, near, "--concurrency=4", "--duration=5s")[
            "requests_per_second"
        ]
        load = [
            f"--rate={10 * capacity / senders}",
            f"--duration={minutes}m",
            "--timeout=20s",
            "--retry-for=0",
            "--json",
        ]
        running = [
            subprocess.Popen([CANS, *flags, where, *load], stdout=subprocess.PIPE)
            for where in [near, f"--server={far.address}"] * (senders // 2)
        ]
        try:
            resident = []
            for _ in range(minutes):
                time.sleep(60)
                resident.append(server.memory("VmRSS") // MIB)
            summaries = [json.loads(each.communicate(timeout=120)[0]) for each in running]
        finally:
            for each in running:
                each.kill()
        offered, errors, wrong = (
            sum(s[key] for s in summaries) for key in ("requests", "errors", "wrong_results")
        )
        rows = [
            ("Capacity, requests/s", f"{capacity:.0f}"),
            ("Requests offered, answered, wrong", f"{offered}, {offered - errors}, {wrong}"),
            ("Resident MiB, each minute", ", ".join(map(str, resident))),
            ("Peak resident MiB", server.memory() // MIB),
            ("1.25 × the budget + 128 MiB", int(1.25 * budget) // MIB + 128),
        ]
    table("Overload", ["Figure", "Value"], rows)


def floods():
    """Clients that send and never read: some are admitted, and most never are."""
    budget = 256 * MIB

    def rows():
        for round_trip in (0, 0.02):
            for clients, shape, warm_up in [
                (12, (4, 512, 512), 40),
                (36, (4, 512, 512), 4),
                (150, (4, 512, 512), 0),
                (40, (16, 16), 0),
            ]:
                with (
                    Server(f"--memory-budget={budget}") as server,
                    Relay(server.address, round_trip) as link,
                    flood(link.address if round_trip else server.address, clients, shape, warm_up),
                ):
                    time.sleep(5)
                    windows, peak = "wide" if warm_up else "new", server.memory() // MIB
                yield f"{round_trip * 1e3:.0f} ms", clients, label(shape), windows, peak

    title = f"Floods, beside an allowance of {int(1.25 * budget) // MIB + 128} MiB"
    table(title, ["Round trip", "Clients", "f32 tensors", "Their windows", "Peak MiB"], rows())


def huge():
    x = gaussian(9_000_000, 64)
    with Server() as server, Client(server.address) as client:
        start = time.perf_counter()
        u = client.orthogonalize(x)
        seconds, peak = time.perf_counter() - start, server.memory()
    x, u = x.astype(np.float64), u.astype(np.float64)
    h = u.T @ x
    row = (
        f"{x.size * 4 / 2**30:.2f} GiB",
        f"{seconds:.1f} s",
        f"{peak / 2**30:.2f} GiB",
        f"{orthogonality(u):.1e}",
        f"{np.linalg.norm(h - h.T) / np.linalg.norm(h):.1e}",
    )
    table(
        "One f32 matrix of 9,000,000 × 64",
        ["Size", "Round trip", "Server's peak", "‖UᵀU − I‖₂", "Asymmetry of UᵀA"],
        [row],
    )
