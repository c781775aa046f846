"""The Stiefel optimizers' arithmetic on one batch, up to the point that is to be retracted."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cans_client._client import checked_result
from cans_client._errors import NotConvergedError
from cans_client._jobs import Job, Options, messages
from cans_client.torch._optimizers.plan import Batch, Plan
from cans_client.torch._optimizers.step import Step

_ON_THE_MANIFOLD = 1e-3  # A distance from it, beyond what rounding the weight explains.


@dataclass(frozen=True)
class Retraction:
    """The `Recipe` that takes each matrix to the nearest point of the manifold."""

    zero_ok: bool = False

    @property
    def options(self) -> Options:
        """See `Recipe`."""
        return messages.retract_options({})

    def prepare(self, matrices: Tensor) -> None:
        """See `Recipe`."""

    def verify(self, job: Job, names: Sequence[str]) -> None:
        """See `Recipe`."""
        if self.zero_ok or job.report is None or job.report.converged:
            return
        zeros = job.input.value.flatten(-2).eq(0).all(-1).reshape(len(names), -1).any(1).tolist()
        job.name = names[zeros.index(True)] if any(zeros) else job.name
        raise NotConvergedError(f"{job.name} is zero; initialize it first", checked_result(job))


def copies(step: Step, plan: Plan) -> list[Tensor]:
    """Return a new stack of each batch's weights."""
    stacks = [
        _wide(batch, batch.weights).clone(memory_format=torch.contiguous_format)
        for batch in plan.batches
    ]
    for batch, stack in zip(plan.batches, stacks, strict=True):
        step.finite.add(batch.names, stack, "the weight")
    return stacks


def starts(step: Step, plan: Plan) -> dict[int, Tensor]:
    """Return the nearest points of the manifold, by the weights' ids.

    Off the manifold, a projection onto the tangent space is none, and can be far too large. A
    weight that has a state and is there already stays, so that a resumed run repeats the unbroken.
    """
    stacks = step.gather(plan, functools.partial(copies, step, plan))
    step.orthogonalize(step.submit(plan, stacks, lambda _: Retraction(zero_ok=True)))
    found = {}
    for batch, stack in zip(plan.batches, stacks, strict=True):
        for weight, nearest in zip(batch.weights, stack, strict=True):
            found[id(weight)] = nearest
            if step.stored(weight):
                allowed = _ON_THE_MANIFOLD + torch.finfo(weight.dtype).eps * nearest.norm()
                found[id(weight)] = nearest.where((nearest - weight).norm() > allowed, weight)
    return found


def points(batch: Batch, starts: Mapping[int, Tensor]) -> Tensor:
    """Return the stack of points that a step leaves from."""
    return _wide(batch, [starts.get(id(w), w) for w in batch.weights] if starts else batch.weights)


def sgd(step: Step, batch: Batch, x: Tensor | None) -> Tensor:
    """V ← the tangent part of β·V − G, and X + η·V is retracted."""
    kept = step.like_weights(batch, "momentum_buffer", _zeros)
    gradient = _wide(batch, step.gradients(batch))
    velocity = torch.add(-gradient, _wide(batch, kept), alpha=float(batch.group["momentum"]))
    step.on_commit(batch.whole.write, kept, velocity)
    if x is None:  # The next step takes its tangent part, at the same point.
        return _checked(step, batch, velocity)
    _make_tangent(batch, x, velocity)
    return _checked(step, batch, torch.add(x, velocity, alpha=float(batch.group["lr"])))


def adam(step: Step, batch: Batch, x: Tensor | None) -> Tensor:
    """M ← the tangent part of β₁·M + (1 − β₁)·G, and X − η·M̂ / √(v̂ + ε) is retracted.

    The paper prints −G here and subtracts M too, which would climb.
    """
    (beta1, beta2), eps = map(float, batch.group["betas"]), float(batch.group["eps"])
    counts = [count + 1 for count in step.state(batch, "step", lambda _: 0)]
    step.restate(batch, "step", counts)
    kept, gradient = (
        step.like_weights(batch, "exp_avg", _zeros),
        _wide(batch, step.gradients(batch)),
    )
    first = _wide(batch, kept).lerp(gradient, 1 - beta1)
    step.on_commit(batch.whole.write, kept, first)
    second = _second_moments(step, batch, gradient, beta2)
    if x is None:
        return _checked(step, batch, first)
    _make_tangent(batch, x, first)

    def for_each_weight(values: list[float]) -> Any:  # noqa: ANN401 (a number or a tensor)
        return values[0] if len(set(values)) == 1 else second.new_tensor(values)[:, None]

    # The divisor is (1 − β₁ᵗ)·√(v / (1 − β₂ᵗ) + ε), with the first factor taken inside.
    inside = for_each_weight([(1 - beta1**t) ** 2 / (1 - beta2**t) for t in counts])
    floor = for_each_weight([(1 - beta1**t) ** 2 * eps for t in counts])
    divisors = (second * inside).add_(floor).sqrt_()
    if eps == 0:
        divisors.masked_fill_(divisors == 0, 1)
    layout, lr = batch.layout, float(batch.group["lr"])
    assert layout is not None
    moved = torch.empty_like(x, memory_format=torch.contiguous_format)
    shape = (*x.shape[: layout.expert_axes + 1], *[1] * (x.ndim - layout.expert_axes - 1))
    pieces = [divisors] if len(layout.rows) == 1 else divisors.chunk(len(layout.rows), 1)
    for out, start, change, divisor in zip(
        *map(layout.parts, (moved, x, first)), pieces, strict=True
    ):
        torch.addcdiv(start, change, divisor.view(shape), value=-lr, out=out)
    return _checked(step, batch, moved)


def _second_moments(step: Step, batch: Batch, gradient: Tensor, beta2: float) -> Tensor:
    """Return [weights, matrices]: the running mean of each gradient's squared norm."""
    layout = batch.layout
    assert layout is not None
    axes = tuple(range(layout.expert_axes + 1, gradient.ndim))
    norms = [
        torch.linalg.vector_norm(part, dim=axes).view(len(part), -1)
        for part in layout.parts(gradient)
    ]
    squares = (norms[0] if len(norms) == 1 else torch.cat(norms, 1)).square_()
    count = math.prod(squares.shape[1:])
    kept = step.state(batch, "exp_avg_sq", lambda _: squares.new_zeros(count))
    shared = [i for i, each in enumerate(kept) if isinstance(each, float)]
    for i in shared:  # A stored float stands for all of its weight's matrices.
        kept[i], squares[i] = squares.new_full((count,), kept[i]), squares[i].sum()
    second = batch.whole.read(kept).lerp(squares, 1 - beta2)
    step.finite.add(batch.names, second, "the gradient's norm")
    step.on_commit(batch.whole.write, kept, second)
    if shared:
        now = [float(second[i, 0]) if i in shared and count > 1 else v for i, v in enumerate(kept)]
        step.restate(batch, "exp_avg_sq", now)
    return second


def _make_tangent(batch: Batch, point: Tensor, direction: Tensor) -> None:
    layout = batch.layout
    assert layout is not None
    for x_part, m_part in zip(layout.parts(point), layout.parts(direction), strict=True):
        x, m = layout.matrices(x_part), layout.matrices(m_part)
        tall = x.shape[-2] >= x.shape[-1]
        inner = x.mT @ m if tall else m @ x.mT
        doubled = inner + inner.mT
        m.sub_(x @ doubled if tall else doubled @ x, alpha=0.5)
        layout.store(m_part, m)


def _checked(step: Step, batch: Batch, stack: Tensor) -> Tensor:
    step.finite.add(batch.names, stack, "the weight or its gradient")
    return stack.contiguous()


def _wide(batch: Batch, tensors: list[Tensor]) -> Tensor:
    return batch.whole.read(tensors, torch.promote_types(batch.weights[0].dtype, torch.float32))


def _zeros(weight: Tensor) -> Tensor:
    return torch.zeros_like(weight, dtype=torch.promote_types(weight.dtype, torch.float32))
