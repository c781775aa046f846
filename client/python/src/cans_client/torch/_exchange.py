"""Brings each tensor's shards to one owner, and takes the owner's result back.

Every collective is on a group that the user's mesh already has, one axis at a time. Making a group
of our own would need ranks that may never come here, such as other pipeline stages.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch.distributed as dist
from torch import Tensor

from cans_client.torch._spread import Hop

BUCKET_BYTES = 32 << 20  # The most that one owner receives at a time, unless one tensor is larger.

Pieces = dict[int, Tensor]  # By index.
# Work that yields after it starts each collective, and waits for that when it is resumed.
Transfer = Iterator[None]


@dataclass(frozen=True)
class _Route:
    hops: Sequence[Hop]
    owner: tuple[int, ...]  # Its rank in each hop's group.


class Exchange:
    """One step's shards. Results replace them, in place."""

    def __init__(self, shards: Sequence[Tensor], hops: Sequence[Sequence[Hop]]) -> None:
        """Every rank that shares a tensor must give the same list."""
        self._unshared = {i: shard for i, shard in enumerate(shards) if not hops[i]}
        alike: dict[object, list[int]] = {}
        for i, shard in enumerate(shards):
            if hops[i]:
                way = tuple((hop.group, hop.dim is None) for hop in hops[i])
                alike.setdefault((way, shard.dtype, shard.device), []).append(i)
        self._buckets = [
            _Bucket(routes, {i: shards[i] for i in routes})
            for members in alike.values()
            for routes in plan({i: hops[i] for i in members}, shards[members[0]].element_size())
        ]

    def run(self, compute: Callable[[Pieces], None]) -> None:
        """Compute each bucket while the next comes in and the last goes out. It must not raise."""
        arriving = _started(self._buckets[0].gather() if self._buckets else iter(()))
        compute(self._unshared)
        leaving: Transfer = iter(())
        for bucket, following in itertools.zip_longest(self._buckets, self._buckets[1:]):
            _finish(arriving)
            arriving = _started(iter(()) if following is None else following.gather())
            compute(bucket.owned())
            _finish(leaving)
            leaving = _started(bucket.scatter())
        _finish(leaving)

    def gather(self) -> Pieces:
        """Do the first half of `run`, and return all that this rank is to compute."""
        owned = dict(self._unshared)
        for bucket in self._buckets:
            _finish(bucket.gather())
            owned |= bucket.owned()
        return owned

    def scatter(self) -> None:
        """Do the second half."""
        for bucket in self._buckets:
            _finish(bucket.scatter())


def plan(hops: dict[int, Sequence[Hop]], element_size: int) -> list[dict[int, _Route]]:
    """Give the costliest remaining tensor to the least loaded rank, and cut the list in buckets."""
    shapes = {i: each[-1].shape for i, each in hops.items()}
    groups = [hop.group for hop in next(iter(hops.values()))]
    loads = [(0, owner) for owner in itertools.product(*(range(g.size()) for g in groups))]
    buckets: list[dict[int, _Route]] = [{}]
    filled: dict[tuple[int, ...], int] = {}
    for i in sorted(hops, key=lambda i: -_cost(shapes[i])):
        load, owner = loads[0]
        heapq.heapreplace(loads, (load + _cost(shapes[i]), owner))
        size = math.prod(shapes[i]) * element_size
        if owner in filled and filled[owner] + size > BUCKET_BYTES:
            buckets.append({})
            filled = {}
        filled[owner] = filled.get(owner, 0) + size
        buckets[-1][i] = _Route(hops[i], owner)
    return buckets


def _cost(shape: tuple[int, ...]) -> int:
    """Return roughly the flops, 3mn² + 3n³, taking the two longest axes for the matrix."""
    short, long = sorted(shape)[-2:]
    return math.prod(shape) * short * (long + short) // max(long, 1)


class _Bucket:
    def __init__(self, routes: dict[int, _Route], shards: Pieces) -> None:
        self._routes = routes
        self._first = next(iter(routes.values()))
        self._like = next(iter(shards.values()))
        self._held = [shards]  # What this rank has before each hop, and after the last.

    def owned(self) -> Pieces:
        return self._held[-1]

    def gather(self) -> Transfer:
        for level, hop in enumerate(self._first.hops):
            held, by_owner = self._held[-1], self._by_owner(level)
            mine = by_owner[hop.group.rank()]
            if hop.dim is None:
                self._held.append({i: held[i] for i in mine})
                continue
            larger = {i: self._like.new_empty(self._routes[i].hops[level].shape) for i in mine}
            self._held.append(larger)
            outgoing = [[held[i] for i in each] for each in by_owner]
            yield from self._all_to_all(hop.group, outgoing, self._cut(larger, level))

    def scatter(self) -> Transfer:
        for level, hop in reversed(list(enumerate(self._first.hops))):
            larger = self._held.pop()
            held = [[self._held[-1][i] for i in each] for each in self._by_owner(level)]
            if hop.dim is None:
                yield from self._share(hop.group, held)
            else:
                yield from self._all_to_all(hop.group, self._cut(larger, level), held)

    def _by_owner(self, level: int) -> list[list[int]]:
        by_owner: list[list[int]] = [[] for _ in range(self._first.hops[level].group.size())]
        for i in self._held[level]:
            by_owner[self._routes[i].owner[level]].append(i)
        return by_owner

    def _cut(self, larger: Pieces, level: int) -> list[list[Tensor]]:
        """Return each rank's views of the larger pieces."""
        views: list[list[Tensor]] = [[] for _ in range(self._first.hops[level].group.size())]
        for i, tensor in larger.items():
            hop = self._routes[i].hops[level]
            for rank, view in enumerate(tensor.split_with_sizes(hop.lengths, hop.dim or 0)):
                views[rank].append(view)
        return views

    def _all_to_all(
        self, group: dist.ProcessGroup, outgoing: list[list[Tensor]], incoming: list[list[Tensor]]
    ) -> Transfer:
        me = group.rank()
        for source, target in zip(outgoing[me], incoming[me], strict=True):
            if source.numel() > 0:
                target.copy_(source)
        outgoing[me], incoming[me] = [], []
        sent_sizes, received_sizes = _sizes(outgoing), _sizes(incoming)
        sent, received = (self._like.new_empty(sum(each)) for each in (sent_sizes, received_sizes))
        for tensor, view in _laid_out(outgoing, sent):
            view.copy_(tensor)
        yield from _wait(
            dist.all_to_all_single(received, sent, received_sizes, sent_sizes, group, async_op=True)
        )
        for tensor, view in _laid_out(incoming, received):
            tensor.copy_(view)

    def _share(self, group: dist.ProcessGroup, by_owner: list[list[Tensor]]) -> Transfer:
        """Give every rank all the results. Owners deal them out evenly, for an all-gather."""
        me, sizes = group.rank(), _sizes(by_owner)
        each = -(-sum(sizes) // group.size())
        if each == 0:
            return
        ends = [0, *itertools.accumulate(sizes)]
        whole, dealt = self._like.new_empty(each * group.size()), self._like.new_zeros(each)
        sent = whole[ends[me] : ends[me + 1]]
        for tensor, view in _laid_out([by_owner[me]], sent):
            view.copy_(tensor)

        def overlap(owner: int, rank: int) -> int:
            return max(0, min(ends[owner + 1], (rank + 1) * each) - max(ends[owner], rank * each))

        sent_sizes = [overlap(me, rank) for rank in range(group.size())]
        received_sizes = [overlap(owner, me) for owner in range(group.size())]
        received = dealt[: sum(received_sizes)]
        yield from _wait(
            dist.all_to_all_single(received, sent, received_sizes, sent_sizes, group, async_op=True)
        )
        yield from _wait(dist.all_gather_into_tensor(whole, dealt, group, async_op=True))
        for tensor, view in _laid_out(by_owner, whole):
            tensor.copy_(view)


def _sizes(by_rank: list[list[Tensor]]) -> list[int]:
    return [sum(tensor.numel() for tensor in each) for each in by_rank]


def _laid_out(by_rank: list[list[Tensor]], flat: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Pair each tensor with its place in a flat buffer."""
    at = 0
    for tensor in itertools.chain.from_iterable(by_rank):
        yield tensor, flat[at : at + tensor.numel()].view(tensor.shape)
        at += tensor.numel()


def _wait(work: Any) -> Transfer:  # noqa: ANN401 (torch.distributed has no type for it)
    yield
    work.wait()


def _started(transfer: Transfer) -> Transfer:
    next(transfer, None)
    return transfer


def _finish(transfer: Transfer) -> None:
    for _ in transfer:
        pass
