"""Muon's delayed updates: what is in flight between two steps, and how it is applied.

Write u(t) for step t's update, learning rate included. Step t + 1 subtracts 2·u(t) − u(t − 1), so
the weights lead the plain sum by one update, which stands in for the one that is late. That is the
error feedback of Zmushko et al. (arXiv 2606.30634).

The state holds the pending direction and not its result. So a checkpoint waits for no server and no
other rank, and whatever was in flight can be computed again.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cans_client.torch import _update
from cans_client.torch._exchange import Exchange
from cans_client.torch._orthogonalizer import Orthogonalizer, Work
from cans_client.torch._spread import Spread, local
from cans_client.torch._step import Input, Item, Step, exchange_of, parts_of

TENSORS = ("pending_direction", "previous_update")


@dataclass
class _Flight:
    """Copies of the pending directions, on their way to becoming updates."""

    inputs: list[Input]
    exchange: Exchange
    work: Work | None = None
    failure: Exception | None = None


def _has_pending(item: Item) -> bool:
    """Return whether a direction is still to be orthogonalized."""
    return bool(item.state.get("pending_lr"))


def _is_unsettled(item: Item) -> bool:
    """Return whether the weight is not at the plain sum of its updates."""
    return _has_pending(item) or bool(item.state.get("previous_lr"))


def _pending(item: Item) -> Tensor:
    """Return a copy of this rank's shard of the pending direction."""
    shard = local(item.state["pending_direction"])
    return shard.to(torch.bfloat16, memory_format=torch.contiguous_format, copy=True)


def new_state(item: Item) -> dict[str, Any]:
    """Return the entries that a delayed weight has from its first step on, flushed or not.

    torch.distributed.checkpoint needs the same keys when saving and when loading.
    """
    zeros = {key: torch.zeros_like(item.weight, dtype=torch.bfloat16) for key in TENSORS}
    return {**zeros, "pending_lr": 0.0, "previous_lr": 0.0}


def _apply(item: Item, spread: Spread, update: Tensor | None, lead: bool) -> None:
    """Take the last lead back, and subtract the pending update: twice, if it is to lead in turn."""
    state = item.state
    if state["previous_lr"]:
        _update.descend(item, spread, local(state["previous_update"]), -state["previous_lr"])
    state["previous_lr"] = state["pending_lr"] if lead else 0.0
    if update is not None:
        _update.descend(item, spread, update, (2 if lead else 1) * state["pending_lr"])
        if lead:
            local(state["previous_update"]).copy_(update)
    state["pending_lr"] = 0.0


def postpone(direction: Input, state: dict[str, Any]) -> None:
    """Record this step's direction as pending."""
    local(state["pending_direction"]).copy_(direction.shard)
    state["pending_lr"] = float(direction.item.group["lr"])


class Delayed:
    """Holds what is in flight between two steps."""

    def __init__(self, orthogonalizer: Orthogonalizer) -> None:
        """Nothing is, at first."""
        self._orthogonalizer = orthogonalizer
        self._flight: _Flight | None = None

    def launch(self, directions: list[Input], step: Step) -> None:
        """Send copies of the directions that are now pending to their owners, and start them."""
        flight = _Flight(directions, exchange_of(directions))
        parts = parts_of(directions, flight.exchange.gather())
        try:
            flight.work = self._orthogonalizer.prepare(
                self._orthogonalizer.recipes(parts), step.deadline
            )
            self._orthogonalizer.start(flight.work)
        except Exception as error:  # This step is done. The next one raises it, on every rank.
            flight.failure = error
        self._flight = flight

    def collect(self, items: list[Item], step: Step, lead: bool) -> Callable[[], None]:
        """Wait for the pending updates, and return what applies them."""
        unsettled = [item for item in items if _is_unsettled(item)]
        updates = {each.item.place: each.shard for each in self._wait(unsettled, step)}
        spreads = [step.ranks.spread(item.name, item.weight, item.group) for item in unsettled]

        def settle() -> None:
            for item, spread in zip(unsettled, spreads, strict=True):
                _apply(item, spread, updates[item.place] if _has_pending(item) else None, lead)

        return settle

    def cancel(self) -> None:
        """Forget it. What the state holds as pending is computed again when it is needed."""
        flight, self._flight = self._flight, None
        if flight is not None and flight.work is not None:
            flight.work.cancel()

    def _wait(self, items: list[Item], step: Step) -> list[Input]:
        flight, self._flight = self._flight, None
        if flight is None:  # Also after a checkpoint was loaded, or a step failed.
            if not (waiting := [item for item in items if _has_pending(item)]):
                return []
            updates = step.begin(waiting, _pending)
            step.transform(updates, lambda parts: self._orthogonalizer.run(parts, step.deadline))
            return updates
        try:
            if flight.failure is None and flight.work is not None:
                self._orthogonalizer.finish(flight.work, step.deadline)
        except Exception as error:  # Raised below, once the other ranks know.
            flight.failure = error
        step.ranks.agree(flight.failure)
        flight.exchange.scatter()
        return flight.inputs
