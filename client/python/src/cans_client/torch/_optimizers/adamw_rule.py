"""AdamW on this rank's shards of one batch, through PyTorch's fused kernel or one of ours."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from cans_client.torch._device import kernels
from cans_client.torch._optimizers import in_engine, rounding
from cans_client.torch._optimizers.muon_rule import zeros_for_gradient
from cans_client.torch._optimizers.plan import Batch
from cans_client.torch._optimizers.slices import Room, Slice
from cans_client.torch._optimizers.step import Step
from cans_client.torch._tasks import has_values, is_dense

Operands = list[list[Tensor]]  # The weights, their gradients, and their two moments.

_ROOMS: tuple[Room, ...] = ("target", "source", "first moment", "second moment")
_WRITTEN = (0, 2, 3)  # Of the operands.
_FUSING_DEVICES = ("cpu", "cuda", "meta", "mps", "xpu")
# Up to here a CPU's time goes into the calls. Unfused, the bits are those of torch.optim.AdamW's.
_UNFUSED_ELEMENTS = 1 << 9
_FUSED: Any = functools.partial(torch._fused_adamw_, amsgrad=False, maximize=False)
_CPU = torch.device("cpu")


def move(batch: Batch, gradients: list[Tensor], step: Step) -> None:
    """Check the gradients and the state, and add the update."""
    like, slices, fused = batch.like, batch.slices, batch.device.type in _FUSING_DEVICES
    good = step.checks.of_gradients(batch, gradients)
    if good is not None and not fused:
        raise ValueError(f"a capturable step needs AdamW's fused kernel, which {like.device} lacks")
    old, counts = step.count(batch, torch.float32, like.device if fused else _CPU, good)
    moments = [step.shards(batch, key, _zeros) for key in ("exp_avg", "exp_avg_sq")]
    operands = [batch.local(batch.weights), gradients, *moments]
    settings = [float(batch.group[key]) for key in ("momentum", "beta2", "eps", "weight_decay")]
    lr = 0.0 if like.is_meta else batch.rate()  # There, PyTorch 2.9's kernel takes no tensor.

    hashes: dict[int, list[Tensor]] = {}
    if batch.rounds_at_random():
        if like.is_contiguous():  # So that copies of a weight take the same kernel.
            operands[1] = [each.contiguous() for each in gradients]
        in_numbers = good is None and not isinstance(lr, Tensor)
        if in_numbers and in_engine.add("adamw", batch, step, old, operands, [lr, *settings]):
            return
        narrow = [i for i in _WRITTEN if operands[i][0].dtype == like.dtype]
        hashes = dict(zip(narrow, rounding.tables(batch, old, narrow), strict=True))
        if kernels.can_adamw(operands):
            folded = [table for each in hashes.values() for table in kernels.folded(each)]
            given = _factors(batch.rate(), settings, counts, good), settings[:3], folded
            step.updates.append(functools.partial(kernels.adamw, *operands, *given))
            return

    # The fused kernel walks the four tensors' memory in step, whatever their strides.
    uniform = all(is_dense(each, like.dtype) for own in operands for each in own)
    in_place = fused and uniform and not (hashes or like.is_complex())
    is_tiny = like.numel() <= _UNFUSED_ELEMENTS and like.dtype == batch.wide
    is_tiny &= batch.uncut is slices and like.is_cpu and has_values(like)
    fused &= not (in_place and is_tiny and good is None)
    slices = [batch.whole] if in_place and fused and slices else slices
    room = functools.partial(step.scratch.room, slices=slices, like=like, dtype=batch.wide)
    advance: Callable[[Slice, Operands, Sequence[Tensor]], None]
    if fused:
        lr = lr.to(torch.float32) if isinstance(lr, Tensor) else lr
        advance = functools.partial(_fused, lr, settings, None if good is None else (~good).float())
    else:
        advance = functools.partial(_unfused, float(lr), settings, room("roots"))
    rooms = [] if in_place else list(map(room, _ROOMS))
    noise = rounding.rooms(batch, slices, step.scratch) if hashes else []
    each_count = counts.unbind()

    def update() -> None:
        for part in slices:
            if in_place:
                advance(part, [each[part.members] for each in operands], each_count[part.members])
                continue
            stacks = list(map(part.read, operands, rooms))
            advance(part, list(map(_real_members, stacks)), each_count[part.members])
            for i in _WRITTEN:
                if i in hashes:
                    rounding.round_at_random(stacks[i], part, hashes[i], noise)
                part.write(operands[i], stacks[i])

    step.updates.append(update)


def _fused(
    lr: float | Tensor,
    settings: list[float],
    skipped: Tensor | None,
    part: Slice,
    operands: Operands,
    counts: Sequence[Tensor],
) -> None:
    numbers = dict(zip(("beta1", "beta2", "eps", "weight_decay"), settings, strict=True))
    if skipped is None:
        _FUSED(*operands, [], list(counts), lr=lr, **numbers)
        return
    for i, skip in enumerate(skipped[part.members]):  # The kernel has one flag for all.
        _FUSED(*([each[i]] for each in operands), [], [counts[i]], lr=lr, **numbers, found_inf=skip)


def _unfused(
    lr: float,
    settings: list[float],
    room: Tensor,
    part: Slice,
    operands: Operands,
    counts: Sequence[Tensor],
) -> None:
    (weights, gradients, first, second), (beta1, beta2, eps, decay) = operands, settings
    steps, roots = list(map(float, counts)), _real_members(part.within(room))
    torch._foreach_mul_(weights, 1 - lr * decay)
    torch._foreach_lerp_(first, gradients, 1 - beta1)
    torch._foreach_mul_(second, beta2)
    torch._foreach_addcmul_(second, gradients, gradients, 1 - beta2)
    torch._foreach_copy_(roots, second)
    torch._foreach_sqrt_(roots)
    torch._foreach_div_(roots, [(1 - beta2**t) ** 0.5 for t in steps])
    torch._foreach_add_(roots, eps)
    torch._foreach_addcdiv_(weights, first, roots, [-lr / (1 - beta1**t) for t in steps])


def _real_members(stack: Tensor) -> list[Tensor]:
    return list((torch.view_as_real(stack) if stack.is_complex() else stack).unbind())


def _factors(lr: float | Tensor, settings: list[float], t: Tensor, good: Tensor | None) -> Tensor:
    """Return 1 − η·λ, −η / (1 − β₁ᵗ) and 1 / √(1 − β₂ᵗ) for each weight."""
    first, second = ((t * (math.log(b) if b else -math.inf)).expm1_() for b in settings[:2])
    keep, correction = torch.ones_like(first).sub_(lr * settings[3]), second.neg_().rsqrt_()
    correction = correction if good is None else correction.where(good, 0)
    return torch.stack([keep, lr / first, correction], 1).float()


def _zeros(weight: Tensor) -> Tensor:
    """The square of an ordinary gradient underflows in f16, and the step would then be huge."""
    zeros = zeros_for_gradient(weight)
    return zeros.float() if zeros.dtype == torch.float16 else zeros
