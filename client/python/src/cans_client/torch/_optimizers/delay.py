"""Muon's delayed updates: what is in flight between two steps, and how it is applied.

Write u(t) for step t's update, learning rate included. Step t + 1 subtracts 2·u(t) − u(t − 1), so
the weights lead the plain sum by one update, which stands in for the one that is late. That is the
error feedback of Zmushko et al. (arXiv 2606.30634).

The state holds the pending direction and not its result. So a checkpoint waits for no server and no
other rank, and whatever was in flight can be computed again.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from cans_client import _process
from cans_client.torch._optimizers import muon_rule, normuon
from cans_client.torch._optimizers.matrices import Recipe
from cans_client.torch._optimizers.plan import Batch, Group, Plan
from cans_client.torch._optimizers.slices import Slice
from cans_client.torch._optimizers.step import State, Step, Submitted, empty_stacks

TENSORS = ("pending_direction", "previous_update")

RecipeOf = Callable[[Group], Recipe]

_zeros = functools.partial(torch.zeros_like, dtype=torch.bfloat16)


class Delay:
    """Holds what is in flight between two steps."""

    def __init__(self, on: bool) -> None:
        """With `on` False it only settles what a delayed run's checkpoint has left."""
        self.on = on
        self._loaded = False  # Whether a checkpoint may have left something.
        self._in_flight = _process.PerProcess(list[Submitted])  # One at most.

    def restart(self, states: Mapping[Tensor, State]) -> None:
        """Forget what is in flight, since the state has been replaced."""
        while self._in_flight.get():
            self._in_flight.get().pop().call.cancel()
        self._loaded = any("pending_lr" in state for state in states.values())

    def step(self, step: Step, plan: Plan, stacks: list[Tensor], recipe_of: RecipeOf) -> None:
        """Finish a step whose directions are gathered: apply the last one's, and start these."""
        self._collect(step, recipe_of, stepping=True)
        for batch, stack in zip(plan.batches, stacks, strict=True):
            _postpone(step, batch, stack)
        step.commit()
        submitted = step.submit(plan, stacks, recipe_of)
        try:
            submitted.call.start()  # The next step raises any error, on every rank.
            self._in_flight.get().append(submitted)
        except BaseException:
            submitted.call.cancel()
            raise

    def settle(self, step: Step, recipe_of: RecipeOf) -> None:
        """Have the step's commit bring the weights to the plain sum of their updates."""
        if self.on or self._loaded:
            self._collect(step, recipe_of, stepping=False)
            step.on_commit(setattr, self, "_loaded", False)

    def _collect(self, step: Step, recipe_of: RecipeOf, stepping: bool) -> None:
        if self._in_flight.get():
            submitted = self._in_flight.get().pop()
        else:  # Also after a checkpoint was loaded, a step failed, or the process forked.
            plan = step.plan(lambda weight: _rates(step, weight)[0] != 0)
            stacks = step.gather(plan, functools.partial(_copy_pending, step, plan))
            submitted = step.submit(plan, stacks, recipe_of)
        muon_rule.await_results(step, submitted)
        # At a rate of 0 nothing is pending, whether or not it was in flight.
        arrivals = [(b, stack) for b, stack in submitted.pairs() if _rates(step, b.weights[0])[0]]
        normuon.scale(step, arrivals)
        updates = {
            place: update
            for batch, stack in arrivals
            for place, update in zip(batch.places, stack.unbind(), strict=True)
        }

        def phase(weight: Tensor) -> tuple[bool, float, float]:
            return stepping and weight.grad is not None, *_rates(step, weight)

        for batch in step.plan(lambda weight: any(phase(weight))).batches:
            alike: dict[tuple[bool, float, float], list[int]] = {}
            for i, weight in enumerate(batch.weights):
                alike.setdefault(phase(weight), []).append(i)
            for (decays, pending_lr, previous_lr), members in alike.items():
                part = batch.part(members)
                arrived = [updates[place] for place in part.places] if pending_lr else []
                _apply(step, part, arrived, (pending_lr, previous_lr), decays, lead=stepping)


def _rates(step: Step, weight: Tensor) -> tuple[float, float]:
    """Return the rates of the update that is pending, and of the one that leads."""
    state = step.stored(weight)
    return float(state.get("pending_lr", 0)), float(state.get("previous_lr", 0))


def _copy_pending(step: Step, plan: Plan) -> list[Tensor]:
    stacks = empty_stacks(plan.batches, torch.bfloat16)
    for batch, stack in zip(plan.batches, stacks, strict=True):
        directions = step.like_weights(batch, "pending_direction", _zeros)
        for each in batch.slices:
            each.of(stack).copy_(each.read(directions))
    return stacks


def _apply(
    step: Step,
    batch: Batch,
    arrived: list[Tensor],
    rates: tuple[float, float],
    decays: bool,
    lead: bool,
) -> None:
    """Take the last lead back, and subtract the new update: twice, if it is to lead."""
    (pending_lr, previous_lr), count = rates, len(batch.weights)
    previous = step.like_weights(batch, "previous_update", _zeros)
    newest = functools.partial(Slice.read, tensors=arrived) if arrived else None
    terms: list[tuple[float, muon_rule.Update]] = []
    if previous_lr:
        terms.append((-previous_lr, functools.partial(Slice.read, tensors=previous)))
    if newest is not None:
        terms.append(((2 if lead else 1) * pending_lr, newest))
    muon_rule.descend(step, batch, terms, newest, decays)
    if arrived and lead and batch.slices:
        step.on_commit(torch._foreach_copy_, previous, arrived)
    step.restate(batch, "pending_lr", [0.0] * count)
    step.restate(batch, "previous_lr", [pending_lr * lead] * count)


def _postpone(step: Step, batch: Batch, stack: Tensor) -> None:
    """Record this step's directions as pending.

    A weight has all of its entries from its first step on, flushed or not, because
    torch.distributed.checkpoint needs the same keys when saving and when loading.
    """
    pending = step.like_weights(batch, "pending_direction", _zeros)
    if normuon.is_on(batch):
        normuon.moments(step, batch)
    step.restate(batch, "pending_lr", [float(batch.group["lr"])] * len(pending))
    for each in batch.slices:
        step.on_commit(each.write, pending, each.of(stack))
