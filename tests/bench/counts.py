"""The work that the CUDA backend asks of a device, counted on the simulator, beside PyTorch's."""

import collections
import json
import tempfile
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

from cans_client import Client
from rivals import FASTEST, torch_iteration
from stopwatch import label, table
from support.programs import SIMULATOR, Server

SHAPES = [(512, 128), (2048, 2048), (8192, 2048)]


class _Operations(TorchDispatchMode):
    """Takes each operation for one launch that reads or writes each of its tensors once."""

    def __init__(self):
        super().__init__()
        self.counts = collections.Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if not function.is_view:
            tensors = [each for each in (*args, result) if isinstance(each, torch.Tensor)]
            kind = "gemms" if function.__name__.split(".")[0].endswith("mm") else "kernels"
            self.counts.update({kind: 1, "bytes": sum(each.nbytes for each in tensors)})
        return result


def of_pytorch(shape):
    x = torch.empty(shape, dtype=torch.bfloat16, device="meta")
    with FlopCounterMode(display=False) as flops, _Operations() as operations:
        torch_iteration(torch.bfloat16)(x)
    return {"flops": flops.get_total_flops(), **operations.counts}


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


def counts():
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
