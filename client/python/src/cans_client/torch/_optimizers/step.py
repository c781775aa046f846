"""The stages of a step, which every optimizer takes in order: plan, gather, orthogonalize, commit.

The first three may fail, and change nothing. If one fails on any rank, it raises on all.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cans_client import _process
from cans_client._errors import InvalidArgumentError
from cans_client._jobs import Backend, Call, Deadline, run
from cans_client.torch import _ranks
from cans_client.torch._device import has_values
from cans_client.torch._optimizers.finite import FiniteCheck
from cans_client.torch._optimizers.matrices import Matrices, Recipe
from cans_client.torch._optimizers.plan import Batch, Group, Plan, Planner
from cans_client.torch._ranks.checksum import checksum

State = dict[str, Any]

_SAMPLED_VALUES = 16


def has_gradient(weight: Tensor) -> bool:
    """Choose the weights of an ordinary step."""
    return weight.grad is not None


@dataclass(frozen=True)
class Submitted:
    """A stack for each of a plan's batches, and the call that turns them into results."""

    plan: Plan
    stacks: list[Tensor]
    call: Call

    def pairs(self) -> list[tuple[Batch, Tensor]]:
        """Return each batch with its stack."""
        return list(zip(self.plan.batches, self.stacks, strict=True))


class Step:
    """One step of one optimizer."""

    def __init__(
        self,
        groups: Sequence[Group],
        states: MutableMapping[Tensor, State],
        planner: Planner,
        backend: Backend,
        deadline: Deadline,
        finite: FiniteCheck | None = None,
    ) -> None:
        """Take the optimizer's groups and state. Nothing is done yet."""
        self._groups, self._states, self._planner = groups, states, planner
        self._backend, self._deadline = backend, deadline
        self._shards: dict[int, Tensor] = {}  # Of the gradients of DTensors.
        self._new_states: dict[Tensor, State] = {}
        self._writes: list[tuple[Callable[..., object], tuple[object, ...]]] = []
        self.finite = finite or FiniteCheck()
        self.notes: dict[object, Any] = {}  # What a rule keeps for the length of the step.

    def plan(self, chosen: Callable[[Tensor], bool] = has_gradient) -> Plan:
        """Return the batches of the chosen weights."""
        return self._planner.plan(self._groups, chosen)

    def gather(self, plan: Plan, fill: Callable[[], list[Tensor]]) -> list[Tensor]:
        """Return the stack that `fill` makes for each batch, once all ranks have the same work."""
        stacks, work, failure = [], {}, None
        try:
            for weight in filter(has_gradient, plan.distributed):
                if id(weight) not in self._shards:
                    self._shards[id(weight)] = _ranks.local_gradient(weight)
            if plan.refusal is not None:
                raise plan.refusal
            stacks = fill()
            if not plan.ranks.alone:
                work = self._describe(plan, stacks)
        except Exception as error:  # Raised below, once the other ranks know not to wait for us.
            failure = error
        plan.ranks.begin(failure, work, self._deadline)
        return stacks

    def submit(
        self, plan: Plan, stacks: list[Tensor], recipe_of: Callable[[Group], Recipe | None]
    ) -> Submitted:
        """Hand the stacks to their owners' backends, which will replace each matrix."""

        def on_whole(owned: dict[int, Tensor]) -> Call:
            listed = [(plan.batches[i], stack) for i, stack in owned.items()]
            return Matrices(self._backend, listed, recipe_of)

        routes = [batch.route for batch in plan.batches]
        return Submitted(plan, stacks, _ranks.Exchange(stacks, routes, on_whole))

    def orthogonalize(
        self, submitted: Submitted, doubted: Callable[[Group], bool] = lambda _: False
    ) -> None:
        """Wait for the results. Those of `doubted` groups are checked for NaN and Inf."""
        failure = None
        try:
            try:
                run(submitted.call, self._deadline)
                for batch, stack in submitted.pairs():
                    if doubted(batch.group):
                        self.finite.admit(batch, stack, "the update")
            finally:
                self.finite.settle()  # Its error names the weight, and so goes before a backend's.
        except Exception as error:  # As above.
            failure = error
        submitted.plan.ranks.agree(failure)

    def on_commit(self, write: Callable[..., object], *arguments: object) -> None:
        """Have `commit` make a call, which must not fail."""
        self._writes.append((write, arguments))

    def commit(self) -> None:
        """Change the weights and the state. No signal interrupts that."""

        def write_all() -> None:
            for weight, state in self._new_states.items():
                self._states[weight].update(state)
            for write, arguments in self._writes:
                write(*arguments)

        _process.uninterrupted(write_all)

    def gradients(self, batch: Batch) -> list[Tensor]:
        """Return this rank's shard of each weight's gradient."""
        if batch.distributed:
            return [self._shards[id(weight)] for weight in batch.weights]
        gradients: list[Any] = [weight.grad for weight in batch.weights]
        for name, gradient in zip(batch.names, gradients, strict=True):
            if gradient.layout is not torch.strided:
                raise RuntimeError(f"{name} has a sparse gradient, which is not supported")
        return gradients

    def stored(self, weight: Tensor) -> State:
        """Return a weight's state as it was before the step."""
        return self._states.get(weight, {})

    def state(self, batch: Batch, key: str, make: Callable[[Tensor], Any]) -> list[Any]:
        """Return an entry of each weight's state. A missing one is made, and kept at commit."""
        known, found = self._states, []
        for weight in batch.weights:
            state = known.get(weight)
            if state is None or key not in state:
                state = self._new_states.setdefault(weight, {})
                if key not in state:
                    _check_not_recording(weight)
                    state[key] = make(weight)
            found.append(state[key])
        return found

    def restate(self, batch: Batch, key: str, values: Iterable[object]) -> None:
        """Have `commit` replace an entry of each weight's state."""
        for weight, value in zip(batch.weights, values, strict=True):
            self._new_states.setdefault(weight, {})[key] = value

    def counts(self, batch: Batch, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
        """Return each weight's count of steps, on that device. A checkpoint leaves it anywhere."""
        counts = self.state(batch, "step", lambda _: torch.zeros((), dtype=dtype, device=device))
        if not all(isinstance(each, Tensor) and each.device == device for each in counts):
            counts = [torch.as_tensor(each, dtype=dtype).to(device) for each in counts]
            self.restate(batch, "step", counts)
        return counts

    def like_weights(
        self, batch: Batch, key: str, make: Callable[[Tensor], Tensor]
    ) -> list[Tensor]:
        """Return this rank's shards of an entry that has its weight's shape and device."""
        return self.shaped(batch, key, make, _ranks.local(batch.weights[0]).shape)

    def shaped(
        self, batch: Batch, key: str, make: Callable[[Tensor], Tensor], shape: tuple[int, ...]
    ) -> list[Tensor]:
        """Return this rank's shards of an entry, which must have that shape."""
        shards, device = batch.local(self.state(batch, key, make)), batch.weights[0].device
        for name, shard in zip(batch.names, shards, strict=True):
            if shard.shape != shape or shard.device != device:
                raise InvalidArgumentError(
                    f"{name}: its {key} is {list(shard.shape)} on {shard.device}, and should be "
                    f"{list(shape)} on {device}; the state may be another model's"
                )
        return shards

    def _describe(self, plan: Plan, stacks: Sequence[Tensor]) -> dict[Any, list[object]]:
        """Return what must be the same on all ranks of each team."""
        work: dict[Any, list[object]] = {}
        copies = []
        for batch, stack in zip(plan.batches, stacks, strict=True):
            weight = batch.weights[0]
            said = work.setdefault(batch.team, [])
            said.append((batch.places, weight.shape, weight.dtype, stack.dtype, batch.layout))
            if batch.team and not batch.distributed and has_values(stack):
                copies.append((batch, stack))
        if copies:  # Nothing promises that plain tensors are copies, so their values are compared.
            work[copies[0][0].team].append(checksum(self._compared(copies)))
        return work

    def _compared(self, copies: list[tuple[Batch, Tensor]]) -> Iterable[Tensor]:
        """Yield all of the gradients, and a sample of the stacks, which shows a different state.

        Not all of those, since machines that differ may round a few entries differently.
        """
        for batch, stack in copies:
            yield stack.view(-1)[:: stack.numel() // _SAMPLED_VALUES + 1]
            if all(map(has_gradient, batch.weights)):
                gradients = self.gradients(batch)
                yield from (each.read(gradients) for each in batch.slices)


def _check_not_recording(weight: Tensor) -> None:
    """Each replay would make the state anew."""
    if weight.is_cuda and torch.cuda.is_available() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError("take one step before recording a CUDA graph, to make the state")


def empty_stacks(batches: Sequence[Batch], dtype: torch.dtype) -> list[Tensor]:
    """Return a stack for each batch. Those of a device share one block, which cannot fragment."""
    shapes = [(len(batch.weights), *batch.spread.shape) for batch in batches]
    by_device: dict[torch.device, list[int]] = {}
    for i, batch in enumerate(batches):
        by_device.setdefault(batch.weights[0].device, []).append(i)
    stacks = {}
    for members in by_device.values():
        sizes = [math.prod(shapes[i]) for i in members]
        block = _ranks.local(batches[members[0]].weights[0]).new_empty(sum(sizes), dtype=dtype)
        for i, flat in zip(members, block.split_with_sizes(sizes), strict=True):
            stacks[i] = flat.view(shapes[i])
    return [stacks[i] for i in range(len(batches))]
