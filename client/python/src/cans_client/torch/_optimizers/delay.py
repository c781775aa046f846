"""Muon's delayed updates: what is in flight between two steps, and how it is applied.

Write u(t) for step t's update, learning rate included. Step t + 1 subtracts 2·u(t) − u(t − 1), so
the weights lead the plain sum by one update, which stands in for the one that is late. That is the
error feedback of Zmushko et al. (arXiv 2606.30634).

The state holds the pending direction and not its result. So a checkpoint waits for no server and no
other rank, and whatever was in flight can be computed again.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from cans_client.torch._optimizers import jobs, muon_rule
from cans_client.torch._optimizers.draft import Draft
from cans_client.torch._optimizers.jobs import Direction, How
from cans_client.torch._optimizers.muon_rule import AnyWeightUpdate
from cans_client.torch._optimizers.plan import Batch, Group, Planner
from cans_client.torch._optimizers.slices import Scratch, Source

TENSORS = ("pending_direction", "previous_update")

_zeros = functools.partial(torch.zeros_like, dtype=torch.bfloat16)


def _rates(draft: Draft, weight: Tensor) -> tuple[float, float]:
    """Return the rate of the update that is pending, and of the one that leads. Zero: none."""
    state = draft.stored(weight)
    return float(state.get("pending_lr", 0)), float(state.get("previous_lr", 0))


def pending(planner: Planner, groups: Sequence[Group], draft: Draft, how: How) -> list[Direction]:
    """Return the pending directions from the state, for when they are not in flight.

    That is so after a checkpoint was loaded, a step failed, or the process forked.
    """
    batches = planner.plan(groups, lambda weight: _rates(draft, weight)[0] != 0).batches
    stacks = jobs.empty_stacks(batches)
    for batch, stack in stacks:
        kept = draft.shards(batch, "pending_direction", _zeros)
        for part in batch.slices:
            part.of(stack).copy_(part.read(kept))
    return [jobs.for_muon(batch, stack, how) for batch, stack in stacks]


def arriving(sent: Sequence[Direction], draft: Draft) -> list[Direction]:
    """Leave out those that were sent at a rate of 0, and so are not pending."""
    return [each for each in sent if _rates(draft, each.batch.weights[0])[0]]


def prepare(
    planner: Planner,
    groups: Sequence[Group],
    arrived: Sequence[Direction],
    draft: Draft,
    scratch: Scratch,
    lead: bool,
) -> list[AnyWeightUpdate]:
    """Take the last lead back, and subtract the new updates: twice, if they are to lead."""
    newest = {
        id(weight): update
        for each in arrived
        for weight, update in zip(each.batch.weights, each.stack.unbind(), strict=True)
    }

    def phase(weight: Tensor) -> tuple[bool, float, float]:
        return lead and weight.grad is not None, *_rates(draft, weight)

    def prepare_alike(batch: Batch) -> AnyWeightUpdate:
        decays, pending_lr, previous_lr = phase(batch.weights[0])
        previous = draft.shards(batch, "previous_update", _zeros)
        terms: list[tuple[float, Source]] = [(-previous_lr, previous)] if previous_lr else []
        if pending_lr:
            updates = [newest[id(weight)] for weight in batch.weights]
            terms.append(((2 if lead else 1) * pending_lr, updates))
            if lead:
                draft.copy(previous, updates)
        draft.replace(batch, "pending_lr", [0.0] * len(previous))
        draft.replace(batch, "previous_lr", [pending_lr * lead] * len(previous))
        return muon_rule.prepare_weights(
            batch, terms, draft, scratch, decays=decays, last_is_new=pending_lr != 0
        )

    batches = planner.plan(groups, lambda weight: any(phase(weight))).batches
    return [prepare_alike(part) for batch in batches for part in batch.split_by(phase)]


def postpone(directions: Sequence[Direction], draft: Draft) -> None:
    """Record this step's directions as pending.

    A weight has all of its entries from its first step on, flushed or not, because
    torch.distributed.checkpoint needs the same keys when saving and when loading.
    """
    for each in directions:
        draft.copy(draft.shards(each.batch, "pending_direction", _zeros), each.stack)
        draft.replace(each.batch, "pending_lr", [float(each.batch.rate())] * len(each.stack))
    for each in muon_rule.with_normuon(directions):
        muon_rule.row_moments(each.batch, draft)
