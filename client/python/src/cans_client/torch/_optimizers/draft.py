"""The changes that a step will make to the optimizer's state. None is made before `apply`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, MutableMapping, Sequence
from typing import Any

import torch
from torch import Tensor

from cans_client._errors import InvalidArgumentError
from cans_client.torch import _ranks
from cans_client.torch._optimizers.plan import Batch

State = dict[str, Any]  # One weight's, as PyTorch keeps it.


class Draft:
    """Reads and checks the state, and records its new entries and values."""

    def __init__(self, states: MutableMapping[Tensor, State]) -> None:
        """Take the optimizer's `state`."""
        self._states = states
        self._entries: dict[Tensor, State] = {}
        self.before: list[Callable[[], None]] = []  # Other changes, made first.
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
        shards, device = batch.local(self.entries(batch, key, make)), batch.device
        shape = _ranks.local(batch.weights[0]).shape if shape is None else shape
        for name, shard in zip(batch.names, shards, strict=True):
            if shard.shape != shape or shard.device != device:
                raise InvalidArgumentError(
                    f"{name}: its {key} is {list(shard.shape)} on {shard.device}, and should be "
                    f"{list(shape)} on {device}; the state may be another model's"
                )
        return shards

    def count(
        self, batch: Batch, dtype: torch.dtype, device: torch.device, good: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Count this step for each weight, or each `good` one. Return the old and new counts."""
        counts = self.entries(batch, "step", lambda _: torch.zeros((), dtype=dtype, device=device))
        if not all(isinstance(each, Tensor) and each.device == device for each in counts):
            counts = [torch.as_tensor(each, dtype=dtype).to(device) for each in counts]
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
        """Make the changes. It comes last, since other updates may read what it overwrites."""
        for change in self.before:
            change()
        for weight, entries in self._entries.items():
            self._states[weight].update(entries)
        for targets, values in self._copies:
            torch._foreach_copy_(targets, list(values))


def _check_not_recording(weight: Tensor) -> None:
    """Each replay would make the state anew."""
    if weight.is_cuda and torch.cuda.is_available() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError("take one step before recording a CUDA graph, to make the state")
