"""NorMuon, from Li et al., "NorMuon: Making Muon more efficient and scalable".

    v ← β·v + (1 − β)·(the mean of O² along each row),   Ô = O / (√v + 1e-8),

and Ô, scaled to O's Frobenius norm, takes its place. All of that follows from the rows' sums of
squares. So the ranks that share a matrix add those up, and each keeps all of its v.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from cans_client.torch import _ranks
from cans_client.torch._optimizers import skipping
from cans_client.torch._optimizers.directions import Direction
from cans_client.torch._optimizers.plan import Batch
from cans_client.torch._optimizers.step import Step

ROW_MOMENTS = "row_second_moment"

_EPS = 1e-8


def evened_out(step: Step, directions: Sequence[Direction]) -> None:
    """An `Orthogonalize` that gives the scaled Ô, for the groups that ask for it."""
    chosen = [each for each in directions if each.batch.group.get("normuon_beta") is not None]
    batches = [each.batch for each in chosen]
    sums = _ranks.RowSums([((len(b.weights), *_rows_shape(b)), b.device, b.route) for b in batches])
    try:
        step.orthogonalize(directions)
        for each, share in zip(chosen, sums.values, strict=True):
            _measure(each, share)
    finally:
        if step.sharing and step.sharing.have_met:  # Also after a failure: other ranks wait in it.
            sums.add_up()
    for each, total in zip(chosen, sums.values, strict=True):
        _even_out(each, total.to(each.batch.device), step)


def row_moments(batch: Batch, step: Step) -> list[Tensor]:
    """Return each weight's v, for this rank's experts."""
    axes, length = batch.layout.expert_axes, sum(batch.layout.rows)
    make = functools.partial(_ranks.zeros_by_expert, expert_axes=axes, length=length)
    return step.shards(batch, ROW_MOMENTS, make, _rows_shape(batch))


def _measure(update: Direction, share: Tensor) -> None:
    """Write this rank's share of the rows' squares."""
    batch, layout, stack = update.batch, update.batch.layout, update.stack
    inputs = [i + 1 for i in range(layout.expert_axes, stack.ndim - 1) if i != layout.output_axis]
    own = stack.new_zeros(_without_inputs(batch), dtype=torch.float32)
    for part in batch.summed:
        norms = torch.linalg.vector_norm(part.of(stack), 2, inputs, True, dtype=own.dtype)
        part.of(own).addcmul_(norms, norms)
    rows = batch.indices(layout.output_axis).flatten().to(share.device)
    share.index_copy_(-1, rows, own.view(*share.shape[:-1], len(rows)).to(share.device))


def _even_out(update: Direction, squares: Tensor, step: Step) -> None:
    batch, layout = update.batch, update.batch.layout
    kept, share = row_moments(batch, step), 1 - batch.group["normuon_beta"]
    if update.good is not None:
        share = skipping.gated(share, update.good, squares.ndim, squares.dtype)
    moments = torch.stack(kept).lerp_(squares / layout.cols, share)
    step.copy(kept, moments)
    scales = (moments.sqrt() + _EPS).reciprocal()
    by_matrix = (tensor.split_with_sizes(layout.rows, -1) for tensor in (scales, squares))
    for scale, square in zip(*by_matrix, strict=True):
        before, after = square.sum(-1, True), (square * scale * scale).sum(-1, True)
        scale.mul_(torch.where(after > 0, before / after, 0).sqrt())
    own = scales.index_select(-1, batch.indices(layout.output_axis).flatten())
    for part in batch.slices:
        part.of(update.stack).mul_(part.of(own.view(_without_inputs(batch))))


def _rows_shape(batch: Batch) -> tuple[int, ...]:
    layout = batch.layout
    return *batch.spread.shape[: layout.expert_axes], sum(layout.rows)


def _without_inputs(batch: Batch) -> list[int]:
    """Return the shape of a stack, with 1 for each axis of inputs."""
    kept = (*range(batch.layout.expert_axes), batch.layout.output_axis)
    return [len(batch.weights), *(n if i in kept else 1 for i, n in enumerate(batch.spread.shape))]
