"""What a step that may read nothing back does about NaN and Inf: it skips that weight."""

from __future__ import annotations

import torch
from torch import Tensor

from cans_client.torch._optimizers.finite import FiniteCheck, largest
from cans_client.torch._optimizers.plan import Batch
from cans_client.torch._optimizers.slices import Slice

_F32_BYTES = 4


class Skipping(FiniteCheck):
    """Keeps a flag for each weight on its device, and zeros in the place of a skipped update."""

    _BLENDS_PLAINLY = False

    def __init__(self) -> None:
        """Nothing has been looked at."""
        super().__init__()
        self._good: dict[Batch, Tensor] = {}

    def admit(self, batch: Batch, stack: Tensor, what: str) -> None:
        """See `FiniteCheck`."""
        good = largest(stack, range(1, stack.ndim)).isfinite()
        self._good[batch] = good & self._good[batch] if batch in self._good else good
        stack.masked_fill_(~self._flags(batch, stack.ndim), 0)

    def admit_gradients(self, batch: Batch, gradients: list[Tensor]) -> Tensor:
        """See `FiniteCheck`."""
        sizes = [largest(each.unsqueeze(-1), range(each.ndim + 1)) for each in gradients]
        self._good[batch] = torch.stack(sizes).isfinite()
        return self._good[batch]

    def gate(self, batch: Batch, value: float | Tensor, ndim: int) -> Tensor:
        """See `FiniteCheck`."""
        wide = torch.promote_types(batch.weights[0].dtype, torch.float32)
        return self._flags(batch, ndim).to(wide) * value

    def blend(self, batch: Batch, part: Slice, old: Tensor, new: Tensor, share: float) -> Tensor:
        """See `FiniteCheck`. Zero times NaN is NaN, so that must go first."""
        if old.itemsize < _F32_BYTES:  # A tensor of that type would round the share.
            return old.lerp_(new.where(part.of(self._flags(batch, old.ndim)), old), share)
        return old.lerp_(
            new.nan_to_num(0, 0, 0), part.of(self.gate(batch, share, old.ndim)).to(old.dtype)
        )

    def advance(self, batch: Batch, counts: list[Tensor]) -> None:
        """See `FiniteCheck`."""
        torch._foreach_add_(counts, self._good[batch].to(counts[0].dtype).unbind())

    def add_to(self, skipped: Tensor) -> None:
        """Count the weights that were skipped."""
        for good in self._good.values():
            skipped += (~good).sum().to(skipped.device)

    def _flags(self, batch: Batch, ndim: int) -> Tensor:
        return self._good[batch].view(-1, *[1] * (ndim - 1))
