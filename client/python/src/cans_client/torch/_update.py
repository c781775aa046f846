"""Muon's arithmetic on this rank's shard of one weight, before and after the orthogonalization."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from cans_client.torch import _layout
from cans_client.torch._spread import Spread, local
from cans_client.torch._step import Item

LR_RATIOS: dict[str | None, Callable[[int, int], float]] = {
    None: lambda rows, cols: math.sqrt(max(1, rows / cols)),
    "original": lambda rows, cols: math.sqrt(max(1, rows / cols)),
    "match_rms_adamw": lambda rows, cols: 0.2 * math.sqrt(max(rows, cols)),
    "spectral_unclamped": lambda rows, cols: math.sqrt(rows / cols),
}


def make_room(grads: Sequence[Tensor]) -> list[Tensor]:
    """Return a bf16 tensor like each. Those of a device share one block, which cannot fragment."""
    by_device: dict[torch.device, list[int]] = {}
    for grad in grads:
        by_device.setdefault(grad.device, []).append(grad.numel())
    blocks = {
        device: iter(
            torch.empty(sum(sizes), dtype=torch.bfloat16, device=device).split_with_sizes(sizes)
        )
        for device, sizes in by_device.items()
    }
    return [next(blocks[grad.device]).view(grad.shape) for grad in grads]


def direction(item: Item, grad: Tensor, out: Tensor) -> Tensor:
    """Return `out`, set to what is to be orthogonalized. The momentum is not touched."""
    momentum, buffer = item.group["momentum"], item.state.get("momentum_buffer")
    fresh = 1 - momentum
    average = grad * fresh if buffer is None else local(buffer).lerp(grad, fresh)
    if item.group["nesterov"]:
        torch.lerp(grad, average, momentum, out=average)
    return out.copy_(average)


def advance(items: Sequence[Item], grads: Sequence[Tensor], buffers: Sequence[Tensor]) -> None:
    """Take the gradients into the momentum buffers, and decay the weights. All have one group."""
    group = items[0].group
    torch._foreach_lerp_([local(buffer) for buffer in buffers], list(grads), 1 - group["momentum"])
    if group["weight_decay"] != 0:
        decay = 1 - float(group["lr"]) * group["weight_decay"]
        torch._foreach_mul_([local(item.weight) for item in items], decay)


def descend(item: Item, spread: Spread, update: Tensor, lr: float) -> None:
    """Subtract the update. Each part of a fused weight has the rate that its own shape gives."""
    weight, ratio = local(item.weight), LR_RATIOS[item.group["adjust_lr_fn"]]
    sizes = _layout.sizes(item.weight.shape, item.group)
    if len(sizes) == 1:
        weight.add_(update, alpha=-lr * ratio(*sizes[0]))
        return
    axis = _layout.output_axis(item.group)
    start = -spread.offsets[axis]
    for rows, cols in sizes:
        first, end = max(start, 0), min(start + rows, weight.shape[axis])
        if first < end:
            part = update.narrow(axis, first, end - first)
            weight.narrow(axis, first, end - first).add_(part, alpha=-lr * ratio(rows, cols))
        start += rows
