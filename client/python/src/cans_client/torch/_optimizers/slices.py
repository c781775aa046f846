"""Cuts a batch into stretches that suit its device, so that a rule is written once, on stacks."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from cans_client.torch._tasks import is_wrapper

Source = Tensor | Sequence[Tensor]  # A stack, or a tensor for each weight of a batch.
Room = Literal[
    "target", "source", "first moment", "second moment", "roots", "signs", "noise", "lift"
]

# Weights up to the first size cost more in calls than in copies, and are worked on together. The
# second bounds the temporaries, and on a CPU keeps them in the caches of two threads.
_CPU_ELEMENTS = 1 << 15, 1 << 19
_DEVICE_ELEMENTS = 1 << 18, 1 << 25


@dataclass(frozen=True)
class Slice:
    """Several small weights of a batch, or one large one, or a run of that one's first axis."""

    members: slice
    shape: tuple[int, ...]  # As a stack.
    run: slice | None = None

    def of(self, stack: Tensor) -> Tensor:
        """Return its view of a stack, or of what is broadcast against one."""
        if stack.ndim > 0 and stack.shape[0] > 1:
            stack = stack[self.members]
        if self.run is not None and stack.ndim > 0 and stack.shape[1] > 1:
            stack = stack[:, self.run]
        return stack

    def within(self, room: Tensor) -> Tensor:
        """Return a stack of its shape, on the memory of a room from `Scratch`."""
        size = math.prod(self.shape)
        return (room if room.numel() == size else room[:size]).view(self.shape)

    def read(self, source: Source, room: Tensor | None = None) -> Tensor:
        """Return its share as a stack: a copy in the room, or else a view where it can be one."""
        if isinstance(source, Tensor):
            return self.of(source) if room is None else self.within(room).copy_(self.of(source))
        own = self._own(source)
        if room is None and len(own) == 1:
            return own[0].unsqueeze(0)
        if room is None:  # torch.stack would make a view of each.
            return torch.cat(own).view(self.shape) if own[0].ndim else torch.stack(own)
        stack = self.within(room)
        if len(own) == 1:
            stack[0].copy_(own[0])
        elif own[0].ndim and types_of(own) == {room.dtype} and not room.is_complex():
            torch.cat(own, out=stack.flatten(0, 1))
        else:  # Slower, but torch.cat would convert each through new memory.
            torch._foreach_copy_(stack.unbind(), own)
        return stack

    def write(self, tensors: Sequence[Tensor], stack: Tensor) -> None:
        """Give the tensors the values of a stack, unless that is their own view."""
        own = self._own(tensors)
        if len(own) > 1:
            torch._foreach_copy_(own, stack.unbind())
        elif stack.untyped_storage() is not own[0].untyped_storage():
            own[0].copy_(stack[0])

    def _own(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        own = list(tensors[self.members])
        return own if self.run is None else [own[0][self.run]]


def types_of(tensors: Sequence[Tensor]) -> set[torch.dtype]:
    """Return those that occur. It spares a step on many small weights a loop in Python."""
    return set(map(operator.attrgetter("dtype"), tensors))


def cut(count: int, shape: Sequence[int], device: torch.device, threads: int = 2) -> list[Slice]:
    """Return the slices of so many weights of that shape."""
    small, limit = _CPU_ELEMENTS if device.type == "cpu" else _DEVICE_ELEMENTS
    limit = min(limit * max(threads // 2, 1), _DEVICE_ELEMENTS[1])
    size = math.prod(shape)
    if size == 0:
        return []
    if size <= limit:
        each = 1 if size > small else limit // size
        spans = [range(count)[i : i + each] for i in range(0, count, each)]
        return [Slice(slice(span.start, span.stop), (len(span), *shape)) for span in spans]
    rows = -(-shape[0] // min(shape[0], -(-size // limit)))
    runs = [range(shape[0])[at : at + rows] for at in range(0, shape[0], rows)]
    return [
        Slice(slice(i, i + 1), (1, len(run), *shape[1:]), slice(run.start, run.stop))
        for i in range(count)
        for run in runs
    ]


class Scratch:
    """The memory for one slice's temporaries. All batches of a step use it, one after another."""

    def __init__(self) -> None:
        self._rooms: dict[tuple[Room, torch.dtype, torch.device], Tensor] = {}

    def room(self, name: Room, slices: list[Slice], like: Tensor, dtype: torch.dtype) -> Tensor:
        """Return room for any of the slices. One name, type and device is one room."""
        size = math.prod(slices[0].shape) if slices else 0  # The first is the largest.
        key = name, dtype, like.device
        if key not in self._rooms:
            self._rooms[key] = like.new_empty(size, dtype=dtype)
        elif self._rooms[key].numel() < size:
            self._rooms[key].resize_(size)  # Those who have it already get the new memory too.
        return self._rooms[key]


def are_views(slices: list[Slice], tensors: Sequence[Tensor], dtype: torch.dtype) -> bool:
    """Return whether the slices can read the tensors in that type without a room."""
    single = not slices or slices[0].shape[0] == 1
    return single and types_of(tensors) == {dtype} and not is_wrapper(tensors[0])
