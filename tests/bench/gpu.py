"""The first run on a real GPU: the self-test, the CUDA tests, and times beside PyTorch's."""

import dataclasses
import re
import statistics
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

import torch

import gpu_kernels
import gpu_steps
from cans_client import CansError, Client
from cans_client.torch import orthogonalize
from rivals import FASTEST, batched_iteration, svd_polar, torch_iteration
from stopwatch import label, markdown
from support.programs import BUILD, ROOT, Server, self_test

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
    test_command: Sequence[object] = (ROOT / "run", "test", "-L", "cuda")
    shapes: Sequence[tuple[int, int, int]] = tuple(SHAPES)
    rounds: int = 9
    report: Path = BUILD / "gpu-report.md"
    stacks: Sequence[tuple[int, int]] = tuple(gpu_kernels.STACKS)
    workloads: dict[str, list[tuple[int, int]]] = dataclasses.field(
        default_factory=gpu_steps.WORKLOADS.copy
    )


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
    polar = svd_polar(host[0].double())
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


def _sections(machine, tested):
    """Yield each one's title, text and success."""
    yield "Self-test", f"```\n{tested.stdout}{tested.stderr}```", tested.returncode == 0
    if tested.returncode != 0:
        return
    print("Running the CUDA tests, which takes several minutes.", flush=True)
    tests = subprocess.run(machine.test_command, capture_output=True, text=True, check=False)
    summary = re.findall(r".*(?:Test +#|FAILED|tests passed).*", tests.stdout) or [tests.stderr]
    yield "CUDA tests", "```\n" + "\n".join(summary) + "\n```", tests.returncode == 0
    if machine.torch_device == "cuda" and not torch.cuda.is_available():
        yield "Times", f"PyTorch {torch.__version__} cannot use this GPU.", False
        return
    device = gpu_steps.Cuda(machine.torch_device)
    for title, section in [
        ("Times", lambda: _times(machine)),
        ("Triton kernels", lambda: gpu_kernels.times(device, machine.stacks, machine.rounds)),
        ("Optimizer steps", lambda: gpu_steps.steps(device, machine.workloads, machine.rounds)),
    ]:
        try:
            yield title, *section()
        except (CansError, RuntimeError) as error:
            yield title, f"{type(error).__name__}: {error}", False


def measure(machine):
    """Write the report. Returns whether nothing failed."""
    tested, absent = self_test(*machine.server_flags, env=machine.server_env)
    if absent:
        print(f"There is no GPU to measure: {absent}.")
        return True
    text, passed = f"# CANS on a GPU, beside PyTorch {torch.__version__}\n", True
    for title, body, succeeded in _sections(machine, tested):
        text += f"\n## {title}: {'passed' if succeeded else 'FAILED'}\n\n{body}\n"
        passed &= succeeded
        machine.report.write_text(text)  # So that a crash leaves what came before it.
    print(f"{text}\nThis is in {machine.report}. Please send it to the maintainers.")
    return passed


def first_run():
    if not measure(Machine()):
        raise SystemExit(1)
