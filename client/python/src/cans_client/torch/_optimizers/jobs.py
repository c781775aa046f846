"""The way from a rule's directions to a backend and back, through the ranks that own them."""

from __future__ import annotations

import functools
import math
import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from cans_client._errors import BadResultError, NotConvergedError
from cans_client._jobs import Backend, Deadline, Job, Options, messages, wrap
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._proto.constants import MAX_STEPS
from cans_client.torch import _ranks
from cans_client.torch._device import has_values
from cans_client.torch._optimizers.finite import FiniteCheck
from cans_client.torch._optimizers.plan import Batch, Group
from cans_client.torch._ranks.checksum import checksum

How = tuple[str, bool]  # An optimizer's `method` and `compress`.

_T = TypeVar("_T")

_SAMPLED_VALUES = 16
_ALLOWANCE = 1.03  # Over the promise's bound, for 16-bit products and a result in bf16.
_TORCH_SLOPE = 3.4445  # Of each of its steps, at zero.


@dataclass(eq=False)
class Direction:
    """A batch's stack, each matrix of which is to be replaced by its result."""

    batch: Batch
    stack: Tensor
    options: Options | None  # None: it stays as it is.
    min_norm: float | None = None  # Each matrix is first divided by its norm, or by this if larger.
    may_be_zero: bool = False  # A retraction's. Otherwise that is an error.
    # Of the results that this rank's own device gave, with the most that they may be.
    norms: list[tuple[Tensor, float]] = field(default_factory=list)
    gradients: list[Tensor] = field(default_factory=list)  # What it was made from, if anything.
    before: Tensor | None = None  # A retraction's points and its input, if it rounds at random.
    momenta: list[Tensor] = field(default_factory=list)
    good: Tensor | None = None  # In a capturable step: which of its weights are not skipped.


def for_muon(batch: Batch, stack: Tensor, how: How) -> Direction:
    """Return the stack with what its group wants done to it."""
    group = batch.group
    eps, steps = float(group["eps"]), int(group["ns_steps"])
    if steps == 0 or not group["use_cans"]:
        given = () if group["use_cans"] else explicit_steps(group)
        return Direction(batch, stack, _as_given(given), min_norm=eps)
    steps = min(steps, MAX_STEPS)  # They already lift every value that a float can hold.
    degrees = tuple(messages.degree_list(group["degree"]))
    asked = {"steps": steps, "delta": group["delta"], "degree": degrees}
    return Direction(batch, stack, budget(eps, **asked, method=how[0], compress=how[1]))


def explicit_steps(group: Group) -> tuple[tuple[float, ...], ...]:
    """Return a group's `ns_coefficients` as one tuple for each step."""
    given = [c.tolist() if hasattr(c, "tolist") else c for c in group["ns_coefficients"]]
    if given and isinstance(given[0], numbers.Real):
        return (tuple(given),) * int(group["ns_steps"])
    return tuple(tuple(map(float, step)) for step in given)


@functools.lru_cache(256)
def budget(eps: float, **asked: Any) -> Options:  # noqa: ANN401 (those of `Client`)
    """Return the options for Muon's promise, which is the default one but for what is asked."""
    options: Any = {"steps": 5, "delta": 0.1, "degree": (5,), "method": "fastest"}
    options |= asked
    # PyTorch divides by at least eps. With its gain, tiny gradients fade out as they do there.
    options["max_gain"] = _TORCH_SLOPE ** options["steps"] / eps if eps else 0
    return messages.orthogonalize_options(options)


def promised_norms(job: Job) -> list[tuple[Tensor, float]]:
    """Measure what a weight's own device gave. The engine and the servers check their own."""
    options, results = job.options, job.output.value
    if job.report or isinstance(options, pb.RetractOptions) or not options.HasField("budget"):
        return []
    wide = torch.promote_types(results.dtype, torch.float32)
    bound = (1 + options.budget.delta) * _ALLOWANCE * math.sqrt(min(results.shape[-2:]))
    return [(torch.linalg.vector_norm(results, dim=(-2, -1), dtype=wide).contiguous(), bound)]


def or_polynomials(attempt: Callable[[str], _T], method: str) -> _T:
    """Make an attempt with that method. If it breaks its promise, it must have changed nothing."""
    try:
        return attempt(method)
    except BadResultError as error:
        if method == "polynomial":
            raise
        warnings.warn(f"{error}; computing it again with polynomials", RuntimeWarning, stacklevel=1)
    return attempt("polynomial")


@functools.lru_cache(256)
def _as_given(steps: tuple[tuple[float, ...], ...]) -> Options:
    options: Any = {"coefficients": steps, "normalization": "none", "precision": "bf16"}
    return messages.orthogonalize_options(options)


def empty_stacks(batches: Sequence[Batch]) -> list[tuple[Batch, Tensor]]:
    """Pair each with a bf16 stack. Those of a device share one block, which cannot fragment."""
    stacks: dict[Batch, Tensor] = {}
    for device in dict.fromkeys(batch.device for batch in batches):
        here = [batch for batch in batches if batch.device == device]
        sizes = [math.prod(batch.whole.shape) for batch in here]
        block = _ranks.local(here[0].weights[0]).new_empty(sum(sizes), dtype=torch.bfloat16)
        stacks |= dict(zip(here, block.split_with_sizes(sizes), strict=True))
    return [(batch, stacks[batch].view(batch.whole.shape)) for batch in batches]


def exchange(directions: Sequence[Direction], backend: Backend) -> _ranks.Exchange:
    """Return what will have the backends of their owners work on the directions."""

    def submit(owned: dict[int, Tensor]) -> _Jobs:
        return _Jobs(backend, [(directions[i], stack) for i, stack in owned.items()])

    routes = [each.batch.route for each in directions]
    return _ranks.Exchange([each.stack for each in directions], routes, submit)


def wait(exchange: _ranks.Exchange, finite: FiniteCheck, deadline: Deadline) -> None:
    """Return when the stacks hold their results."""
    try:
        exchange.wait(deadline)
    except Exception:
        finite.settle()  # Its error names the weight, and so goes before a backend's.
        raise


def claims(directions: Sequence[Direction]) -> Iterator[_ranks.Claim]:
    """Yield what the ranks that share the directions must have in common."""
    copies = []
    for each in directions:
        batch, weight = each.batch, each.batch.weights[0]
        if batch.team:
            normuon = batch.group.get("normuon_beta")  # It takes a collective of its own.
            yield batch.team, (batch.places, weight.shape, weight.dtype, batch.layout, normuon)
            if not batch.distributed and has_values(each.stack):
                copies.append(each)
    if copies:  # Nothing promises that plain tensors are copies, so their values are compared.
        yield copies[0].batch.team, checksum(_compared(copies))


def _compared(copies: list[Direction]) -> Iterator[Tensor]:
    """Yield all of the gradients, and a sample of the stacks, which shows a different state.

    Not all of those, since machines that differ may round a few entries differently.
    """
    for each in copies:
        yield each.stack.view(-1)[:: each.stack.numel() // _SAMPLED_VALUES + 1]
        if each.gradients:
            yield from (part.read(each.gradients) for part in each.batch.slices)


class _Jobs:
    """A `Call`. Each part of a stack is a job, on the stack's own memory if the strides allow."""

    def __init__(self, backend: Backend, whole: Iterable[tuple[Direction, Tensor]]) -> None:
        self._jobs: list[tuple[Job, Direction, Tensor, Tensor]] = []
        for direction, stack in whole:
            layout, names = direction.batch.matrix_layout, direction.batch.names
            if direction.options is None or stack.numel() == 0:
                continue
            name = names[0] if len(names) == 1 else f"{names[0]}, or a weight like it"
            for part in layout.parts(stack):
                matrices = layout.matrices(part)
                if direction.min_norm is not None:
                    _normalize(matrices, direction.min_norm)
                # The polar factor of a transpose is the transpose of the polar factor.
                by_columns = matrices.stride(-2) == 1 and matrices.stride(-1) != 1
                array = wrap(matrices.mT if by_columns else matrices)
                job = Job(name, direction.options, array, array)
                self._jobs.append((job, direction, part, matrices))
        self._call = backend.submit([job for job, *_ in self._jobs])
        self.start, self.cancel = self._call.start, self._call.cancel

    def wait(self, deadline: Deadline) -> None:
        self._call.wait(deadline)
        for job, direction, part, matrices in self._jobs:
            if job.report is not None and not (job.report.converged or direction.may_be_zero):
                raise _not_converged(job, direction.batch.names)
            direction.norms += promised_norms(job)
            direction.batch.matrix_layout.store(part, matrices)


def _normalize(matrices: Tensor, min_norm: float) -> None:
    """Divide as PyTorch does. A norm that overflows gives NaN, and not zeros."""
    norm = torch.linalg.vector_norm(matrices, dim=(-2, -1), keepdim=True)
    matrices.div_(torch.where(norm.isfinite(), norm.clamp(min=min_norm), torch.nan))


def _not_converged(job: Job, names: Sequence[str]) -> NotConvergedError:
    """The job's first axis counts the weights."""
    zeros = job.input.value.flatten(-2).eq(0).all(-1).reshape(len(names), -1).any(1).tolist()
    job.name = names[zeros.index(True)] if any(zeros) else job.name
    return NotConvergedError(f"{job.name} is zero; initialize it first", job.result())
