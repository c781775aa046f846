"""NorMuon: each row of an update is divided by the running size of that row.

From Li et al., "NorMuon: Making Muon more efficient and scalable". With O the update:

    v ← β·v + (1 − β)·(the mean of O² along each row),   Ô = O / (√v + 1e-8),

and Ô, scaled to O's Frobenius norm, takes its place. All of that follows from the rows' sums of
squares. So the ranks that share a matrix add those up, and each keeps all of its v.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from cans_client.torch import _ranks
from cans_client.torch._optimizers.plan import Batch
from cans_client.torch._optimizers.step import Step

KEY = "row_second_moment"

_EPS = 1e-8


def is_on(batch: Batch) -> bool:
    """Return whether the batch's group asks for it."""
    return batch.group.get("normuon_beta") is not None


def moments(step: Step, batch: Batch) -> list[Tensor]:
    """Return each weight's v, for this rank's experts: [experts..., rows]."""
    layout = batch.layout
    assert layout is not None
    make = functools.partial(
        _ranks.zeros_by_expert, expert_axes=layout.expert_axes, length=sum(layout.rows)
    )
    shape = (*batch.spread.shape[: layout.expert_axes], sum(layout.rows))
    return step.shaped(batch, KEY, make, shape)


def scale(step: Step, updates: Sequence[tuple[Batch, Tensor]]) -> None:
    """Scale the updates in place. Every rank that shares one of the batches must call it."""
    updates = [(batch, stack) for batch, stack in updates if is_on(batch)]
    squares = [_row_squares(batch, stack) for batch, stack in updates]
    _ranks.add_up(squares, [batch.route for batch, _ in updates])
    for (batch, stack), sums in zip(updates, squares, strict=True):
        kept, layout = moments(step, batch), batch.layout
        assert layout is not None
        # A step that settles a delayed checkpoint has two updates for a weight.
        old = [step.notes.get((KEY, place), v) for place, v in zip(batch.places, kept, strict=True)]
        share = 1 - float(batch.group["normuon_beta"])
        new = step.finite.blend(batch, batch.whole, torch.stack(old), sums / layout.cols, share)
        step.notes.update(zip(((KEY, place) for place in batch.places), new, strict=True))
        step.on_commit(torch._foreach_copy_, kept, new.unbind())
        scales = (new.sqrt() + _EPS).reciprocal()
        for rows, square in zip(
            *(t.split_with_sizes(layout.rows, -1) for t in (scales, sums)), strict=True
        ):
            before, after = square.sum(-1, True), (square * rows * rows).sum(-1, True)
            rows.mul_(torch.where(after > 0, before / after, 0).sqrt())
        factors = scales.index_select(-1, _rows(batch)).view(_kept_shape(batch))
        for each in batch.slices:
            each.of(stack).mul_(each.of(factors))


def _rows(batch: Batch) -> Tensor:
    """Return the places of this rank's rows."""
    assert batch.layout is not None
    if "rows" not in batch.memo:
        own = list(batch.spread.indices[batch.layout.output_axis])
        batch.memo["rows"] = batch.along(0, own, torch.int64).flatten()
    rows: Tensor = batch.memo["rows"]
    return rows


def _kept_shape(batch: Batch) -> list[int]:
    """Return that of a stack, with 1 for each axis of inputs."""
    layout: Any = batch.layout
    kept = (*range(layout.expert_axes), layout.output_axis)
    return [len(batch.weights), *(n if i in kept else 1 for i, n in enumerate(batch.spread.shape))]


def _row_squares(batch: Batch, stack: Tensor) -> Tensor:
    """Return [weights, experts..., rows], with this rank's share of each sum."""
    layout: Any = batch.layout
    inputs = [i + 1 for i in range(layout.expert_axes, stack.ndim - 1) if i != layout.output_axis]
    own = stack.new_zeros(_kept_shape(batch), dtype=torch.float32)
    for each in batch.slices:
        norms = torch.linalg.vector_norm(each.of(stack), 2, inputs, True, dtype=torch.float32)
        each.of(own).addcmul_(norms, norms)
    leading = stack.shape[: layout.expert_axes + 1]
    whole = own.new_zeros(*leading, sum(layout.rows))
    return whole.index_copy_(-1, _rows(batch), own.view(*leading, len(_rows(batch))))
