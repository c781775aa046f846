"""Finds NaN and Inf before they reach a weight, and names the weight that has them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from cans_client._errors import InvalidArgumentError
from cans_client.torch._device import has_values


class FiniteCheck:
    """What is on the CPU is checked at once. The rest waits for `settle`."""

    def __init__(self, skips: bool = False) -> None:
        """A step that `skips` may read nothing back, so its rules leave such a weight out."""
        self.skips = skips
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
        sizes = _largest(stack)
        if readable:
            self._waiting.setdefault(stack.device, []).append((names, what, sizes))
            if stack.is_cpu:
                self.settle()

    def settle(self) -> None:
        """Raise InvalidArgumentError for the first that was not finite. It waits for devices."""
        while self._waiting:
            _, listed = self._waiting.popitem()
            read = torch.cat([sizes for _, _, sizes in listed]).tolist()
            found = list(map(math.isfinite, read))
            if not all(found):
                labels = [f"{name}: {what}" for names, what, _ in listed for name in names]
                raise InvalidArgumentError(f"{labels[found.index(False)]} holds NaN or Inf")


def are_finite(stack: Tensor) -> Tensor:
    """Return whether each member is, without waiting for its device."""
    return _largest(stack) < math.inf


def _largest(stack: Tensor) -> Tensor:
    """Return the largest magnitude in each member, or NaN where there is one, in one pass."""
    axes = tuple(range(1, stack.ndim + 1))
    sizes: Tensor = torch.linalg.vector_norm(stack.unsqueeze(-1), math.inf, axes)
    return sizes
