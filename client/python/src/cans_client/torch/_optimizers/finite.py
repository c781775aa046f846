"""Finds NaN and Inf before they reach a weight, and names the weight that has them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from cans_client._errors import InvalidArgumentError
from cans_client.torch._device import has_values
from cans_client.torch._optimizers.plan import Batch
from cans_client.torch._optimizers.slices import Slice


class FiniteCheck:
    """What is on the CPU is checked at once. The rest waits for `settle`.

    A step that finds one raises, and so here nothing is ever skipped. `Skipping` is the other way.
    """

    _BLENDS_PLAINLY = True

    def __init__(self) -> None:
        """Nothing has been looked at."""
        self._waiting: dict[torch.device, list[tuple[Sequence[str], str, Tensor]]] = {}

    def add(self, names: Sequence[str], stack: Tensor, what: str) -> None:
        """Look at a stack with one member for each name. It may change afterwards."""
        if stack.numel() == 0:
            return
        if stack.is_complex():
            stack = torch.view_as_real(stack.resolve_conj())
        readable = has_values(stack)
        # A sum is the quickest pass there. Finite numbers can overflow it, so it only acquits.
        if stack.is_cpu and readable and math.isfinite(stack.sum().item()):
            return
        sizes = largest(stack.unsqueeze(-1), range(1, stack.ndim + 1))
        if readable:
            self._waiting.setdefault(stack.device, []).append((names, what, sizes))
            if stack.is_cpu:
                self.settle()

    def settle(self) -> None:
        """Raise InvalidArgumentError for the first that was not finite. It waits for devices."""
        while self._waiting:
            _, listed = self._waiting.popitem()
            found = iter(torch.cat([sizes for _, _, sizes in listed]).isfinite().tolist())
            for names, what, _ in listed:
                for name in names:
                    if not next(found):
                        raise InvalidArgumentError(f"{name}: {what} holds NaN or Inf")

    def admit(self, batch: Batch, stack: Tensor, what: str) -> None:
        """Look at a batch's own stack."""
        self.add(batch.names, stack, what)

    def admit_gradients(self, batch: Batch, gradients: list[Tensor]) -> Tensor | None:
        """Look at them where they lie. Return which are good, if the others are to be skipped."""
        for each in batch.whole_slices:
            self.add(batch.names[each.members], each.read(gradients), "the gradient")
        return None

    def gate(self, batch: Batch, value: float | Tensor, ndim: int) -> float | Tensor:
        """Return the value, or 0 for a weight that is skipped, along the first of so many axes."""
        return value

    def follow(self, batch: Batch, means: list[Tensor], new: list[Tensor], share: float) -> None:
        """Move each weight's running mean towards a new value."""
        if self._BLENDS_PLAINLY and len({each.dtype for each in (*means, *new)}) == 1:
            torch._foreach_lerp_(means, new, share)
            return
        for each in batch.slices:
            old = each.read(means)
            each.write(means, self.blend(batch, each, old, each.read(new, old.dtype), share))

    def blend(self, batch: Batch, part: Slice, old: Tensor, new: Tensor, share: float) -> Tensor:
        """Move a slice's running mean towards a new value, in place."""
        return old.lerp_(new, share)

    def advance(self, batch: Batch, counts: list[Tensor]) -> None:
        """Add this step to each weight's count."""
        torch._foreach_add_(counts, 1)


def largest(tensor: Tensor, dims: Sequence[int], keepdim: bool = False) -> Tensor:
    """Return the largest magnitudes along those axes, or NaN where there is one, in one pass."""
    sizes: Tensor = torch.linalg.vector_norm(tensor, math.inf, tuple(dims), keepdim)
    return sizes
