"""The Stiefel optimizers' arithmetic on one batch, up to the point that is to be retracted."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cans_client._jobs import messages
from cans_client.torch._optimizers import in_engine, rounding
from cans_client.torch._optimizers.directions import Direction
from cans_client.torch._optimizers.plan import Batch, Plan
from cans_client.torch._optimizers.step import Step

# Takes a batch, the stack of its gradients, and that of its points. Without points only the state
# is to change. It returns a new stack to retract.
Rule = Callable[[Batch, Tensor, Tensor | None, Step], Tensor]
Starts = dict[int, Tensor]  # What stands in for some weights at their first step, by their ids.

_ON_THE_MANIFOLD = 1e-3  # A distance from it, beyond what rounding the weight explains.
_RETRACT = messages.retract_options({})


def move(rule: Rule, starts: Starts, plan: Plan, step: Step) -> None:
    """A whole step, up to its changes."""
    directions, before = [], {}
    for batch, gradients in plan.gradients().items():
        x = None
        if float(batch.rate()) != 0:
            x = _wide(batch, [starts.get(id(weight), weight) for weight in batch.weights])
        stack = rule(batch, _wide(batch, gradients), x, step).contiguous()
        step.checks.add(batch.names, stack, "the weight or its gradient")
        if x is not None and batch.rounds_at_random():
            before[batch] = x, stack.clone()
        options = None if x is None else _RETRACT
        directions.append(Direction(batch, stack, options, gradients=gradients))
    step.orthogonalize(directions)
    for each in directions:
        if each.batch in before:
            _round(each.batch, *before[each.batch], each.stack, step)
        elif each.options is not None:
            step.copy(each.batch.weights, each.stack)


def find_starts(plan: Plan, step: Step) -> Starts:
    """Return the nearest points of the manifold.

    Off the manifold, a projection onto the tangent space is none, and can be far too large. A
    weight that has a state and is there already stays, so that a resumed run repeats the unbroken.
    """
    step.orthogonalize(directions := _as_they_are(plan, step))
    starts = {}
    for each in directions:
        for weight, nearest in zip(each.batch.weights, each.stack, strict=True):
            starts[id(weight)] = nearest
            if step.stored(weight):
                allowed = _ON_THE_MANIFOLD + torch.finfo(weight.dtype).eps * nearest.norm()
                starts[id(weight)] = nearest.where((nearest - weight).norm() > allowed, weight)
    return starts


def place(plan: Plan, step: Step) -> None:
    """The weights will take the manifold's nearest points. A zero matrix takes the identity."""
    for each in (directions := _as_they_are(plan, step)):
        layout = each.batch.layout
        for part in layout.parts(each.stack):
            matrices = layout.matrices(part)
            matrices.diagonal(0, -2, -1).add_(matrices.eq(0).flatten(-2).all(-1, keepdim=True))
            layout.store(part, matrices)
        step.copy(each.batch.weights, each.stack)
    step.orthogonalize(directions)


def _as_they_are(plan: Plan, step: Step) -> list[Direction]:
    if plan.refusal is not None:
        raise plan.refusal
    directions = []
    for batch in plan.batches:
        batch.check_weights()
        stack = _wide(batch, batch.weights).clone(memory_format=torch.contiguous_format)
        step.checks.add(batch.names, stack, "the weight")
        directions.append(Direction(batch, stack, _RETRACT, may_be_zero=True))
    return directions


def _round(batch: Batch, start: Tensor, moved: Tensor, points: Tensor, step: Step) -> None:
    """The weights will take the retracted points, rounded at random.

    A rounded point is never quite on the manifold. To go all the way back at each step, and be
    rounded again, would be a random walk even without a gradient. So the way back is no longer
    than the step, unless the point is further off than rounding explains.
    """
    forth, back, size = (
        torch.linalg.vector_norm(each, dim=tuple(range(1, points.ndim)), keepdim=True)
        for each in (moved - start, points - moved, points)
    )
    is_near = (forth < back) & (back < torch.finfo(batch.like.dtype).eps * size)
    points.lerp_(moved, torch.where(is_near, 1 - forth / back, 0))
    counts = torch.tensor([step.stored(w).get("step", 0) for w in batch.weights], device="cpu")
    if not in_engine.add("blend", batch, step, counts, [batch.weights, points], 0, 1):
        rooms = rounding.rooms(batch, [batch.whole], step.scratch)
        rounding.round_at_random(points, batch.whole, rounding.tables(batch, counts)[0], rooms)
        step.copy(batch.weights, points)


def _count(batch: Batch, step: Step) -> list[int]:
    counts = [count + 1 for count in step.entries(batch, "step", lambda _: 0)]
    step.replace(batch, "step", counts)
    return counts


def sgd(batch: Batch, gradient: Tensor, x: Tensor | None, step: Step) -> Tensor:
    """V ← the tangent part of β·V − G, and X + η·V is retracted."""
    if batch.rounds_at_random():
        _count(batch, step)
    kept = step.shards(batch, "momentum_buffer", _zeros)
    velocity = torch.add(-gradient, _wide(batch, kept), alpha=float(batch.group["momentum"]))
    step.copy(kept, velocity)
    if x is None:  # The next step takes its tangent part, at the same point.
        return velocity
    _make_tangent(batch, x, velocity)
    return torch.add(x, velocity, alpha=float(batch.rate()))


def adam(batch: Batch, gradient: Tensor, x: Tensor | None, step: Step) -> Tensor:
    """M ← the tangent part of β₁·M + (1 − β₁)·G, and X − η·M̂ / √(v̂ + ε) is retracted.

    The paper prints −G here and subtracts M too, which would climb.
    """
    (beta1, beta2), eps = map(float, batch.group["betas"]), float(batch.group["eps"])
    counts = _count(batch, step)
    kept = step.shards(batch, "exp_avg", _zeros)
    first = _wide(batch, kept).lerp(gradient, 1 - beta1)
    step.copy(kept, first)
    second = _second_moments(batch, gradient, beta2, step)
    step.checks.add(batch.names, second, "the gradient's norm")
    if x is None:
        return first
    _make_tangent(batch, x, first)

    def for_each_weight(values: list[float]) -> Any:  # noqa: ANN401 (a number or a tensor)
        return values[0] if len(set(values)) == 1 else second.new_tensor(values)[:, None]

    # The divisor is (1 − β₁ᵗ)·√(v / (1 − β₂ᵗ) + ε), with the first factor taken inside.
    inside = for_each_weight([(1 - beta1**t) ** 2 / (1 - beta2**t) for t in counts])
    floor = for_each_weight([(1 - beta1**t) ** 2 * eps for t in counts])
    divisors = (second * inside).add_(floor).sqrt_()
    if eps == 0:
        divisors.masked_fill_(divisors == 0, 1)
    layout = batch.layout
    shape = [1] * x.ndim
    shape[: layout.expert_axes + 1] = x.shape[: layout.expert_axes + 1]
    if len(layout.rows) > 1:  # Each output takes the divisor of its part.
        pieces = zip(divisors.chunk(len(layout.rows), 1), layout.rows, strict=True)
        axis = layout.output_axis + 1
        divisors = torch.cat([d.view(shape).repeat_interleave(n, axis) for d, n in pieces], axis)
        shape[axis] = -1
    return torch.addcdiv(x, first, divisors.view(shape), value=-float(batch.rate()))


def _second_moments(batch: Batch, gradient: Tensor, beta2: float, step: Step) -> Tensor:
    """Return [weights, matrices]: the running mean of each gradient's squared norm."""
    layout = batch.layout
    axes, size = tuple(range(layout.expert_axes + 1, gradient.ndim)), len(batch.weights)
    norms = [torch.linalg.vector_norm(p, 2, axes).view(size, -1) for p in layout.parts(gradient)]
    squares = (norms[0] if len(norms) == 1 else torch.cat(norms, 1)).square_()
    count = squares.shape[1]
    kept = step.entries(batch, "exp_avg_sq", lambda _: squares.new_zeros(count))
    shared = [i for i, each in enumerate(kept) if isinstance(each, float)]
    for i in shared:  # A stored float stands for all of its weight's matrices.
        kept[i], squares[i] = squares.new_full((count,), kept[i]), squares[i].sum()
    batch.checked(kept, "exp_avg_sq", (count,))
    second = torch.stack(kept).lerp_(squares, 1 - beta2)
    step.copy(kept, second)
    if shared:
        now = [float(second[i, 0]) if i in shared and count > 1 else v for i, v in enumerate(kept)]
        step.replace(batch, "exp_avg_sq", now)
    return second


def _make_tangent(batch: Batch, point: Tensor, direction: Tensor) -> None:
    layout = batch.layout
    for x_part, m_part in zip(layout.parts(point), layout.parts(direction), strict=True):
        x, m = layout.matrices(x_part), layout.matrices(m_part)
        tall, times = x.shape[-2] >= x.shape[-1], torch.matmul if layout.expert_axes else torch.bmm
        inner = times(x.mT, m) if tall else times(m, x.mT)
        doubled = inner + inner.mT
        m.sub_(times(x, doubled) if tall else times(doubled, x), alpha=0.5)
        layout.store(m_part, m)


def _wide(batch: Batch, tensors: list[Tensor]) -> Tensor:
    stack = batch.whole.read(tensors)
    return stack if stack.dtype == batch.wide else stack.to(batch.wide)


def _zeros(weight: Tensor) -> Tensor:
    return torch.zeros_like(weight, dtype=torch.promote_types(weight.dtype, torch.float32))
