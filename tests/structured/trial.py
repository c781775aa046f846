"""One case: a few structured matrices of one shape and type, at one entry point and backend."""

import contextlib
import re
from dataclasses import dataclass

import numpy as np
import torch

import cans_client
from cans_client._client import service_of
from cans_client._jobs import Deadline, messages
from cans_client.torch._device import Device
from cans_client.torch._tasks import Task
from structured import judge, matrices
from support.programs import CANSD, SIMULATOR, Server, self_test
from support.programs import run as run_program

DTYPES = [torch.float32] * 3 + [torch.float64] * 3 + [torch.bfloat16, torch.float16]
EXACT = [
    {},
    {"method": "polynomial"},
    {"degree": 3},
    {"precision": "f64"},
    {"interval": (0.9, 1.0)},
]
RETRACT = [{}, {"precision": "f64"}, {"method": "polynomial"}]
BUDGET = [
    {"steps": 5},
    {"steps": 5, "method": "fastest"},
    {"steps": 5, "method": "fastest", "normalization": "frobenius"},
    {"steps": 3, "delta": 0.3, "method": "fastest"},
    {"steps": 8, "delta": 0.01, "method": "fastest"},
]


@contextlib.contextmanager
def backends(only_gpu=False):
    """Yield a client of this process, each instruction set, the simulator and any GPU, by name."""
    refusal = run_program(CANSD, "--backend=cpu", "--cpu-isa=none", "--self-test", status=2).stderr
    sets = re.search(r"use one of auto, ([-\w, ]+)", refusal)[1].split(", ")
    flags = {name: [f"--cpu-isa={name}", "--threads=1"] for name in sets}
    if SIMULATOR.exists():
        flags["simulator"] = ["--backend=cuda", f"--cuda-plugin={SIMULATOR}"]
    if not self_test()[1]:
        flags["gpu"] = ["--backend=cuda"]
    flags = {"gpu": ["--backend=cuda"]} if only_gpu else flags
    with contextlib.ExitStack() as stack:
        servers = {name: stack.enter_context(Server(*each)) for name, each in flags.items()}
        targets = {name: server.address for name, server in servers.items()}
        targets |= {} if only_gpu else {"this process": None}
        yield {name: stack.enter_context(cans_client.Client(to)) for name, to in targets.items()}
        if "gpu" in servers:
            assert servers["gpu"].metric("cans_failed_checks_total") == 0


def _choice(rng, items):
    return items[rng.integers(len(items))]


def _scale(rng, dtype):
    """The largest entry: often 1, sometimes with a full significand, or at an end of the range."""
    info = torch.finfo(dtype)
    anywhere = np.exp(rng.uniform(np.log(info.smallest_normal), np.log(info.max)))
    ends = [0.6 * info.max, info.max, info.smallest_normal, 16 * info.smallest_normal * info.eps]
    return _choice(rng, [1, 1, 1, rng.uniform(0.1, 10), anywhere, _choice(rng, ends)])


def _each_exact(a, u, plain_sums=False):
    for one, factor in zip(judge.values(a), judge.values(u), strict=True):
        judge.exact(one, factor, a.real.dtype, plain_sums)


def _both_factors(a, side, u, h):
    _each_exact(a, u)
    for one, factor in zip(judge.values(a), judge.values(h), strict=True):
        judge.hermitian_factor(one if side == "right" else one.conj().T, factor, a.real.dtype)


def _side(rng, a):
    """Either, unless its H would be huge."""
    orders = {"right": a.shape[-1], "left": a.shape[-2]}
    return _choice(rng, [side for side, order in orders.items() if order < 400])


def polar(rng, client, a):
    side = _side(rng, a)
    as_array = a.dtype != torch.bfloat16 and rng.random() < 0.5
    with np.errstate(over="ignore"):  # The true H may be beyond the type.
        factors = cans_client.polar(a.numpy() if as_array else a, side, server=client)
    _both_factors(a, side, *map(torch.as_tensor, factors))


def complex_polar(rng, client, a):
    if a.dtype in judge.EXACT_BOUNDS and a.shape[1:].numel() < 5000:
        a = a * torch.from_numpy(rng.choice([1, 1j, -1j], a.shape[-1])).to(a.dtype.to_complex())
    side = _side(rng, a)
    _both_factors(a, side, *cans_client.polar(a, side, server=client))


def rotation(rng, client, a):
    """Of the leading squares, with a row's sign changed in half of the cases."""
    n = min(a.shape[1:])
    a = a[:, :n, :n].clone()
    a[:, rng.integers(n)] *= _choice(rng, [1, -1])
    as_array = a.dtype != torch.bfloat16 and rng.random() < 0.5
    found = torch.as_tensor(
        cans_client.nearest_rotation(a.numpy() if as_array else a, server=client)
    )
    for one, turn in zip(judge.values(a), judge.values(found), strict=True):
        judge.rotation(one, turn, a.dtype)


def exact(rng, client, a):
    options = _choice(rng, EXACT)
    on_gpu = client.info().backend == "cuda"
    plain_sums = "precision" not in options and (
        on_gpu or "method" in options or "degree" in options
    )
    _each_exact(a, client.orthogonalize(a, **options), plain_sums)


def retract(rng, client, a):
    _each_exact(a, client.retract(a, **_choice(rng, RETRACT)))


def retract_by_a_step(rng, client, a):
    """Each entry is in the point or in the step, so their sum is exact."""
    in_point = torch.from_numpy(rng.random(a.shape) < 0.5)
    point, step = a * in_point, -a * ~in_point
    _each_exact(a, client.retract(point, step, step_size=-1, **_choice(rng, RETRACT)))


def retract_with_projection(rng, client, a):
    """From a point of zeros, the projection leaves the step as it is."""
    if not 1e-25 < a.abs().max() < 1e25:
        a = (a.double() / a.abs().amax((1, 2), keepdim=True)).to(a.dtype)
    options = _choice(rng, RETRACT)
    _each_exact(a, client.retract(torch.zeros_like(a), a, project=True, **options))


def retract_in_pytorch(rng, client, a):
    """The path that a Stiefel optimizer takes on a GPU."""
    a = a if a.dtype in judge.EXACT_BOUNDS else a.float()
    device = "cuda" if torch.cuda.is_available() else "cpu"
    task = Task("a", a.to(device, copy=True), messages.retract_options({}))
    Device(service_of(client).schedule)([task], Deadline(None))
    _each_exact(a, task.matrices.cpu(), plain_sums=True)


def budget(rng, client, a):
    result = client.submit_orthogonalize(a[0], **_choice(rng, BUDGET)).result()
    judge.budget(judge.values(a[0]), judge.values(result.value), a.dtype, result.report)


ENTRY_POINTS = [
    *[polar, exact, retract, budget] * 2,
    complex_polar,
    rotation,
    retract_by_a_step,
    retract_with_projection,
    retract_in_pytorch,
]


@dataclass
class Case:
    """All of it follows from its seed, its number and the names of the backends."""

    seed: int
    number: int
    backends: dict

    def __post_init__(self):
        self.rng = rng = np.random.default_rng([self.seed, self.number])
        self.entry_point, dtype = _choice(rng, ENTRY_POINTS), _choice(rng, DTYPES)
        m, n = matrices.shape(rng)
        drawn = [matrices.draw(rng, m, n) for _ in range(_choice(rng, [1, 1, 1, 3]))]
        self.families, members = zip(*drawn, strict=True)
        self.scale = _scale(rng, dtype)
        self.a = torch.from_numpy(np.stack(members) * self.scale).to(dtype)
        if rng.random() < 0.3:
            self.a = self.a.mT.contiguous()
        self.backend = _choice(rng, list(self.backends))
        if self.backend == "simulator" and m * n * n > 1e6:  # It would take seconds.
            self.backend = "this process"

    def run(self):
        self.entry_point(self.rng, self.backends[self.backend], self.a)

    def __str__(self):
        return (
            f"--seed {self.seed} --case {self.number}: {self.entry_point.__name__} in "
            f"{self.backend}, of {'+'.join(self.families)} {list(self.a.shape[1:])} "
            f"{self.a.dtype} times {self.scale:.3g}"
        )
