"""AdamW on this rank's shards of one batch, through PyTorch's fused kernel or one of ours."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cans_client.torch._device import has_values, kernels
from cans_client.torch._optimizers import in_engine, rounding
from cans_client.torch._optimizers.draft import Draft
from cans_client.torch._optimizers.finite import FiniteCheck, are_finite
from cans_client.torch._optimizers.muon_rule import zeros_for_gradient
from cans_client.torch._optimizers.plan import Batch
from cans_client.torch._optimizers.slices import Scratch, Slice

Operands = list[list[Tensor]]  # The weights, their gradients, and their two moments.

_WRITTEN = (0, 2, 3)  # Of the operands.
_FUSING_DEVICES = ("cpu", "cuda", "meta", "mps", "xpu")
# Up to here a CPU's time goes into the calls. Unfused, the bits are those of torch.optim.AdamW's.
_UNFUSED_ELEMENTS = 1 << 9
_FUSED: Any = functools.partial(torch._fused_adamw_, amsgrad=False, maximize=False)
_CPU = torch.device("cpu")


@dataclass(frozen=True)
class AdamWUpdate:
    """One step of a batch. `apply` allocates and checks nothing."""

    slices: list[Slice]
    operands: Operands
    counts: Sequence[Tensor]  # With this step.
    good: Tensor | None  # In a capturable step: which weights are not skipped,
    skipped: Tensor | None  # and the opposite as floats, which the kernel takes.
    lr: float | Tensor
    settings: tuple[float, ...]  # β₁, β₂, ε and λ.
    rooms: list[Tensor]  # For dense copies of the operands, in at least f32. Empty: none are made.
    hashes: dict[int, list[Tensor]]  # By operand, for stochastic rounding.
    noise_rooms: list[Tensor]
    root_room: Tensor | None  # Set if the kernel is not fused.

    def apply(self) -> None:
        """Change the weights and their moments."""
        for part in self.slices:
            if not self.rooms:
                self._advance(part, [each[part.members] for each in self.operands])
                continue
            stacks = list(map(part.read, self.operands, self.rooms))
            real = [torch.view_as_real(each) if each.is_complex() else each for each in stacks]
            self._advance(part, [list(each.unbind()) for each in real])
            for i in _WRITTEN:
                if i in self.hashes:
                    rounding.round_at_random(stacks[i], part, self.hashes[i], self.noise_rooms)
                part.write(self.operands[i], stacks[i])

    def _advance(self, part: Slice, operands: Operands) -> None:
        counts, (beta1, beta2, eps, decay) = list(self.counts[part.members]), self.settings
        if self.root_room is None:
            numbers = {"beta1": beta1, "beta2": beta2, "eps": eps, "weight_decay": decay}
            if self.skipped is None:
                _FUSED(*operands, [], counts, lr=self.lr, **numbers)
                return
            # The kernel has one flag, to skip all that it is given.
            for i, skip in enumerate(self.skipped[part.members]):
                own = [[each[i]] for each in operands]
                _FUSED(*own, [], [counts[i]], lr=self.lr, **numbers, found_inf=skip)
            return
        weights, gradients, first, second = operands
        lr, steps, room = float(self.lr), list(map(float, counts)), part.within(self.root_room)
        roots = list((torch.view_as_real(room) if room.is_complex() else room).unbind())
        torch._foreach_mul_(weights, 1 - lr * decay)
        torch._foreach_lerp_(first, gradients, 1 - beta1)
        torch._foreach_mul_(second, beta2)
        torch._foreach_addcmul_(second, gradients, gradients, 1 - beta2)
        torch._foreach_copy_(roots, second)
        torch._foreach_sqrt_(roots)
        torch._foreach_div_(roots, [(1 - beta2**t) ** 0.5 for t in steps])
        torch._foreach_add_(roots, eps)
        torch._foreach_addcdiv_(weights, first, roots, [-lr / (1 - beta1**t) for t in steps])


@dataclass(frozen=True)
class InOnePass:
    """One step of a batch of 16-bit weights, by a Triton kernel that rounds at random."""

    operands: Operands
    factors: Tensor
    numbers: tuple[float, ...]
    hashes: list[Tensor]
    good: Tensor | None

    def apply(self) -> None:
        """Change the weights and their moments."""
        kernels.adamw(*self.operands, self.factors, self.numbers, self.hashes)


def prepare(
    batch: Batch, gradients: list[Tensor], draft: Draft, scratch: Scratch, finite: FiniteCheck
) -> AdamWUpdate | InOnePass | in_engine.EngineUpdate:
    """Check the gradients and the state."""
    weights, slices, good = batch.local(batch.weights), batch.slices, None
    is_cut = any(part.run for part in slices[:1])
    like, fused = weights[0], batch.device.type in _FUSING_DEVICES
    if finite.skips and not fused:
        raise ValueError(f"a capturable step needs AdamW's fused kernel, which {like.device} lacks")
    uncut = batch.one_by_one if is_cut else slices
    if finite.skips:
        good = torch.cat([are_finite(part.read(gradients)) for part in uncut])
    else:
        for part in uncut:
            finite.add(batch.names[part.members], part.read(gradients), "the gradient")
    old, new = draft.count(batch, torch.float32, like.device if fused else _CPU, good)
    moments = [draft.shards(batch, key, _zeros) for key in ("exp_avg", "exp_avg_sq")]
    operands, wide = [weights, gradients, *moments], torch.promote_types(like.dtype, torch.float32)
    settings = tuple(float(batch.group[k]) for k in ("momentum", "beta2", "eps", "weight_decay"))
    stochastic = rounding.is_stochastic(batch)
    narrow = [i for i in _WRITTEN if stochastic and operands[i][0].dtype == like.dtype]
    if stochastic and like.is_contiguous():  # So that copies of a weight take the same kernel.
        operands[1] = [each.contiguous() for each in gradients]
    if stochastic and like.is_cpu and good is None and has_values(like):
        numbers = float(batch.rate()), *settings
        if update := in_engine.prepare("adamw", batch, old, operands, numbers):
            return update
    tables = rounding.tables(batch, old, narrow) if narrow else []
    if stochastic and kernels.can_adamw(operands):
        hashes = [table for each in tables for table in kernels.folded(each)]
        return InOnePass(operands, _factors(batch, new, good), settings[:3], hashes, good)

    # The kernel walks the four tensors' memory in step, whatever their strides.
    uniform = all(t.dtype == like.dtype and t.is_contiguous() for each in operands for t in each)
    lr = 0.0 if like.is_meta else batch.rate()  # There, PyTorch 2.9's kernel takes no tensor.
    in_place = fused and uniform and not (stochastic or like.is_complex())
    tiny = like.is_cpu and like.numel() <= _UNFUSED_ELEMENTS and like.dtype == wide and not is_cut
    fused = fused and not (in_place and tiny and good is None and has_values(like))
    if in_place and fused and slices:
        slices = [batch.whole]
    return AdamWUpdate(
        slices,
        operands,
        new.unbind(),
        good,
        skipped=None if good is None else (~good).float(),
        lr=lr.to(like.device, torch.float32) if fused and isinstance(lr, Tensor) else float(lr),
        settings=settings,
        rooms=[
            scratch.room(i, slices, like, wide) for i in range(0 if in_place else len(operands))
        ],
        hashes=dict(zip(narrow, tables, strict=True)),
        noise_rooms=rounding.rooms(batch, slices, scratch) if narrow else [],
        root_room=None if fused else scratch.room(len(operands), slices, like, wide),
    )


def _factors(batch: Batch, counts: Tensor, good: Tensor | None) -> Tensor:
    """Return 1 − η·λ, −η / (1 − β₁ᵗ) and 1 / √(1 − β₂ᵗ) for each weight."""
    lr, betas = batch.rate(), [float(batch.group[key]) for key in ("momentum", "beta2")]
    lr = lr.to(counts.device) if isinstance(lr, Tensor) else lr
    first, second = ((counts * (math.log(b) if b else -math.inf)).expm1_() for b in betas)
    keep = torch.ones_like(first).sub_(lr * float(batch.group["weight_decay"]))
    correction = second.neg_().rsqrt_()
    correction = correction if good is None else correction.where(good, 0)
    return torch.stack([keep, lr / first, correction], 1).float()


def _zeros(weight: Tensor) -> Tensor:
    """The square of an ordinary gradient underflows in f16, and the step would then be huge."""
    zeros = zeros_for_gradient(weight)
    return zeros.float() if zeros.dtype == torch.float16 else zeros
