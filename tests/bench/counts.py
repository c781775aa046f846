"""The work that a trainer's step and the CUDA backend ask of a GPU, counted beside PyTorch's."""

import collections
import json
import math
import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import torch

from cans_client import Client
from cans_client.torch import Muon, MuonAdamW
from rivals import FASTEST, torch_iteration
from stopwatch import label, table
from support import counting, ptx
from support.programs import SIMULATOR, Server

SHAPES = [(512, 128), (2048, 2048), (8192, 2048)]


def of_pytorch(shape):
    x = torch.empty(shape, dtype=torch.bfloat16, device="meta")
    with counting.Operations() as operations:
        torch_iteration(torch.bfloat16)(x)
    return operations.counts


def of_ours(shape):
    """On a device with an H100's 132 multiprocessors. The server's own metric must agree."""
    with tempfile.NamedTemporaryFile() as file:
        env = {"CANS_SIM_COUNTS_FILE": file.name, "CANS_SIM_PROCESSORS": "132"}
        flags = ["--backend=cuda", f"--cuda-plugin={SIMULATOR}", "--devices=0"]
        with Server(*flags, env=env) as server, Client(server.address) as client:
            counts = collections.Counter()
            counts.subtract(json.loads(Path(file.name).read_text()))
            client.orthogonalize(torch.randn(shape).bfloat16(), **FASTEST, timeout=3600)
            counts.update(json.loads(Path(file.name).read_text()))
            assert counts["flops"] == server.metric("cans_flops_total")
            assert server.metric("cans_failed_checks_total") == 0
    return counts


def _steps():
    def rows():
        for name, shapes in [
            ("GPT-2's 48 matrices", counting.GPT2),
            ("Four of 4096 × 4096, three of 11008 × 4096", counting.LARGE),
            ("One of 4096 × 4096", [(4096, 4096)]),
        ]:
            peer = counting.of_a_step(torch.optim.Muon, shapes).counts
            for code, make, kernels in [
                ("`torch.optim.Muon`", torch.optim.Muon, "on"),
                ("CANS", Muon, "on"),
                ("`capturable=True`", lambda params: Muon(params, capturable=True), "on"),
                ("`CANS_GPU_KERNELS=off`", Muon, "off"),
            ]:
                with mock.patch.dict(os.environ, CANS_GPU_KERNELS=kernels):
                    each = counting.of_a_step(make, shapes).counts
                shares = (f"{each[key] / peer[key]:.2f}×" for key in ("bytes", "flops"))
                size = f"{each['bytes'] / sum(map(math.prod, shapes)):.0f}"
                yield name, code, size, *shares, counting.launches(each)

    header = ["Weights", "Code", "Bytes a parameter", "Bytes", "Flops", "Launches"]
    table("Counts for a whole step on f32 weights", header, rows())
    experts = counting.of_a_step(
        lambda params: Muon([{"params": params, "layout": "experts"}], capturable=True),
        [(64, 2048, 7168)],
    )
    print(f"\n64 experts of 2048 × 7168 take {experts.peak / 1e9:.2f} GB of temporaries.")
    runs = {
        "The defaults": {},
        "`stochastic_rounding=False`": {"stochastic_rounding": False},
        "`capturable=True`": {"capturable": True},
    }
    steps = (MuonAdamW(counting.whole_gpt2(), **settings) for settings in runs.values())
    found = (counting.of_an_optimizer(each).counts for each in steps)
    whole = [
        (name, f"{each['bytes'] / 1e9:.2f}", counting.launches(each))
        for name, each in zip(runs, found, strict=True)
    ]
    table("MuonAdamW on all of a bf16 GPT-2", ["Settings", "GB moved", "Launches"], whole)


def _kernel():
    rows = [
        (stored, *(f"{count / ptx.ELEMENTS:.0f}" for count in sorted(map(len, loops))))
        for stored, loops in ptx.finishing_loops().items()
    ]
    header = ["Type", "An operand's entry", "A result's entry"]
    table("PTX instructions in the finishing kernel's loops", header, rows)


def counts():
    _steps()
    if shutil.which("nvcc"):
        _kernel()
    if not SIMULATOR.exists():
        raise SystemExit("The simulator is not built: it needs the CUDA toolkit's headers.")
    rows = (
        (
            label(shape),
            name,
            f"{each['flops'] / min(shape) ** 3:g}",
            each["gemms"],
            each["kernels"],
            f"{each['bytes'] / min(shape) ** 2:.0f}",
        )
        for shape in SHAPES
        for name, each in (("PyTorch", of_pytorch(shape)), ("CANS", of_ours(shape)))
    )
    header = ["Shape", "Code", "Flops, n³", "cuBLAS calls", "Other launches", "Bytes moved, n²"]
    table("Counts for five steps on a GPU, from the simulator", header, rows)
