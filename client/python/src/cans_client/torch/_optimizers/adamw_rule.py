"""AdamW on this rank's shards of one batch, through PyTorch's fused kernel."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.optim.adamw import adamw

from cans_client.torch._optimizers import rounding
from cans_client.torch._optimizers.muon_rule import zeros_for_gradient
from cans_client.torch._optimizers.plan import Batch, Group
from cans_client.torch._optimizers.step import Step

_FUSING_DEVICES = ("cpu", "cuda", "meta", "mps", "xpu")
# Up to here a CPU's time goes into the calls. Unfused, the bits are those of torch.optim.AdamW's.
_UNFUSED_ELEMENTS = 1 << 9
_F32_BYTES = 4  # The unfused kernels would round a narrower type several times.


def step_batch(step: Step, batch: Batch) -> None:
    """Check the gradients now, and take the step at commit."""
    weights, gradients = batch.local(batch.weights), step.gradients(batch)
    like = weights[0]
    fused = like.device.type in _FUSING_DEVICES
    counts = step.counts(batch, torch.float32, like.device if fused else torch.device("cpu"))
    moments = [step.like_weights(batch, key, _zeros) for key in ("exp_avg", "exp_avg_sq")]
    operands = [weights, gradients, *moments]
    for each in batch.whole_slices:
        step.finite.add(batch.names[each.members], each.read(gradients), "the gradient")
    stochastic = rounding.is_stochastic(batch)
    # The kernel walks the four tensors' memory in step, whatever their strides.
    uniform = all(t.dtype == like.dtype and t.is_contiguous() for each in operands for t in each)
    if uniform and not stochastic and not like.is_complex():
        tiny = like.is_cpu and like.numel() <= _UNFUSED_ELEMENTS and like.itemsize >= _F32_BYTES
        step.on_commit(_adamw, batch.group, operands, counts, fused and not tiny)
    else:
        rounded = rounding.Stochastic(batch, counts, False) if stochastic else rounding.Nearest()
        step.on_commit(_on_copies, batch, operands, counts, fused, rounded)


def _on_copies(
    batch: Batch,
    operands: list[list[Tensor]],
    counts: list[Tensor],
    fused: bool,
    rounded: rounding.Nearest,
) -> None:
    """Step dense copies in at least f32, a slice at a time, and round each once."""
    wide = torch.promote_types(operands[0][0].dtype, torch.float32)
    rounded.count()
    for each in batch.slices:
        stacks = [each.read(tensors, wide).resolve_conj().contiguous() for tensors in operands]
        real = [torch.view_as_real(stack) if wide.is_complex else stack for stack in stacks]
        spare_counts = list(torch.stack(counts[each.members]).unbind())
        _adamw(batch.group, [list(stack.unbind()) for stack in real], spare_counts, fused)
        for stream in (0, 2, 3):
            narrow = operands[stream][0].dtype == torch.bfloat16
            result = rounded.prepare(each, stacks[stream], stream) if narrow else stacks[stream]
            each.write(operands[stream], result)
    torch._foreach_add_(counts, 1)


def _adamw(group: Group, operands: list[list[Tensor]], counts: list[Tensor], fused: bool) -> None:
    weights, gradients, first_moments, second_moments = operands
    adamw(
        weights,
        gradients,
        first_moments,
        second_moments,
        [],
        counts,
        fused=fused,
        foreach=not fused and weights[0].is_cpu,
        amsgrad=False,
        beta1=float(group["momentum"]),
        beta2=float(group["beta2"]),
        lr=float(group["lr"]),
        weight_decay=float(group["weight_decay"]),
        eps=float(group["eps"]),
        maximize=False,
    )


def _zeros(weight: Tensor) -> Tensor:
    """The square of an ordinary gradient underflows in f16, and the step would then be huge."""
    zeros = zeros_for_gradient(weight)
    return zeros.float() if zeros.dtype == torch.float16 else zeros
