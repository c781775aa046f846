"""A checksum of every bit of some tensors, computed on their own device."""

import functools
from collections.abc import Iterable

import torch
from torch import Tensor

_WIDTH = 1 << 12
_ROWS = 1 << 6  # At a time, on the CPU, where they then stay in the cache.
_DEVICE_ROWS = 1 << 11
_STRIDE = 0x2545F4914F6CDD1D  # Any odd number with mixed bits.


def checksum(tensors: Iterable[Tensor]) -> list[int]:
    """Return a number for each device. It waits for each once.

    It is the sum of the words, each times a fixed odd number of its own, modulo 2⁶⁴. So a change
    in one word always shows, and changes in several cancel with a chance under 2⁻³².
    """
    totals: dict[torch.device, Tensor] = {}
    for tensor in tensors:
        device, word = tensor.device, torch.int32 if tensor.itemsize % 4 == 0 else torch.int16
        words = tensor.contiguous().view(-1).view(word)
        across, down = _factors(device)
        total = totals.setdefault(device, down.new_zeros(()))
        for block in torch.split(words, len(down) * _WIDTH):
            rows, rest = divmod(len(block), _WIDTH)
            total.mul_(_STRIDE)
            if rows:
                whole = block[: rows * _WIDTH].view(rows, _WIDTH)
                total.add_(((whole * across).sum(1) * down[:rows]).sum())
            if rest:
                total.add_((block[-rest:] * across[:rest]).sum())
    return [int(total) for total in totals.values()]


@functools.cache
def _factors(device: torch.device) -> tuple[Tensor, Tensor]:
    count = _WIDTH + (_ROWS if device.type == "cpu" else _DEVICE_ROWS)
    seeded = torch.Generator("cpu").manual_seed(0)
    odd = torch.randint(1 << 62, (count,), generator=seeded, device="cpu") * 2 + 1
    return odd[:_WIDTH].to(device), odd[_WIDTH:].to(device)
