"""A capturable step reads nothing back. So it skips a weight where another step would raise."""

import math

import torch
from torch import Tensor

from cans_client.torch._optimizers.directions import Direction
from cans_client.torch._optimizers.finite import Checks, largest
from cans_client.torch._optimizers.plan import Batch


class Skips(Checks):
    """Its checks raise nothing, and tell which weights are good."""

    def __init__(self) -> None:
        super().__init__()
        self._good: dict[Batch, Tensor] = {}

    def of_gradients(self, batch: Batch, gradients: list[Tensor]) -> Tensor | None:
        """Return whether each is finite."""
        sizes = torch.cat([largest(part.read(gradients)) for part in batch.uncut])
        return self._keep_only(batch, sizes < math.inf)

    def of_input(self, direction: Direction) -> None:
        """Skip those that are not finite."""
        direction.good = self._keep_only(direction.batch, largest(direction.stack) < math.inf)
        if direction.stack.is_cpu:  # The engine refuses NaN. Any other device passes it on.
            _clear(direction)

    def of_results(self, direction: Direction) -> None:
        """Skip those that are not finite or too large, and leave zeros for all that are skipped."""
        if direction.min_norm is not None:
            direction.good = self._keep_only(direction.batch, largest(direction.stack) < math.inf)
        for norms, bound in direction.norms:
            within = (norms <= bound).view(len(norms), -1).all(1)
            direction.good = self._keep_only(direction.batch, within)
        _clear(direction)

    def added_to(self, count: Tensor) -> Tensor:
        """Return a count of skipped weights, with this step's."""
        return sum(((~each).sum().to(count.device) for each in self._good.values()), count)

    def _keep_only(self, batch: Batch, good: Tensor) -> Tensor:
        self._good[batch] = good & self._good[batch] if batch in self._good else good
        return self._good[batch]


def gated(factor: float | Tensor, good: Tensor, ndim: int, dtype: torch.dtype) -> Tensor:
    """Return the factor, or zero for a weight that is skipped, along the first of so many axes."""
    return good.view(-1, *[1] * (ndim - 1)).to(dtype) * factor


def _clear(direction: Direction) -> None:
    assert direction.good is not None
    direction.stack.masked_fill_(~direction.good.view(-1, *[1] * (direction.stack.ndim - 1)), 0)
