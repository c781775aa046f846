"""Whole optimizer steps, beside PyTorch's. What needs a process of its own is in isolated.py."""

import collections
import functools
import json
import os
import sys
import warnings
from pathlib import Path
from unittest import mock

import torch
from torch.optim import _muon

from cans_client import Client
from cans_client.torch import Muon, MuonAdamW, StiefelAdam, split_parameters, to_stiefel_
from native import Job
from rivals import FASTEST, pretrained, torch_dtype, torch_iteration
from stopwatch import label, race, ratio, table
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


def overhead():
    def rows():
        for name, shapes in [
            ("A GPT-2 block", GPT2_BLOCK),
            ("200 weights of 64 × 64", [(64, 64)] * 200),
            ("2,000 of them", [(64, 64)] * 2000),
        ]:
            counted = collections.Counter(shapes).items()
            stacks = [torch.randn(count, *shape).bfloat16() for shape, count in counted]
            jobs = [functools.partial(Job(s, **FASTEST), torch.empty_like(s)) for s in stacks]
            t = race(
                {
                    "engine": lambda jobs=jobs: [job() for job in jobs],
                    "step": Muon(with_gradients(shapes)).step,
                }
            )
            yield name, t["engine"], t["step"], ratio(t["step"], t["engine"])

    header = ["Weights", "The engine alone", "The step", "Step over engine"]
    table("A step in process, beside the engine's time for its bf16 matrices", header, rows())


def _with_gradients(model):
    for weight in model.parameters():
        weight.grad = torch.randn_like(weight)
    return model


def whole_model():
    def embedding():
        return _with_gradients(torch.nn.Embedding(50257, 768))

    def distilgpt2():
        return _with_gradients(pretrained())

    def rows():
        fused = torch.optim.AdamW(embedding().parameters(), fused=True)
        t = race({"peer": fused.step, "ours": MuonAdamW(embedding()).step})
        yield "An embedding of 50257 × 768", "`AdamW(fused=True)`", *_compared(t)
        groups, rest = split_parameters(distilgpt2())
        matrices = [weight for group in groups for _, weight in group["params"]]
        muon, adamw = at_its_best(matrices), torch.optim.AdamW(rest, fused=True).step
        t = race({"peer": lambda: (muon(), adamw()), "ours": MuonAdamW(distilgpt2()).step}, 3)
        yield "All of distilgpt2", "`torch.optim.Muon` and that", *_compared(t)

    table("A step of MuonAdamW", ["Model", "Peer", "Its time", "CANS", "Ratio"], rows())


def stiefel():
    if not hasattr(torch.jit, "script"):  # geoopt still uses it.
        torch.jit.script = getattr(torch.jit._script, "script", lambda function: function)
    warnings.filterwarnings("ignore", ".*torch.jit.script", FutureWarning)
    import geoopt  # noqa: PLC0415 (slow to import)

    def rows():
        for count, shape in [(1, (20, 10)), (50, (64, 4))]:
            ours = with_gradients([shape] * count)
            to_stiefel_(ours)
            contenders = {"ours": StiefelAdam(ours, 0.01).step}
            for manifold in (geoopt.EuclideanStiefel(), geoopt.CanonicalStiefel()):
                theirs = [geoopt.ManifoldParameter(w.detach().clone(), manifold) for w in ours]
                for weight in theirs:
                    weight.grad = torch.randn_like(weight)
                contenders[manifold.name] = geoopt.optim.RiemannianAdam(theirs, 0.01).step
            t = race(contenders)
            t = {"ours": t.pop("ours"), "peer": min(t.values(), key=lambda timing: timing.median)}
            yield f"{count} of {label(shape)}", *_compared(t)

    table("A step of StiefelAdam", ["Weights", "geoopt's RiemannianAdam", "CANS", "Ratio"], rows())


def _compared(t):
    return t["peer"], t["ours"], ratio(t["peer"], t["ours"])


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
