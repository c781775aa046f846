"""The GPU kit's benchmarks, beside PyTorch. Each prints a part of its report."""

import argparse
import dataclasses
import statistics
import sys
import time
from collections.abc import Sequence

import torch

import gpu_kernels
import gpu_steps
from cans_client import Client
from cans_client.torch import orthogonalize
from rivals import FASTEST, batched_iteration, svd_polar, torch_iteration
from stopwatch import label, markdown
from support.programs import SIMULATOR, Server

SHAPES = [(256, 128, 128), (48, 768, 768), (24, 768, 3072), (8, 2048, 2048), (4, 2048, 8192)]
HEADER = [
    "Shape",
    "PyTorch",
    "`cans_client.torch`",
    "Ratio",
    "PyTorch, with copies",
    "`cansd`, with copies",
    "Ratio",
    "Error: PyTorch, `cans_client.torch`, `cansd`",
]
LEGEND = """\
Five steps on bf16 stacks: the median of {rounds} rounds, in turns. PyTorch is the faster of its
Muon's function and the same with baddbmm. "With copies" goes from the host's memory and back.
For `cansd` it leaves out the network. The error is one matrix's distance from its polar factor."""


@dataclasses.dataclass
class Machine:
    """What is measured. The tests put the simulator in a GPU's place."""

    server_flags: Sequence[str] = ()
    server_env: dict[str, str] | None = None
    torch_device: str = "cuda"
    shapes: Sequence[tuple[int, int, int]] = tuple(SHAPES)
    rounds: int = 9
    stacks: Sequence[tuple[int, int]] = tuple(gpu_kernels.STACKS)
    workloads: dict[str, tuple] = dataclasses.field(default_factory=gpu_steps.WORKLOADS.copy)


def _timed(function, device):
    def seconds():
        start = time.perf_counter()
        function()
        if device == "cuda":
            torch.cuda.synchronize()
        return time.perf_counter() - start

    return seconds


def _row(machine, client, shape):
    device, muon = machine.torch_device, torch_iteration(torch.bfloat16)
    host = torch.randn(shape).bfloat16()
    if device == "cuda":
        host = host.pin_memory()
    x, back = host.to(device), torch.empty_like(host, pin_memory=device == "cuda")
    peers = [lambda x: torch.stack([muon(each.clone()) for each in x]), batched_iteration]

    def served():
        return client.submit_orthogonalize(host, **FASTEST).result()

    contenders = [
        *(_timed(lambda f=f: f(x), device) for f in peers),
        *(_timed(lambda f=f: back.copy_(f(host.to(device))), device) for f in peers),
        _timed(lambda: orthogonalize(x), device),
        lambda: served().report.compute_seconds,
    ]
    rounds = [[each() for each in contenders] for _ in range(1 + machine.rounds)][1:]
    *theirs, ours, ours_copied = map(statistics.median, zip(*rounds, strict=True))
    peer, peer_copied = min(theirs[:2]), min(theirs[2:])
    polar = svd_polar(host[0].float())
    results = (muon(x[0].clone()), orthogonalize(x)[0], served().value[0])
    errors = (float((each.cpu() - polar).norm() / polar.norm()) for each in results)
    return [
        label(shape),
        *_pair(peer, ours),
        *_pair(peer_copied, ours_copied),
        ", ".join(f"{error:.3f}" for error in errors),
    ]


def _pair(peer, ours):
    return f"{peer * 1e3:.4g} ms", f"{ours * 1e3:.4g} ms", f"{peer / ours:.2f}×"


def _times(machine):
    """Return the table's lines, and whether every product passed its check."""
    flags = ["--backend=cuda", "--devices=0", *machine.server_flags]
    with Server(*flags, env=machine.server_env) as server, Client(server.address) as client:
        rows = [_row(machine, client, shape) for shape in machine.shapes]
        failed = server.metric("cans_failed_checks_total")
    legend = LEGEND.format(rounds=machine.rounds)
    return "\n".join(
        [legend, "", markdown(HEADER, rows), "", f"Failed checks: {failed:.0f}"]
    ), failed == 0


def measure(part, machine):
    """Return its text, and whether its results were right."""
    device = gpu_steps.Cuda(machine.torch_device)
    if part == "kernels":
        return gpu_kernels.times(device, machine.stacks, machine.rounds)
    if part == "steps":
        return gpu_steps.steps(device, machine.workloads, machine.rounds)
    return _times(machine)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["times", "kernels", "steps"])
    parser.add_argument("--simulator", action="store_true")
    options, machine = parser.parse_args(), Machine()
    if options.simulator:
        machine = Machine([f"--cuda-plugin={SIMULATOR}"], None, "cpu", [(3, 32, 96)], 2)
        if options.part != "times":
            return print("Not run: the simulator cannot stand in for PyTorch's GPU.")
    elif not torch.cuda.is_available():
        sys.exit(f"PyTorch {torch.__version__} cannot use this GPU.")
    text, right = measure(options.part, machine)
    print(f"Beside PyTorch {torch.__version__}.\n\n{text}")
    sys.exit(not right)


if __name__ == "__main__":
    main()
