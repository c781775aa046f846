"""Muon's arithmetic on this rank's shards of one batch, before and after the orthogonalization."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from cans_client.torch._optimizers import rounding, settings
from cans_client.torch._optimizers.plan import Batch
from cans_client.torch._optimizers.slices import Slice
from cans_client.torch._optimizers.step import Step, Submitted

LR_RATIOS: dict[str | None, Callable[[int, int], float]] = {
    None: lambda rows, cols: math.sqrt(max(1, rows / cols)),
    "original": lambda rows, cols: math.sqrt(max(1, rows / cols)),
    "match_rms_adamw": lambda rows, cols: 0.2 * math.sqrt(max(rows, cols)),
    "spectral_unclamped": lambda rows, cols: math.sqrt(rows / cols),
}

Update = Callable[[Slice], Tensor]  # Gives a slice's share of an orthogonalized direction.


def write_direction(step: Step, batch: Batch, stack: Tensor) -> None:
    """Write what is to be orthogonalized. The momentum takes the gradient in only at commit."""
    beta, gradients = float(batch.group["momentum"]), step.gradients(batch)
    averages = step.like_weights(batch, "momentum_buffer", zeros_for_gradient)
    kept = beta**2 if batch.group["nesterov"] else beta  # Nesterov's is advanced once more.
    for each in batch.slices:
        average = each.read(averages)
        torch.lerp(average, each.read(gradients, average.dtype), 1 - kept, out=each.of(stack))
    step.finite.admit(batch, stack, "the update")
    step.on_commit(step.finite.follow, batch, averages, gradients, 1 - beta)


def await_results(step: Step, submitted: Submitted) -> None:
    """Return when the stacks are orthogonalized. A user's own coefficients promise nothing."""
    step.orthogonalize(submitted, doubted=lambda group: not group["use_cans"])


def descend(
    step: Step,
    batch: Batch,
    terms: Sequence[tuple[float | Tensor, Update]],
    newest: Update | None,
    decays: bool = True,
) -> None:
    """At commit, W ← W − η·λ·W − s·Σ rate·update, in at least f32 and rounded once.

    Cautious decay goes by the `newest` of the updates.
    """
    group, weights = batch.group, batch.local(batch.weights)
    wide = torch.promote_types(weights[0].dtype, torch.float32)
    ratio, rounded = _ratio(batch), rounding.for_muon(step, batch)
    scaled = [(_in(wide, rate) * -ratio, update) for rate, update in terms]
    decay: float | Tensor | None = None
    if decays and group["weight_decay"] != 0:
        decay = _in(wide, settings.rate(group)) * float(group["weight_decay"])
        decay = step.finite.gate(batch, decay, weights[0].ndim + 1)
    cautious = newest if group.get("cautious_decay") else None

    def write() -> None:
        rounded.count()
        for each in batch.slices:
            w = each.read(weights, wide)
            if decay is not None and cautious is not None:
                shrinking = w.where(w.sign() * cautious(each) >= 0, 0)
                _add(w, shrinking, -decay, each)
            elif decay is not None:
                w.mul_(1 - (decay if isinstance(decay, float) else each.of(decay)))
            for factor, update in scaled:
                _add(w, update(each), factor, each)
            each.write(weights, rounded.prepare(each, w))

    step.on_commit(write)


def _add(w: Tensor, term: Tensor, factor: float | Tensor, part: Slice) -> None:
    if isinstance(factor, float):
        w.add_(term, alpha=factor)
    else:
        w.addcmul_(term, part.of(factor))


def _in(dtype: torch.dtype, rate: float | Tensor) -> float | Tensor:
    return rate.to(dtype) if isinstance(rate, Tensor) else rate


def zeros_for_gradient(weight: Tensor) -> Tensor:
    """Return zeros like the weight, or wider if its gradient is."""
    assert weight.grad is not None
    return torch.zeros_like(weight, dtype=torch.promote_types(weight.dtype, weight.grad.dtype))


def _ratio(batch: Batch) -> float | Tensor:
    """Return s. Each part of a fused weight has the one that its own shape gives."""
    name, layout = batch.group["adjust_lr_fn"], batch.layout
    assert layout is not None
    if (key := ("ratio", name)) not in batch.memo:
        ratios = [LR_RATIOS[name](rows, layout.cols) for rows in layout.rows]
        batch.memo[key] = ratios[0]
        if len(set(ratios)) > 1:
            by_row = [r for r, rows in zip(ratios, layout.rows, strict=True) for _ in range(rows)]
            own = [by_row[i] for i in batch.spread.indices[layout.output_axis]]
            batch.memo[key] = batch.along(layout.output_axis, own)
    ratio: float | Tensor = batch.memo[key]
    return ratio
