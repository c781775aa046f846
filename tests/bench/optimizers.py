"""Whole optimizer steps, beside PyTorch's. What needs a process of its own is in isolated.py."""

import functools
import json
import os
import sys
from pathlib import Path
from unittest import mock

import torch
from torch.optim import _muon

from cans_client import Client
from cans_client.torch import Muon
from rivals import torch_dtype, torch_iteration
from stopwatch import race, ratio, table
from support.programs import Server, run

GPT2_BLOCK = [(2304, 768), (768, 768), (3072, 768), (768, 3072)]


def with_gradients(shapes):
    weights = [torch.nn.Parameter(torch.randn(shape)) for shape in shapes]
    for weight in weights:
        weight.grad = torch.randn_like(weight)
    return weights


def at_its_best(weights):
    """Return a step of torch.optim.Muon that iterates in the faster of its two types."""
    stock, iterate = torch.optim.Muon(weights), torch_iteration(torch_dtype())

    def step():
        with mock.patch.object(_muon, "_zeropower_via_newtonschulz", lambda x, *_: iterate(x)):
            stock.step()

    return step


def steps():
    def rows():
        for name, shapes in [
            ("A GPT-2 block", GPT2_BLOCK),
            ("200 weights of 64 × 64", [(64, 64)] * 200),
        ]:
            t = race(
                {
                    "peer": at_its_best(with_gradients(shapes)),
                    "no server": Muon(with_gradients(shapes)).step,
                    "a server on loopback": Muon(
                        with_gradients(shapes), server=server.address
                    ).step,
                }
            )
            peer = t.pop("peer")
            for where, ours in t.items():
                yield f"{name}, {where}", "`torch.optim.Muon`", peer, ours, ratio(peer, ours)
        x = torch.linalg.qr(torch.randn(576, 128)).Q.contiguous()
        step = torch.randn_like(x)
        step -= x @ (x.T @ step + step.T @ x) / 2
        step *= 0.1 / step.norm()
        t = race(
            {
                "qr": lambda: torch.linalg.qr(x + step),
                "ours": functools.partial(Client().retract, x, step),
            }
        )
        yield (
            "`client.retract` at 576 × 128, no server",
            "`torch.linalg.qr`",
            t["qr"],
            t["ours"],
            ratio(t["qr"], t["ours"]),
        )

    with Server() as server:
        table("From Python, on f32 weights", ["Work", "Peer", "Its time", "CANS", "Ratio"], rows())


def isolated(*arguments, env=None):
    program = Path(__file__).with_name("isolated.py")
    return json.loads(run(sys.executable, program, *arguments, env=env, timeout=900).stdout)


def memory():
    def rows():
        for where, target in [("no server", ""), ("a server", server.address)]:
            # With the usual allocator, which most trainers have.
            yield where, f"{isolated('memory', target, env={'LD_PRELOAD': ''}):.2f}"

    with Server() as server:
        table(
            "A step's peak over its start, for 24 GPT-2 blocks",
            ["Where", "Bytes a parameter"],
            rows(),
        )


def ranks():
    def rows():
        for world in (2, 4, 8):
            found = isolated("ranks", world)
            times = ["", "", ""]
            if world == 2:
                times = [
                    f"{found['peer']:.2f} s",
                    f"{found['ours']:.2f} s",
                    f"{found['peer'] / found['ours']:.2f}×",
                ]
            yield world, found["collectives"], f"{found['sent'] / 1e6:.1f}", *times

    header = [
        "Ranks",
        "Collectives",
        "Most MB sent by a rank",
        "`torch.optim.Muon`",
        "CANS",
        "Ratio",
    ]
    table("A step over four GPT-2 blocks under FSDP2, with a thread for each rank", header, rows())


def delay():
    trainer, other = sorted(os.sched_getaffinity(0))[:2]
    with Server("--threads=1") as server:
        for thread in Path(f"/proc/{server.process.pid}/task").iterdir():
            os.sched_setaffinity(int(thread.name), {other})
        found = isolated("delay", server.address, trainer)
    rows = [(name, *(f"{1e3 * each:.0f} ms" for each in times)) for name, times in found.items()]
    table(
        "A GPT-2 block, with the trainer on one core and the server on another",
        ["Step", "`step()`", "The whole iteration"],
        rows,
    )
