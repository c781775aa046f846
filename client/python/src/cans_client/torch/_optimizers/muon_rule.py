"""All of Muon's arithmetic, on this rank's shards of one batch. With G the gradient:

    M ← β·M + (1 − β)·G,   O = the orthogonalized M,   W ← W − η·(λ·W + s·O)

Nesterov's form orthogonalizes an M that is advanced once more. `direction` comes before the
orthogonalization, and the functions that prepare come after it. None changes a weight or its
state. They return records, whose `apply` does that, and allocates and checks nothing.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from cans_client.torch import _ranks
from cans_client.torch._device import kernels
from cans_client.torch._optimizers import in_engine, jobs, rounding
from cans_client.torch._optimizers.draft import Draft
from cans_client.torch._optimizers.finite import FiniteCheck, are_finite
from cans_client.torch._optimizers.in_engine import EngineUpdate
from cans_client.torch._optimizers.jobs import Direction, How
from cans_client.torch._optimizers.plan import Batch
from cans_client.torch._optimizers.slices import Scratch, Slice, Source, types_of

Factor = float | Tensor  # A tensor is broadcast against a stack.

LR_RATIOS: dict[str | None, Callable[[int, int], float]] = {
    None: lambda rows, cols: math.sqrt(max(1, rows / cols)),
    "original": lambda rows, cols: math.sqrt(max(1, rows / cols)),
    "match_rms_adamw": lambda rows, cols: 0.2 * math.sqrt(max(rows, cols)),
    "spectral_unclamped": lambda rows, cols: math.sqrt(rows / cols),
}
ROW_MOMENTS = "row_second_moment"

_NORMUON_EPS = 1e-8


def direction(
    batch: Batch,
    gradients: list[Tensor],
    stack: Tensor,
    draft: Draft,
    finite: FiniteCheck,
    how: How,
) -> Direction:
    """Write what is to be orthogonalized to the stack."""
    beta = float(batch.group["momentum"])
    kept = beta**2 if batch.group["nesterov"] else beta
    momenta = draft.shards(batch, "momentum_buffer", zeros_for_gradient)
    for part in batch.slices:
        momentum = part.read(momenta)
        torch.lerp(momentum, part.read(gradients).to(momentum.dtype), 1 - kept, out=part.of(stack))
    made = jobs.for_muon(batch, stack, how)
    made.gradients, made.momenta = gradients, momenta
    _screen(made, finite)
    if stack.is_cpu:  # The engine refuses NaN. Any other device passes it on.
        _clear_skipped(made)
    return made


def _screen(direction: Direction, finite: FiniteCheck) -> None:
    """Look for NaN and Inf in the stack."""
    if finite.skips:
        _keep_only(direction, are_finite(direction.stack))
    else:
        finite.add(direction.batch.names, direction.stack, "the update")


def _keep_only(direction: Direction, good: Tensor) -> None:
    direction.good = good if direction.good is None else good & direction.good


def _clear_skipped(direction: Direction) -> None:
    if direction.good is not None:
        direction.stack.masked_fill_(~_across(direction.good, direction.stack.ndim), 0)


def zeros_for_gradient(weight: Tensor) -> Tensor:
    """Return zeros like the weight, or wider if its gradient is."""
    assert weight.grad is not None
    return torch.zeros_like(weight, dtype=torch.promote_types(weight.dtype, weight.grad.dtype))


# NorMuon, from Li et al., "NorMuon: Making Muon more efficient and scalable":
#
#     v ← β·v + (1 − β)·(the mean of O² along each row),   Ô = O / (√v + 1e-8),
#
# and Ô, scaled to O's Frobenius norm, takes its place. All of that follows from the rows' sums of
# squares. So the ranks that share a matrix add those up, and each keeps all of its v.


def with_normuon(directions: Sequence[Direction]) -> list[Direction]:
    """Return those whose groups ask for it."""
    return [each for each in directions if each.batch.group.get("normuon_beta") is not None]


def row_sums(directions: Sequence[Direction]) -> _ranks.RowSums:
    """Return the memory for NorMuon's sums, each of [weights, experts..., rows]."""
    batches = [each.batch for each in with_normuon(directions)]
    return _ranks.RowSums([((len(b.weights), *_rows_shape(b)), b.device, b.route) for b in batches])


def row_moments(batch: Batch, draft: Draft) -> list[Tensor]:
    """Return each weight's v, for this rank's experts."""
    layout = batch.matrix_layout
    make = functools.partial(
        _ranks.zeros_by_expert, expert_axes=layout.expert_axes, length=sum(layout.rows)
    )
    return draft.shards(batch, ROW_MOMENTS, make, _rows_shape(batch))


def measure(updates: Sequence[Direction], sums: _ranks.RowSums, finite: FiniteCheck) -> None:
    """Check the results, and write this rank's share of the rows' squares."""
    for each in updates:
        if each.min_norm is not None:
            _screen(each, finite)
        for norms, bound in each.norms:
            if finite.skips:
                _keep_only(each, (norms <= bound).view(len(norms), -1).all(1))
            else:
                finite.add_results(each.batch.names, norms, bound)
        _clear_skipped(each)
    for each, share in zip(with_normuon(updates), sums.values, strict=True):
        batch, layout = each.batch, each.batch.matrix_layout
        axes = range(layout.expert_axes, each.stack.ndim - 1)
        inputs = [axis + 1 for axis in axes if axis != layout.output_axis]
        own = each.stack.new_zeros(_without_inputs(batch), dtype=torch.float32)
        for part in batch.slices:
            norms = torch.linalg.vector_norm(part.of(each.stack), 2, inputs, True, dtype=own.dtype)
            part.of(own).addcmul_(norms, norms)
        rows = batch.indices(layout.output_axis).flatten().to(share.device)
        share.index_copy_(-1, rows, own.view(*share.shape[:-1], len(rows)).to(share.device))


def even_out_rows(updates: Sequence[Direction], sums: _ranks.RowSums, draft: Draft) -> None:
    """Turn each O of NorMuon's into its scaled Ô, in place, given the whole sums."""
    for each, total in zip(with_normuon(updates), sums.values, strict=True):
        batch, layout = each.batch, each.batch.matrix_layout
        kept, squares = row_moments(batch, draft), total.to(batch.device)
        share = _gated(1 - float(batch.group["normuon_beta"]), each.good, total.ndim, total.dtype)
        moments = torch.stack(kept).lerp_(squares / layout.cols, share)
        draft.copy(kept, moments)
        scales = (moments.sqrt() + _NORMUON_EPS).reciprocal()
        by_matrix = (tensor.split_with_sizes(layout.rows, -1) for tensor in (scales, squares))
        for scale, square in zip(*by_matrix, strict=True):
            before, after = square.sum(-1, True), (square * scale * scale).sum(-1, True)
            scale.mul_(torch.where(after > 0, before / after, 0).sqrt())
        own = scales.index_select(-1, batch.indices(layout.output_axis).flatten())
        for part in batch.slices:
            part.of(each.stack).mul_(part.of(own.view(_without_inputs(batch))))


def _rows_shape(batch: Batch) -> tuple[int, ...]:
    layout = batch.matrix_layout
    return *batch.spread.shape[: layout.expert_axes], sum(layout.rows)


def _without_inputs(batch: Batch) -> list[int]:
    """Return the shape of a stack, with 1 for each axis of inputs."""
    kept = (*range(batch.matrix_layout.expert_axes), batch.matrix_layout.output_axis)
    return [len(batch.weights), *(n if i in kept else 1 for i, n in enumerate(batch.spread.shape))]


@dataclass(frozen=True)
class Blend:
    """T ← keep·T + take·S, by a kernel, in one pass. It can stand for either update below."""

    targets: list[Tensor]
    sources: Sequence[Tensor]
    keep: Tensor  # For each target.
    take: Tensor
    hashes: list[Tensor]  # For stochastic rounding, if that is on.

    def apply(self) -> None:
        """Change the targets."""
        kernels.blend(self.targets, self.sources, self.keep, self.take, self.hashes)


def _as_a_blend(
    targets: list[Tensor], source: Source, keep: Factor, take: Factor, hashes: list[Tensor]
) -> Blend | None:
    """Return None where the kernel does not serve."""
    if not kernels.can_blend(targets, source, at_random=bool(hashes)):
        return None
    count, device = len(targets), targets[0].device
    factors = (
        each.flatten().to(device, torch.float32).expand(count).contiguous()
        if isinstance(each, Tensor)
        else torch.full([count], each, dtype=torch.float32, device=device)
        for each in (keep, take)
    )
    return Blend(
        targets, list(source), next(factors), next(factors), hashes and kernels.folded(hashes)
    )


@dataclass(frozen=True)
class MomentumUpdate:
    """M ← M + share·(G − M)."""

    direction: Direction
    share: Factor  # A tensor is zero for a weight that is skipped.
    momentum_room: Tensor | None = None
    gradient_room: Tensor | None = None
    finite_room: Tensor | None = None

    def apply(self) -> None:
        """Change the momenta."""
        momenta, gradients = self.direction.momenta, self.direction.gradients
        if all(room is None for room in (self.momentum_room, self.gradient_room, self.finite_room)):
            torch._foreach_lerp_(momenta, gradients, float(self.share))
            return
        for part in self.direction.batch.slices:
            momentum = part.read(momenta, self.momentum_room)
            gradient = part.read(gradients, self.gradient_room)
            if self.finite_room is not None:  # Zero times NaN is NaN.
                gradient = torch.nan_to_num(gradient, 0, 0, 0, out=part.within(self.finite_room))
            part.write(momenta, momentum.lerp_(gradient, _share_of(part, self.share)))


def prepare_momentum(direction: Direction, scratch: Scratch) -> MomentumUpdate | Blend:
    """Return the change that the direction has anticipated."""
    slices, momenta, good = direction.batch.slices, direction.momenta, direction.good
    share, dtype = 1 - float(direction.batch.group["momentum"]), momenta[0].dtype
    if good is not None:
        dtype = torch.promote_types(dtype, torch.float32)  # A narrower one would round the share.
    elif types_of(momenta + direction.gradients) == {dtype}:
        return MomentumUpdate(direction, share)
    take = _gated(share, good, direction.stack.ndim, dtype)
    if good is not None and (
        blend := _as_a_blend(momenta, direction.gradients, 1 - take, take, [])
    ):
        return blend
    return MomentumUpdate(
        direction,
        take,
        scratch.room_to_read(0, slices, momenta, dtype),
        scratch.room_to_read(1, slices, direction.gradients, dtype),
        None if good is None else scratch.room(1, slices, momenta[0], dtype),
    )


@dataclass(frozen=True)
class WeightUpdate:
    """W ← W − η·λ·W + Σ factor·O, in at least f32 and rounded once.

    Cautious decay takes only the entries where the last O has W's sign, or one of them is zero.
    """

    slices: list[Slice]
    weights: list[Tensor]
    terms: list[tuple[Factor, Source]]
    shrink: Factor | None  # 1 − η·λ, or for cautious decay, −η·λ.
    hashes: list[Tensor]  # For stochastic rounding, if that is on.
    weight_room: Tensor | None
    term_room: Tensor | None
    cautious_room: Tensor | None
    noise_rooms: list[Tensor]

    def apply(self) -> None:
        """Change the weights."""
        for part in self.slices:
            w = part.read(self.weights, self.weight_room)
            if self.shrink is not None and self.cautious_room is not None:
                shrinking = torch.sign(w, out=part.within(self.cautious_room))
                shrinking.mul_(part.read(self.terms[-1][1], self.term_room)).ge_(0).mul_(w)
                _add(w, shrinking, _share_of(part, self.shrink))
            elif self.shrink is not None:
                w.mul_(_share_of(part, self.shrink))
            for factor, update in self.terms:
                _add(w, part.read(update, self.term_room), _share_of(part, factor))
            if self.hashes:
                rounding.round_at_random(w, part, self.hashes, self.noise_rooms)
            part.write(self.weights, w)


AnyWeightUpdate = WeightUpdate | Blend | EngineUpdate


def prepare(update: Direction, draft: Draft, scratch: Scratch) -> AnyWeightUpdate:
    """Return the step of a batch without a delay, once its stack holds O."""
    terms = [(update.batch.rate(), update.stack)]
    return prepare_weights(update.batch, terms, draft, scratch, good=update.good)


def prepare_weights(
    batch: Batch,
    updates: Sequence[tuple[Factor, Source]],
    draft: Draft,
    scratch: Scratch,
    *,
    decays: bool = True,
    last_is_new: bool = True,
    good: Tensor | None = None,
) -> AnyWeightUpdate:
    """Take each O with its η. Decay is cautious only if the last of them is new."""
    group, weights, slices = batch.group, batch.local(batch.weights), batch.slices
    like, wide = weights[0], torch.promote_types(weights[0].dtype, torch.float32)
    ratio = _ratio(batch, wide)
    terms = [(_in(wide, rate) * -ratio, update) for rate, update in updates]
    shrink, cautious = None, last_is_new and bool(group.get("cautious_decay"))
    if decays and group["weight_decay"] != 0:
        decay = _in(wide, batch.rate()) * float(group["weight_decay"])
        decay = _gated(decay, good, like.ndim + 1, wide)
        shrink = -decay if cautious else 1 - decay
    is_a_blend = len(terms) == 1 and not (cautious or isinstance(ratio, Tensor))
    (take, source), keep = terms[0] if terms else (0, ()), 1 if shrink is None else shrink
    hashes: list[Tensor] = []
    if rounding.is_stochastic(batch):  # Muon counts its steps only for this.
        _, counts = draft.count(batch, torch.int64, batch.device, good)
        if is_a_blend and like.is_cpu and good is None and not isinstance(take, Tensor):
            operands = [weights, list(source)]
            if update := in_engine.prepare("blend", batch, counts, operands, keep, take):
                return update
        (hashes,) = rounding.tables(batch, counts)
    if is_a_blend and (blend := _as_a_blend(weights, source, keep, take, hashes)):
        return blend
    # An operation on two types takes new memory on a CPU. Elsewhere it converts as it reads.
    stacked = all(isinstance(update, Tensor) for _, update in updates)
    in_place = not like.is_cpu and (stacked or not slices or slices[0].shape[0] == 1)
    return WeightUpdate(
        slices,
        weights,
        terms,
        shrink,
        hashes,
        weight_room=scratch.room_to_read(0, slices, weights, wide),
        term_room=None if in_place else scratch.room(1, slices, like, wide),
        cautious_room=scratch.room(2, slices, like, wide) if cautious else None,
        noise_rooms=rounding.rooms(batch, slices, scratch) if hashes else [],
    )


def _ratio(batch: Batch, dtype: torch.dtype) -> Factor:
    """Return s. Each part of a fused weight has the one that its own shape gives."""
    layout = batch.matrix_layout
    ratios = [LR_RATIOS[batch.group["adjust_lr_fn"]](rows, layout.cols) for rows in layout.rows]
    if len(set(ratios)) == 1:
        return ratios[0]
    by_row = [
        torch.full([rows], ratio, dtype=dtype, device=batch.device)
        for rows, ratio in zip(layout.rows, ratios, strict=True)
    ]
    return torch.cat(by_row)[batch.indices(layout.output_axis)]


def _add(w: Tensor, term: Tensor, factor: Factor) -> None:
    if isinstance(factor, Tensor):
        w.addcmul_(term, factor)
    else:
        w.add_(term, alpha=factor)


def _share_of(part: Slice, factor: Factor) -> Factor:
    return part.of(factor) if isinstance(factor, Tensor) else factor


def _in(dtype: torch.dtype, factor: Factor) -> Factor:
    return factor.to(dtype) if isinstance(factor, Tensor) else factor


def _gated(factor: Factor, good: Tensor | None, ndim: int, dtype: torch.dtype) -> Factor:
    """Return the factor, or zero for a weight that is skipped."""
    return factor if good is None else _across(good, ndim).to(dtype) * factor


def _across(values: Tensor, ndim: int) -> Tensor:
    """Lay a value for each weight along the first of so many axes."""
    return values.view(-1, *[1] * (ndim - 1))
