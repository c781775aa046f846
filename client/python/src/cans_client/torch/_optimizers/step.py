"""One step while it is being prepared. It changes no weight and no state before `apply`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, MutableMapping, Sequence
from typing import Any

import torch
from torch import Tensor

from cans_client.torch._optimizers.finite import Checks
from cans_client.torch._optimizers.plan import Batch
from cans_client.torch._optimizers.slices import Scratch

State = dict[str, Any]  # One weight's, as PyTorch keeps it.


class Step:
    """Reads and checks the state, and records every change."""

    def __init__(self, states: MutableMapping[Tensor, State], checks: Checks) -> None:
        """Take the optimizer's `state`."""
        self.checks, self.scratch = checks, Scratch()
        self.updates: list[Callable[[], object]] = []  # Each allocates nothing, and checks nothing.
        self._states = states
        self._entries: dict[Tensor, State] = {}
        self._copies: list[tuple[list[Tensor], Sequence[Tensor]]] = []

    def stored(self, weight: Tensor) -> State:
        """Return a weight's state as it was before the step."""
        return self._states.get(weight, {})

    def entries(self, batch: Batch, key: str, make: Callable[[Tensor], Any]) -> list[Any]:
        """Return an entry of each weight's state. A missing one is made, and will be added."""
        found = []
        for weight in batch.weights:
            state = self._states.get(weight)
            if state is None or key not in state:
                state = self._entries.setdefault(weight, {})
                if key not in state:
                    _check_not_recording(weight)
                    state[key] = make(weight)
            found.append(state[key])
        return found

    def shards(
        self,
        batch: Batch,
        key: str,
        make: Callable[[Tensor], Tensor],
        shape: tuple[int, ...] | None = None,
    ) -> list[Tensor]:
        """Return this rank's shards of an entry, which must have that shape, or the weight's."""
        return batch.checked(batch.local(self.entries(batch, key, make)), key, shape)

    def count(
        self, batch: Batch, dtype: torch.dtype, device: torch.device, good: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Count this step for each weight, or each `good` one. Return the old and new counts."""
        counts = self.entries(batch, "step", lambda _: torch.zeros((), dtype=dtype, device=device))
        if not all(
            isinstance(t, Tensor) and t.device == device and not t.is_inference() for t in counts
        ):
            counts = [torch.as_tensor(each, dtype=dtype).to(device, copy=True) for each in counts]
            self.replace(batch, "step", counts)
        old = torch.stack(counts).view(len(counts))
        new = old + (1 if good is None else good.to(device))
        self.copy(counts, new)
        return old, new

    def replace(self, batch: Batch, key: str, values: Iterable[object]) -> None:
        """An entry of each weight's state will be replaced."""
        for weight, value in zip(batch.weights, values, strict=True):
            self._entries.setdefault(weight, {})[key] = value

    def copy(self, targets: list[Tensor], values: Tensor | Sequence[Tensor]) -> None:
        """The targets will take the values of a stack's members, as those are by then."""
        if targets[0].numel() > 0:
            self._copies.append(
                (targets, values.unbind() if isinstance(values, Tensor) else values)
            )

    def apply(self) -> None:
        """Make the changes. The copies come last, since an update may read what they overwrite."""
        for update in self.updates:
            update()
        for weight, entries in self._entries.items():
            self._states[weight].update(entries)
        for targets, values in self._copies:
            torch._foreach_copy_(targets, list(values))


def _check_not_recording(weight: Tensor) -> None:
    """Each replay would make the state anew."""
    if weight.is_cuda and torch.cuda.is_available() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError("take one step before recording a CUDA graph, to make the state")
