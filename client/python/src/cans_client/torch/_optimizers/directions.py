"""What a rule hands over to be orthogonalized, and how that becomes a backend's tasks."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from cans_client import _process
from cans_client._errors import NotConvergedError
from cans_client._jobs import Deadline, Options, messages
from cans_client._proto.constants import MAX_STEPS
from cans_client.torch._optimizers.plan import Batch
from cans_client.torch._routing.keys import explicit_steps
from cans_client.torch._tasks import Backend, Task

_TORCH_SLOPE = 3.4445  # Of each of its steps, at zero.


@dataclass(eq=False)
class Direction:
    """A batch's stack, each matrix of which is to be replaced by its result."""

    batch: Batch
    stack: Tensor
    options: Options | None  # None: it stays as it is.
    min_norm: float | None = None  # Each matrix is first divided by its norm, or by this if larger.
    may_be_zero: bool = False  # A retraction's. Otherwise that is an error.
    gradients: list[Tensor] = field(default_factory=list)  # What it was made from, if anything.
    good: Tensor | None = None  # In a capturable step: which of its weights are not skipped.
    norms: list[tuple[Tensor, float]] = field(default_factory=list)  # See `Task`.
    # Once it is split: each part of the stack, its matrices, and their task.
    parts: list[tuple[Tensor, Tensor, Task]] = field(default_factory=list, init=False)


Orthogonalize = Callable[[Sequence[Direction]], None]


def for_muon(batches: Sequence[Batch], method: str, compress: bool) -> list[Direction]:
    """Return empty ones in bf16. Those of a device share one block, which cannot fragment."""
    stacks: dict[Batch, Tensor] = {}
    for device in dict.fromkeys([batch.device for batch in batches]):
        here = [batch for batch in batches if batch.device == device]
        sizes = [math.prod(batch.whole.shape) for batch in here]
        block = here[0].like.new_empty(sum(sizes), dtype=torch.bfloat16)
        parts = block.split_with_sizes(sizes) if sizes[1:] else [block]
        stacks.update(zip(here, parts, strict=True))
    return [_as_wanted(b, stacks[b].view(b.whole.shape), method, compress) for b in batches]


def _as_wanted(batch: Batch, stack: Tensor, method: str, compress: bool) -> Direction:
    group = batch.group
    eps, steps, degree = float(group["eps"]), int(group["ns_steps"]), group["degree"]
    if steps == 0 or not group["use_cans"]:
        given = () if group["use_cans"] else explicit_steps(group)
        return Direction(batch, stack, _as_given(given), min_norm=eps)
    degree = degree if isinstance(degree, int) else tuple(map(int, degree))
    return Direction(batch, stack, budget(eps, steps, group["delta"], degree, method, compress))


@functools.lru_cache(256)
def budget(
    eps: float,
    steps: int = 5,
    delta: float = 0.1,
    degree: int | tuple[int, ...] = 5,
    method: str = "fastest",
    compress: bool = False,
) -> Options:
    steps = min(steps, MAX_STEPS)  # They already lift every value that a float can hold.
    # PyTorch divides by at least eps. With its gain, tiny gradients fade out as they do there.
    gain = _TORCH_SLOPE**steps / eps if eps else 0
    options: Any = {"steps": steps, "delta": delta, "degree": degree, "max_gain": gain}
    return messages.orthogonalize_options(options | {"method": method, "compress": compress})


@functools.lru_cache(256)
def _as_given(steps: tuple[tuple[float, ...], ...]) -> Options:
    options: Any = {"coefficients": steps, "normalization": "none", "precision": "bf16"}
    return messages.orthogonalize_options(options)


def tasks_of(directions: Sequence[Direction]) -> list[Task]:
    """Return a task for each part of a stack, on the stack's own memory if the strides allow."""
    for each in directions:
        if each.parts or each.options is None or each.stack.numel() == 0:
            continue
        layout, names = each.batch.layout, each.batch.names
        name = names[0] if len(names) == 1 else f"{names[0]}, or a weight like it"
        for part in layout.parts(each.stack):
            matrices = layout.matrices(part)
            if each.min_norm is not None:
                _normalize(matrices, each.min_norm)
            # The polar factor of a transpose is the transpose of the polar factor.
            given = matrices.mT if matrices.stride(-2) == 1 != matrices.stride(-1) else matrices
            each.parts.append((part, matrices, Task(name, given, each.options, norms=each.norms)))
    return [task for each in directions for *_, task in each.parts]


def on_a_backend(backend: Backend, deadline: Deadline, directions: Sequence[Direction]) -> None:
    """An `Orthogonalize`. Its wait is the only place in a step where a signal's handler may run."""
    if tasks := tasks_of(directions):
        _process.interruptible(backend, tasks, deadline)
    for each in directions:
        for part, matrices, task in each.parts:
            if not (task.converged or each.may_be_zero):
                names = each.batch.names
                zeros = matrices.flatten(-2).eq(0).all(-1).reshape(len(names), -1).any(1).tolist()
                name = names[zeros.index(True)] if any(zeros) else task.name
                raise NotConvergedError(f"{name} is zero; initialize it first")
            each.batch.layout.store(part, matrices)
        each.parts = []


def _normalize(matrices: Tensor, min_norm: float) -> None:
    """Divide as PyTorch does. A norm that overflows gives NaN, and not zeros."""
    norm = torch.linalg.vector_norm(matrices, dim=(-2, -1), keepdim=True)
    matrices.div_(torch.where(norm.isfinite(), norm.clamp(min=min_norm), torch.nan))
