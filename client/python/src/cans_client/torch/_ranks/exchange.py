"""Brings each stack's shards to its owner, and takes the owner's result back.

Every collective is on a group that the user's mesh already has, one axis at a time. Making a group
of our own would need ranks that may never come here, such as other pipeline stages.

One collective is in flight at a time, since NCCL can deadlock on two groups at once. All memory is
reserved before the first, so that no rank can drop out between two of them.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from cans_client.torch._ranks.owners import Route
from cans_client.torch._ranks.spread import Hop, collective_device

Stacks = dict[int, Tensor]  # By their place in the plan.
ByRank = list[list[Tensor]]
Kind = tuple[torch.device, torch.dtype]
# Work that yields after it starts each collective, and waits for that when it is resumed.
Transfer = Iterator[None]


class Exchange:
    """Surrounds the owners' work. Every rank that shares a stack must make the same one.

    `reserve` comes before `start`, and again before `run`. An owner's failure is raised only after
    the last collective, so that no rank is left waiting.
    """

    def __init__(self, stacks: Sequence[Tensor], routes: Sequence[Route]) -> None:
        """Take this rank's shards of the stacks."""
        self._shards: dict[tuple[int, int], Stacks] = {}  # By bucket.
        self._unshared: Stacks = {}
        for i, (stack, route) in enumerate(zip(stacks, routes, strict=True)):
            own = self._shards.setdefault(route.bucket, {}) if route.bucket else self._unshared
            own[i] = stack
        self._routes = routes
        self._buckets: list[_Bucket] = []
        self._wires: dict[Kind, Tensor] = {}  # What the collectives read and write.
        self._started: Stacks | None = None  # All that this rank owns.

    def reserve(self, to_start: bool = False) -> None:
        """Allocate. A started exchange holds all its buckets at once, and any other holds two."""
        if self._started is None:
            self._buckets = self._lay_out(len(self._shards) if to_start else 2)
        legs = [leg for bucket in self._buckets for leg in bucket.legs]
        self._wires = _rooms((leg.kind, leg.wire_size()) for leg in legs)

    def start(self) -> Stacks:
        """Bring the owners all their stacks, and return this rank's."""
        owned = dict(self._unshared)
        for bucket in self._buckets:
            _finish(bucket.gather(self._wires))
            owned |= bucket.owned
        self._wires, self._started = {}, owned
        return owned

    def run(self, work: Callable[[Stacks], None]) -> None:
        """Have the owners work on their whole stacks in place, and bring the results back."""
        failures: list[BaseException] = []

        def compute(owned: Stacks) -> None:
            try:
                if owned and not failures:
                    work(owned)
            except BaseException as error:
                failures.append(error)

        if self._started is None:
            self._run_in_turn(compute)
        else:
            compute(self._started)
            for bucket in self._buckets:
                _finish(bucket.scatter(self._wires))
        self._buckets, self._wires, self._started = [], {}, None
        if failures:
            raise failures.pop()  # Left in the list, its traceback would keep this memory.

    def _lay_out(self, slab_count: int) -> list[_Bucket]:
        """The buckets take the slabs in turn, for the stacks that arrive here."""
        ordered = sorted(self._shards.items())
        slabs = [
            _rooms(_arriving(self._routes, shards) for _, shards in ordered[first::slab_count])
            for first in range(slab_count)
        ]
        return [
            _Bucket(way, self._routes, shards, slabs[number % slab_count])
            for number, ((way, _), shards) in enumerate(ordered)
        ]

    def _run_in_turn(self, compute: Callable[[Stacks], None]) -> None:
        """Compute each bucket while the next comes in.

        Only buckets that cross the same groups overlap. Ranks may lack the others, or skip their
        hops, and would then make their collectives in different orders.
        """
        compute(self._unshared)
        for _, alike in itertools.groupby(self._buckets, lambda bucket: bucket.way):
            buckets = list(alike)
            _finish(buckets[0].gather(self._wires))
            for bucket, following in itertools.zip_longest(buckets, buckets[1:]):
                arriving = iter(()) if following is None else following.gather(self._wires)
                next(arriving, None)
                compute(bucket.owned)
                _finish(arriving)
                _finish(bucket.scatter(self._wires))


@dataclass(frozen=True)
class _Leg:
    """One hop of a bucket, as views of what this rank has on either side of it."""

    group: dist.ProcessGroup
    kind: Kind  # Of the wire.
    before: ByRank  # By owner.
    after: ByRank | None  # By the rank that held them. None: the ranks hold copies.

    def wire_size(self) -> int:
        if self.after is None:
            return -(-sum(_sizes(self.before)) // self.group.size()) * (self.group.size() + 1)
        sizes = zip(_sizes(self.before), _sizes(self.after), strict=True)
        return sum(sum(pair) for rank, pair in enumerate(sizes) if rank != self.group.rank())


class _Bucket:
    def __init__(
        self, way: int, routes: Sequence[Route], shards: Stacks, slabs: dict[Kind, Tensor]
    ) -> None:
        first, like = next(iter(shards.items()))
        free, held = slabs[like.device, like.dtype], shards
        self.way, self.legs = way, list[_Leg]()
        for level, common in enumerate(routes[first].hops):  # All have these groups.
            group, arrived = common.group, {}
            before: ByRank = [[] for _ in range(group.size())]
            after: ByRank = [[] for _ in range(group.size())]
            for i, stack in held.items():
                hop, owner = routes[i].hops[level], routes[i].owner[level]
                before[owner] += _runs(stack, hop)
                if owner == group.rank() and hop.dim is None:
                    arrived[i] = stack
                elif owner == group.rank() and hop.dim is not None:
                    size = len(stack) * math.prod(hop.shape)
                    arrived[i], free = free[:size].view(len(stack), *hop.shape), free[size:]
                    for views, runs in zip(after, hop.runs, strict=True):
                        views += [arrived[i].narrow(hop.dim + 1, r.start, len(r)) for r in runs]
            kind = collective_device(group, like.device), like.dtype
            self.legs.append(_Leg(group, kind, before, None if common.dim is None else after))
            held = arrived
        self.owned = held

    def gather(self, wires: dict[Kind, Tensor]) -> Transfer:
        for leg in self.legs:
            if leg.after is not None:
                yield from _all_to_all(leg.group, leg.before, leg.after, wires[leg.kind])

    def scatter(self, wires: dict[Kind, Tensor]) -> Transfer:
        for leg in reversed(self.legs):
            if leg.after is None:
                yield from _share(leg.group, leg.before, wires[leg.kind])
            else:
                yield from _all_to_all(leg.group, leg.after, leg.before, wires[leg.kind])


def _runs(stack: Tensor, hop: Hop) -> Sequence[Tensor]:
    """Return the stretches of this rank's piece, each of which is whole in the larger one."""
    if hop.dim is None:
        return [stack]
    return stack.split_with_sizes([len(each) for each in hop.runs[hop.group.rank()]], hop.dim + 1)


def _arriving(routes: Sequence[Route], shards: Stacks) -> tuple[Kind, int]:
    """Return the kind and the number of the entries that a bucket brings here, over all hops."""
    size = 0
    for i, stack in shards.items():
        for hop, owner in zip(routes[i].hops, routes[i].owner, strict=True):
            if owner != hop.group.rank():
                break
            size += 0 if hop.dim is None else len(stack) * math.prod(hop.shape)
    return (stack.device, stack.dtype), size


def _rooms(needs: Iterable[tuple[Kind, int]]) -> dict[Kind, Tensor]:
    """Return a buffer of each kind, with room for the largest need."""
    sizes: dict[Kind, int] = {}
    for kind, size in needs:
        sizes[kind] = max(size, sizes.get(kind, 0))
    return {kind: torch.empty(size, device=kind[0], dtype=kind[1]) for kind, size in sizes.items()}


def _all_to_all(
    group: dist.ProcessGroup, outgoing: ByRank, incoming: ByRank, wire: Tensor
) -> Transfer:
    me = group.rank()
    for source, target in zip(outgoing[me], incoming[me], strict=True):
        if source.numel() > 0:
            target.copy_(source)
    outgoing, incoming = ([*each[:me], [], *each[me + 1 :]] for each in (outgoing, incoming))
    sent_sizes, received_sizes = _sizes(outgoing), _sizes(incoming)
    sent = wire[: sum(sent_sizes)]
    received = wire[len(sent) : len(sent) + sum(received_sizes)]
    for tensor, view in _laid_out(outgoing, sent):
        view.copy_(tensor)
    yield from _wait(dist.all_to_all_single, received, sent, received_sizes, sent_sizes, group)
    for tensor, view in _laid_out(incoming, received):
        tensor.copy_(view)


def _share(group: dist.ProcessGroup, by_owner: ByRank, wire: Tensor) -> Transfer:
    """Give every rank all the results. Owners deal them out evenly, for an all-gather."""
    me, sizes = group.rank(), _sizes(by_owner)
    each = -(-sum(sizes) // group.size())
    if each == 0:
        return
    ends = [0, *itertools.accumulate(sizes)]
    dealt, whole = wire[:each].zero_(), wire[each : each * (group.size() + 1)]
    sent = whole[ends[me] : ends[me + 1]]
    for tensor, view in _laid_out([by_owner[me]], sent):
        view.copy_(tensor)

    def overlap(owner: int, rank: int) -> int:
        return max(0, min(ends[owner + 1], (rank + 1) * each) - max(ends[owner], rank * each))

    sent_sizes = [overlap(me, rank) for rank in range(group.size())]
    received_sizes = [overlap(owner, me) for owner in range(group.size())]
    received = dealt[: sum(received_sizes)]
    yield from _wait(dist.all_to_all_single, received, sent, received_sizes, sent_sizes, group)
    yield from _wait(dist.all_gather_into_tensor, whole, dealt, group)
    for tensor, view in _laid_out(by_owner, whole):
        tensor.copy_(view)


def _sizes(by_rank: ByRank) -> list[int]:
    return [sum(tensor.numel() for tensor in each) for each in by_rank]


def _laid_out(by_rank: ByRank, flat: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Pair each tensor with its place in a flat buffer."""
    at = 0
    for tensor in itertools.chain.from_iterable(by_rank):
        yield tensor, flat[at : at + tensor.numel()].view(tensor.shape)
        at += tensor.numel()


def _wait(collective: Callable[..., Any], *arguments: object) -> Transfer:
    work = collective(*arguments, async_op=True)
    yield
    work.wait()


def _finish(transfer: Transfer) -> None:
    for _ in transfer:
        pass
