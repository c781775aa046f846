"""Muon's delayed updates: what is in flight between two steps, and how it is applied.

Write u(t) for step t's update, learning rate included. Step t + 1 subtracts 2·u(t) − u(t − 1), so
the weights lead the plain sum by one update, which stands in for the one that is late. That is the
error feedback of Zmushko et al. (arXiv 2606.30634).

The state holds the pending direction and not its result. So a checkpoint waits for no server and no
other rank, and whatever was in flight can be computed again.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from cans_client.torch import _backends
from cans_client.torch._optimizers import muon_rule, normuon, statistics
from cans_client.torch._optimizers.directions import Direction, Orthogonalize, tasks_of
from cans_client.torch._optimizers.plan import Batch, Plan
from cans_client.torch._optimizers.sharing import Journey
from cans_client.torch._optimizers.step import Step

TENSORS = ("pending_direction", "previous_update")

PlanFor = Callable[[Callable[[Tensor], bool]], Plan]  # Given which weights it is to have.
Direct = Callable[[Sequence[Batch]], list[Direction]]

_zeros = functools.partial(torch.zeros_like, dtype=torch.bfloat16)


class InFlight:
    """A step's directions, from that step until the next. It belongs to one process."""

    def __init__(self) -> None:
        self.directions: list[Direction] | None = None
        self.journey: Journey | None = None

    def send(self, plan: Plan, send_ahead: _backends.SendAhead | None) -> None:
        """If this fails on any rank, the next step takes the directions from the state."""
        journey = self.journey
        try:
            with plan.ranks.together() if plan.ranks else contextlib.nullcontext():
                owned = journey.whole(journey.start()) if journey else self.directions
                if send_ahead and owned:
                    send_ahead(tasks_of(owned))
        except Exception:
            self.drop()

    def drop(self) -> None:
        for each in self.journey.arrived.values() if self.journey else self.directions or ():
            _backends.cancel([task for *_, task in each.parts])
        self.directions = self.journey = None


def move_weights(
    plan_for: PlanFor,
    direct: Direct,
    in_flight: InFlight,
    lead: bool,
    directions: Sequence[Direction],
    step: Step,
    orthogonalize: Orthogonalize,
) -> None:
    """Apply the last step's results, and leave this step's directions pending."""
    sent = [each for each in directions if float(each.batch.rate())]
    if sharing := step.sharing:
        sharing.claim(directions)
        sharing.claims += [(each.batch.team, "at rest") for each in directions if each not in sent]
        sharing.under_way = in_flight.journey
    if (due := in_flight.directions) is None:
        due = _pending(plan_for, direct, step)
    orthogonalize(due)
    _apply_results(plan_for, due, step, lead)

    # A weight has all of its entries from its first step on, flushed or not, because
    # torch.distributed.checkpoint needs the same keys when saving and when loading.
    for each in directions:
        step.copy(step.shards(each.batch, "pending_direction", _zeros), each.stack)
        step.replace(each.batch, "pending_lr", [float(each.batch.rate())] * len(each.stack))
        if each.batch.group.get("normuon_beta") is not None:
            normuon.row_moments(each.batch, step)
    in_flight.directions, in_flight.journey = sent, Journey(sent) if sharing else None
    if in_flight.journey:
        in_flight.journey.reserve(to_start=True)


def _rates(step: Step, weight: Tensor) -> tuple[float, float]:
    """Return the rate of the update that is pending, and of the one that leads. Zero: none."""
    state = step.stored(weight)
    return float(state.get("pending_lr", 0)), float(state.get("previous_lr", 0))


def _pending(plan_for: PlanFor, direct: Direct, step: Step) -> list[Direction]:
    """Return them from the state, as after a checkpoint was loaded, a failure, or a fork."""
    directions = direct(plan_for(lambda weight: _rates(step, weight)[0] != 0).batches)
    for each in directions:
        kept = step.shards(each.batch, "pending_direction", _zeros)
        for part in each.batch.slices:
            part.of(each.stack).copy_(part.read(kept))
    return directions


def _apply_results(plan_for: PlanFor, arrived: Sequence[Direction], step: Step, lead: bool) -> None:
    """Take the last lead back, and subtract the new updates: twice, if they are to lead."""
    pairs = (zip(each.batch.weights, each.stack.unbind(), strict=True) for each in arrived)
    newest = {id(weight): update for each in pairs for weight, update in each}

    def phase(weight: Tensor) -> tuple[bool, float, float]:
        return lead and weight.grad is not None, *_rates(step, weight)

    for whole in plan_for(lambda weight: any(phase(weight))).batches:
        for batch in whole.split_by(phase):
            batch.check_weights()
            decays, pending_lr, previous_lr = phase(batch.weights[0])
            previous = step.shards(batch, "previous_update", _zeros)
            terms = [(-previous_lr, previous)] if previous_lr else []
            if pending_lr:
                updates = [newest[id(weight)] for weight in batch.weights]
                terms.append(((2 if lead else 1) * pending_lr, updates))
                if lead:
                    step.copy(previous, updates)
            step.replace(batch, "pending_lr", [0.0] * len(previous))
            step.replace(batch, "previous_lr", [pending_lr * lead] * len(previous))
            muon_rule.move_weights(batch, terms, step, decays=decays, last_is_new=pending_lr != 0)
            step.moves.append(statistics.of_a_sum(batch, terms, pending_lr != 0))
