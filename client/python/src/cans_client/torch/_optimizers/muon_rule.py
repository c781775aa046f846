"""All of Muon's arithmetic, on this rank's shards of one batch. With G the gradient:

    M ← β·M + (1 − β)·G,   O = the orthogonalized M,   W ← W − η·(λ·W + s·O)

Nesterov's form orthogonalizes an M that is advanced once more. None of these functions changes a
weight or its state. They add updates to the step, with the scratch memory that those need.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from cans_client.torch._device import kernels
from cans_client.torch._optimizers import in_engine, rounding, skipping
from cans_client.torch._optimizers.directions import Direction
from cans_client.torch._optimizers.plan import Batch
from cans_client.torch._optimizers.slices import Slice, Source, are_views, types_of
from cans_client.torch._optimizers.step import Step

Factor = float | Tensor  # A tensor is broadcast against a stack.


def fill(direction: Direction, gradients: list[Tensor], step: Step) -> list[Tensor]:
    """Write what is to be orthogonalized to its stack, and return the momenta."""
    batch, beta = direction.batch, float(direction.batch.group["momentum"])
    kept = beta**2 if batch.group["nesterov"] else beta
    momenta = step.shards(batch, "momentum_buffer", zeros_for_gradient)
    for part in batch.slices:
        momentum, gradient = part.read(momenta), part.read(gradients)
        torch.lerp(momentum, gradient.to(momentum.dtype), 1 - kept, out=part.of(direction.stack))
    direction.gradients = gradients
    step.checks.of_input(direction)
    return momenta


def zeros_for_gradient(weight: Tensor) -> Tensor:
    """Return zeros like the weight, or wider if its gradient is."""
    assert weight.grad is not None
    return torch.zeros_like(weight, dtype=torch.promote_types(weight.dtype, weight.grad.dtype))


def move_momenta(direction: Direction, momenta: list[Tensor], step: Step) -> None:
    """M ← M + (1 − β)·(G − M), as the direction has anticipated."""
    batch, gradients, good = direction.batch, direction.gradients, direction.good
    share: Factor = 1 - float(batch.group["momentum"])
    dtype = momenta[0].dtype
    if good is None and types_of(momenta + gradients) == {dtype}:
        step.updates.append(functools.partial(torch._foreach_lerp_, momenta, gradients, share))
        return
    if good is not None:
        dtype = torch.promote_types(dtype, torch.float32)  # A narrower one would round the share.
        share = skipping.gated(share, good, direction.stack.ndim, dtype)
        if _blend(momenta, gradients, [1 - share, share], [], step):
            return
    room = functools.partial(step.scratch.room, slices=batch.slices, like=batch.like, dtype=dtype)
    target = None if are_views(batch.slices, momenta, dtype) else room("target")
    source = None if are_views(batch.slices, gradients, dtype) else room("source")
    finite = None if good is None else room("source")

    def update() -> None:
        for part in batch.slices:
            momentum, gradient = part.read(momenta, target), part.read(gradients, source)
            if finite is not None:  # Zero times NaN is NaN.
                gradient = torch.nan_to_num(gradient, 0, 0, 0, out=part.within(finite))
            part.write(momenta, momentum.lerp_(gradient, _share_of(part, share)))

    step.updates.append(update)


def move_weights(
    batch: Batch,
    results: Sequence[tuple[Factor, Source]],
    step: Step,
    good: Tensor | None = None,
    *,
    decays: bool = True,
    last_is_new: bool = True,
) -> None:
    """W ← W − η·λ·W − Σ η·s·O, for each O with its η, in at least f32 and rounded once.

    Cautious decay takes only the entries where the last O has W's sign, or one of them is zero.
    Decay is cautious only if that O is new.
    """
    group, weights, slices, like = batch.group, batch.local(batch.weights), batch.slices, batch.like
    wide, ratio = batch.wide, _ratio(batch, batch.wide)
    terms = [(_in(wide, rate) * -ratio, result) for rate, result in results]
    shrink, cautious = None, last_is_new and bool(group.get("cautious_decay"))
    if decays and group["weight_decay"] != 0:
        decay = _in(wide, batch.rate()) * float(group["weight_decay"])
        decay = decay if good is None else skipping.gated(decay, good, like.ndim + 1, wide)
        shrink = -decay if cautious else 1 - decay

    is_a_blend = len(terms) == 1 and not (cautious or isinstance(ratio, Tensor))
    (take, source), keep = terms[0] if terms else (0, ()), 1 if shrink is None else shrink
    hashes: list[Tensor] = []
    if batch.rounds_at_random():  # Muon counts its steps only for this.
        _, counts = step.count(batch, torch.int64, batch.device, good)
        in_numbers = is_a_blend and good is None and not isinstance(take, Tensor)
        operands = weights, source
        if in_numbers and in_engine.add("blend", batch, step, counts, operands, keep, take):
            return
        (hashes,) = rounding.tables(batch, counts)
    by_kernel = is_a_blend and kernels.run_on(like.device)
    if by_kernel and _blend(weights, source, [keep, take], hashes, step):
        return

    room = functools.partial(step.scratch.room, slices=slices, like=like, dtype=wide)
    target = None if are_views(slices, weights, wide) else room("target")
    # An operation on two types takes new memory on a CPU. Elsewhere it converts as it reads.
    gathers = slices and slices[0].shape[0] > 1 and any(isinstance(o, list) for _, o in terms)
    sources = room("source") if like.is_cpu or gathers else None
    signs = room("signs") if cautious and shrink is not None else None
    noise = rounding.rooms(batch, slices, step.scratch) if hashes else []

    def update() -> None:
        for part in slices:
            w = part.read(weights, target)
            if signs is not None:
                shrinking = torch.sign(w, out=part.within(signs))
                shrinking.mul_(part.read(terms[-1][1], sources)).ge_(0).mul_(w)
                _add(w, shrinking, _share_of(part, keep))
            elif shrink is not None:
                w.mul_(_share_of(part, shrink))
            for factor, result in terms:
                _add(w, part.read(result, sources), _share_of(part, factor))
            if hashes:
                rounding.round_at_random(w, part, hashes, noise)
            if target is not None:
                part.write(weights, w)

    step.updates.append(update)


def _blend(
    targets: list[Tensor], source: Source, shares: list[Factor], hashes: list[Tensor], step: Step
) -> bool:
    """T ← shares[0]·T + shares[1]·S, in one pass of a kernel. Return False if none serves."""
    if not kernels.can_blend(targets, source, at_random=bool(hashes)):
        return False
    count, device = len(targets), targets[0].device
    factors = (
        each.flatten().to(device, torch.float32).expand(count).contiguous()
        if isinstance(each, Tensor)
        else torch.full([count], each, dtype=torch.float32, device=device)
        for each in shares
    )
    folded = hashes and kernels.folded(hashes)
    step.updates.append(functools.partial(kernels.blend, targets, list(source), *factors, folded))
    return True


def _ratio(batch: Batch, dtype: torch.dtype) -> Factor:
    """Return s, for each row if the parts of a fused weight differ in it."""
    layout, ratios = batch.layout, batch.ratios()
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
