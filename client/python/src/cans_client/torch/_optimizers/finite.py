"""Finds NaN, Inf and broken promises before they reach a weight, and names that weight."""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from cans_client._errors import BadResultError, InvalidArgumentError
from cans_client.torch._device import has_values

# Some for each name, the most that they may be, and what makes the error for a name.
_Sizes = tuple[Sequence[str], Tensor, float, Callable[[str], Exception]]


class FiniteCheck:
    """What is on the CPU is checked at once. The rest waits for `settle`."""

    def __init__(self, skips: bool = False) -> None:
        """A step that `skips` may read nothing back, so its rules leave such a weight out."""
        self.skips = skips
        self._waiting: dict[torch.device, list[_Sizes]] = {}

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

        def error(name: str) -> Exception:
            return InvalidArgumentError(f"{name}: {what} holds NaN or Inf")

        if readable:
            self._waiting.setdefault(stack.device, []).append(
                (names, sizes, sys.float_info.max, error)
            )
            if stack.is_cpu:
                self.settle()

    def add_results(self, names: Sequence[str], norms: Tensor, bound: float) -> None:
        """Take the norms of each name's results, whose input has been added."""

        def error(name: str) -> Exception:
            return BadResultError(f"{name}: {norms.device} gave a result that is NaN or too large")

        if has_values(norms):
            self._waiting.setdefault(norms.device, []).append((names, norms.view(-1), bound, error))

    def settle(self) -> None:
        """Raise the error of the first that is too large. It waits once for each device."""
        while self._waiting:
            _, listed = self._waiting.popitem()
            read = iter(torch.cat([sizes for _, sizes, *_ in listed]).tolist())
            for names, sizes, bound, error in listed:
                for i, size in enumerate(itertools.islice(read, len(sizes))):
                    if not size <= bound:
                        raise error(names[i * len(names) // len(sizes)])


def are_finite(stack: Tensor) -> Tensor:
    """Return whether each member is, without waiting for its device."""
    return _largest(stack) < math.inf


def _largest(stack: Tensor) -> Tensor:
    """Return the largest magnitude in each member, or NaN where there is one, in one pass."""
    axes = tuple(range(1, stack.ndim + 1))
    sizes: Tensor = torch.linalg.vector_norm(stack.unsqueeze(-1), math.inf, axes)
    return sizes
