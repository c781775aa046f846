"""One step while it is being prepared. It changes no weight and no state before `apply`."""

import contextlib
import functools
from collections.abc import Callable, Iterator, MutableMapping, Sequence
from typing import Any

import torch
from torch import Tensor

from cans_client._jobs import Deadline
from cans_client.torch._optimizers.directions import Direction, on_a_backend
from cans_client.torch._optimizers.finite import Checks
from cans_client.torch._optimizers.plan import Batch, Plan
from cans_client.torch._optimizers.sharing import Sharing
from cans_client.torch._optimizers.slices import Scratch
from cans_client.torch._optimizers.statistics import Move
from cans_client.torch._tasks import Backend

State = dict[str, Any]  # One weight's, as PyTorch keeps it.
Make = Callable[[Tensor], Any]  # Gives a weight its first value of an entry.


class Step:
    """Reads and checks the state, and records every change."""

    def __init__(
        self, states: MutableMapping[Tensor, State], checks: Checks, backend: Backend, by: Deadline
    ) -> None:
        self.checks, self.scratch, self._deadline = checks, Scratch(), by
        self.sharing: Sharing | None = None
        self._here = functools.partial(on_a_backend, backend, by)
        self.updates: list[Callable[[], object]] = []  # Each allocates nothing, and checks nothing.
        self.moves: list[Move] = []  # Muon's, for its statistics.
        self._states = states
        self._stored: dict[Batch, list[State]] = {}
        self._made: dict[Tensor, State] = {}
        self._copies: dict[object, tuple[list[Tensor], list[Tensor]]] = {}

    @contextlib.contextmanager
    def preparing(self, plan: Plan) -> Iterator[None]:
        """Surround all that can fail. If it does on any rank, it raises on all that share work."""
        self.sharing = Sharing(plan.ranks, self._deadline, self._here) if plan.ranks else None
        with self.sharing or contextlib.nullcontext():
            try:
                yield
            except Exception:
                self.checks.settle()  # Its error names the weight, and so goes before a backend's.
                raise
            self.checks.settle()

    def orthogonalize(self, directions: Sequence[Direction]) -> None:
        """Replace their matrices by the results, and check those."""
        (self.sharing or self._here)(directions)
        for each in directions:
            self.checks.of_results(each)

    def stored(self, weight: Tensor) -> State:
        """Return a weight's state as it was before the step."""
        return self._states.get(weight, {})

    def entries(self, batch: Batch, key: str, make: Make) -> list[Any]:
        """Return an entry of each weight's state. A missing one is made, and will be added."""
        if batch not in self._stored:  # A tensor's hash is slow.
            self._stored[batch] = [self._states.get(weight, {}) for weight in batch.weights]
        with contextlib.suppress(KeyError):
            return [state[key] for state in self._stored[batch]]
        found = []
        for weight, state in zip(batch.weights, self._stored[batch], strict=True):
            own = state if key in state else self._made.setdefault(weight, {})
            if key not in own:
                _check_not_recording(weight)
                own[key] = make(weight)
            found.append(own[key])
        return found

    def shards(
        self, batch: Batch, key: str, make: Make, shape: Sequence[int] | None = None
    ) -> list[Tensor]:
        """Return this rank's shards of an entry, which must have that shape, or the weight's."""
        return batch.checked(batch.local(self.entries(batch, key, make)), key, shape)

    def count(
        self, batch: Batch, dtype: torch.dtype, device: torch.device, good: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Count this step for each weight, or each `good` one. Return the old and new counts."""
        counts = self.entries(batch, "step", lambda _: torch.zeros((), dtype=dtype, device=device))
        if any(not isinstance(t, Tensor) or t.device != device or t.is_inference() for t in counts):
            counts = [torch.as_tensor(each, dtype=dtype).to(device, copy=True) for each in counts]
            self.replace(batch, "step", counts)
        old = torch.stack(counts).view(len(counts))
        new = old + (1 if good is None else good.to(device))
        self.copy(counts, new)
        return old, new

    def replace(self, batch: Batch, key: str, values: Sequence[object]) -> None:
        """An entry of each weight's state will be replaced."""

        def update() -> None:
            for weight, value in zip(batch.weights, values, strict=True):
                self._states[weight][key] = value

        self.updates.append(update)

    def copy(self, targets: list[Tensor], values: Tensor | Sequence[Tensor]) -> None:
        """The targets will take the values of a stack's members, as those are by then."""
        if targets[0].numel() > 0:
            own = values.unbind() if isinstance(values, Tensor) else values
            kind = targets[0].device, targets[0].dtype, own[0].dtype  # One call takes all of these.
            both = self._copies.setdefault(kind, ([], []))
            both[0].extend(targets)
            both[1].extend(own)

    def apply(self) -> None:
        for weight, entries in self._made.items():
            self._states[weight].update(entries)
        for update in self.updates:
            update()
        for targets, values in self._copies.values():  # An update may read what these overwrite.
            torch._foreach_copy_(targets, values)


def _check_not_recording(weight: Tensor) -> None:
    """Each replay would make the state anew."""
    if weight.is_cuda and torch.cuda.is_available() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError("take one step before recording a CUDA graph, to make the state")
