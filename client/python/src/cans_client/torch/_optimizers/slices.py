"""Cuts a batch into stretches that suit its device, so that a rule is written once, on stacks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

# Weights up to the first size cost more in calls than in copies, and are worked on together. The
# second bounds the temporaries, and on a CPU keeps them in the cache.
_CPU_ELEMENTS = 1 << 15, 1 << 19
_DEVICE_ELEMENTS = 1 << 18, 1 << 25


@dataclass(frozen=True)
class Slice:
    """Several small weights of a batch, or one large one, or a run of that one's first axis."""

    members: slice
    run: slice | None = None

    def of(self, stack: Tensor) -> Tensor:
        """Return its view of a stack, or of what is broadcast against one."""
        if stack.ndim == 0:
            return stack
        if self.members.stop - self.members.start != len(stack) != 1:
            stack = stack[self.members]
        return stack if self.run is None or stack.shape[1] == 1 else stack[:, self.run]

    def read(self, tensors: Sequence[Tensor], dtype: torch.dtype | None = None) -> Tensor:
        """Return its share of a tensor for each weight, as a stack: a view where it can be."""
        own = tensors[self.members]
        if len(own) == 1:
            stack = (own[0] if self.run is None else own[0][self.run]).unsqueeze(0)
        else:
            stack = stacked(own)
        return stack if dtype in (None, stack.dtype) else stack.to(dtype)

    def write(self, tensors: Sequence[Tensor], stack: Tensor) -> None:
        """Give the tensors the values of a stack, unless that is their own view."""
        own = tensors[self.members]
        if len(own) > 1:
            torch._foreach_copy_(list(own), stack.unbind())
        elif stack.untyped_storage() is not own[0].untyped_storage():
            (own[0] if self.run is None else own[0][self.run]).copy_(stack.squeeze(0))


def stacked(tensors: Sequence[Tensor]) -> Tensor:
    """Do what torch.stack does, without making a view of each."""
    first = tensors[0]
    if first.ndim == 0:
        return torch.stack(list(tensors))
    return torch.cat(list(tensors)).view(len(tensors), *first.shape)


def cut(count: int, shape: Sequence[int], device: torch.device) -> list[Slice]:
    """Return the slices of so many weights of that shape."""
    small, limit = _CPU_ELEMENTS if device.type == "cpu" else _DEVICE_ELEMENTS
    size = math.prod(shape)
    if size == 0:
        return []
    if size <= limit:
        each = limit // size if size <= small else 1
        return [Slice(slice(i, min(i + each, count))) for i in range(0, count, each)]
    rows = -(-shape[0] // min(shape[0], -(-size // limit)))
    runs = [slice(at, at + rows) for at in range(0, shape[0], rows)]
    return [Slice(slice(i, i + 1), run) for i in range(count) for run in runs]
