"""Finds NaN, Inf and broken promises before they reach a weight, and names that weight."""

import itertools
import math
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from cans_client._errors import BadResultError, InvalidArgumentError
from cans_client.torch._optimizers.directions import Direction
from cans_client.torch._optimizers.plan import Batch
from cans_client.torch._tasks import has_values

_T = TypeVar("_T")
_Error = tuple[type[Exception], str]


class Checks:
    """What is on the CPU is checked at once. The rest waits for `settle`."""

    def __init__(self) -> None:
        self._waiting: dict[torch.device, list[tuple[Sequence[str], Tensor, float, _Error]]] = {}

    def of_gradients(self, batch: Batch, gradients: list[Tensor]) -> Tensor | None:
        """They must be finite. A subclass that does not raise returns which are."""
        for part in batch.uncut:
            self.add(batch.names[part.members], part.read(gradients), "the gradient")
        return None

    def of_input(self, direction: Direction) -> None:
        self.add(direction.batch.names, direction.stack, "the update")

    def of_results(self, direction: Direction) -> None:
        """What given coefficients made must be finite, and the rest must keep its promise."""
        if direction.min_norm is not None:
            self.of_input(direction)
        for norms, bound in direction.norms:
            self.add_norms(direction.batch.names, norms, bound)

    def add(self, names: Sequence[str], stack: Tensor, what: str) -> None:
        """Look at a stack with one member for each name. It may change afterwards."""
        if stack.numel() == 0:
            return
        if stack.is_complex():
            stack = torch.view_as_real(stack.resolve_conj())
        # A sum is the quickest pass there. Finite numbers can overflow it, so it only acquits.
        if stack.is_cpu and has_values(stack) and math.isfinite(stack.sum().item()):
            return
        error = InvalidArgumentError, f"{what} holds NaN or Inf"
        self._wait_for(names, largest(stack), sys.float_info.max, error)
        if stack.is_cpu:
            self.settle()

    def add_norms(self, names: Sequence[str], norms: Tensor, bound: float) -> None:
        """Take the norms of each name's results, whose input has been added."""
        error = BadResultError, f"{norms.device} gave a result that is NaN or too large"
        self._wait_for(names, norms.view(-1), bound, error)

    def settle(self) -> None:
        """Raise the error of the first that is too large. It waits once for each device."""
        while self._waiting:
            _, listed = self._waiting.popitem()
            read = iter(torch.cat([sizes for _, sizes, *_ in listed]).tolist())
            for names, sizes, bound, (kind, words) in listed:
                for i, size in enumerate(itertools.islice(read, len(sizes))):
                    if not size <= bound:
                        raise kind(f"{names[i * len(names) // len(sizes)]}: {words}")

    def _wait_for(self, names: Sequence[str], sizes: Tensor, most: float, error: _Error) -> None:
        if has_values(sizes):
            self._waiting.setdefault(sizes.device, []).append((names, sizes, most, error))


def largest(stack: Tensor) -> Tensor:
    """Return the largest magnitude in each member, or NaN where there is one, in one pass."""
    axes = tuple(range(1, stack.ndim + 1))
    sizes: Tensor = torch.linalg.vector_norm(stack.unsqueeze(-1), math.inf, axes)
    return sizes


def or_polynomials(attempt: Callable[[str], _T], method: str) -> _T:
    """Make an attempt with that method. If it breaks its promise, it must have changed nothing."""
    try:
        return attempt(method)
    except BadResultError as error:
        if method == "polynomial":
            raise
        warnings.warn(f"{error}; computing it again with polynomials", RuntimeWarning, stacklevel=1)
    return attempt("polynomial")
