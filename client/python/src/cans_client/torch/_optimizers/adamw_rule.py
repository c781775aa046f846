"""AdamW on this rank's shards of one batch, through PyTorch's fused kernel."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.optim.adamw import adamw

from cans_client.torch._device import has_values
from cans_client.torch._optimizers import rounding, settings
from cans_client.torch._optimizers.muon_rule import zeros_for_gradient
from cans_client.torch._optimizers.plan import Batch, Group
from cans_client.torch._optimizers.step import Step

Operands = list[list[Tensor]]  # The weights, their gradients, and their two moments.

_FUSING_DEVICES = ("cpu", "cuda", "meta", "mps", "xpu")
# Up to here a CPU's time goes into the calls. Unfused, the bits are those of torch.optim.AdamW's.
_UNFUSED_ELEMENTS = 1 << 9
_F32_BYTES = 4  # The unfused kernels would round a narrower type several times.


def step_batch(step: Step, batch: Batch) -> None:
    """Check the gradients now, and take the step at commit."""
    weights, gradients = batch.local(batch.weights), step.gradients(batch)
    device = weights[0].device if _can_fuse(weights[0]) else torch.device("cpu")
    counts = step.counts(batch, torch.float32, device)
    moments = [step.like_weights(batch, key, _zeros) for key in ("exp_avg", "exp_avg_sq")]
    operands = [weights, gradients, *moments]
    good = step.finite.admit_gradients(batch, gradients)
    if good is None:
        _prepare(step, batch, operands, counts, None)
    else:  # The kernel has one flag for all that it is given.
        for i, flag in enumerate((~good).float()):
            _prepare(step, batch.part([i]), [[each[i]] for each in operands], [counts[i]], flag)


def _prepare(
    step: Step, batch: Batch, operands: Operands, counts: list[Tensor], skip: Tensor | None
) -> None:
    like, stochastic = operands[0][0], rounding.is_stochastic(batch)
    # The kernel walks the four tensors' memory in step, whatever their strides.
    uniform = all(t.dtype == like.dtype and t.is_contiguous() for each in operands for t in each)
    if uniform and not stochastic and not like.is_complex():
        tiny = like.is_cpu and like.numel() <= _UNFUSED_ELEMENTS and like.itemsize >= _F32_BYTES
        fused = _can_fuse(like) and not (tiny and skip is None and has_values(like))
        step.on_commit(_adamw, batch.group, operands, counts, fused, skip)
    else:
        rounded = rounding.Stochastic(batch, counts) if stochastic else rounding.Nearest()
        step.on_commit(_on_copies, batch, operands, counts, rounded, skip)


def _on_copies(
    batch: Batch,
    operands: Operands,
    counts: list[Tensor],
    rounded: rounding.Nearest,
    skip: Tensor | None,
) -> None:
    """Step dense copies in at least f32, a slice at a time, and round each once."""
    like = operands[0][0]
    wide = torch.promote_types(like.dtype, torch.float32)
    rounded.count()
    for each in batch.slices:
        stacks = [each.read(tensors, wide).resolve_conj().contiguous() for tensors in operands]
        real = [torch.view_as_real(stack) if wide.is_complex else stack for stack in stacks]
        spare_counts = list(torch.stack(counts[each.members]).unbind())
        members = [list(stack.unbind()) for stack in real]
        _adamw(batch.group, members, spare_counts, _can_fuse(like), skip)
        for stream in (0, 2, 3):
            narrow = operands[stream][0].dtype == torch.bfloat16
            result = rounded.prepare(each, stacks[stream], stream) if narrow else stacks[stream]
            each.write(operands[stream], result)
    if skip is None:
        torch._foreach_add_(counts, 1)
    else:
        counts[0].add_(1 - skip)


def _adamw(
    group: Group, operands: Operands, counts: list[Tensor], fused: bool, skip: Tensor | None
) -> None:
    weights, gradients, first_moments, second_moments = operands
    lr = settings.rate(group)
    adamw(
        weights,
        gradients,
        first_moments,
        second_moments,
        [],
        counts,
        fused=fused,
        foreach=not fused and weights[0].is_cpu,
        found_inf=skip,
        amsgrad=False,
        beta1=float(group["momentum"]),
        beta2=float(group["beta2"]),
        lr=lr.float() if fused and isinstance(lr, Tensor) else float(lr),
        weight_decay=float(group["weight_decay"]),
        eps=float(group["eps"]),
        maximize=False,
    )


def _can_fuse(weight: Tensor) -> bool:
    return weight.device.type in _FUSING_DEVICES


def _zeros(weight: Tensor) -> Tensor:
    """The square of an ordinary gradient underflows in f16, and the step would then be huge."""
    zeros = zeros_for_gradient(weight)
    return zeros.float() if zeros.dtype == torch.float16 else zeros
