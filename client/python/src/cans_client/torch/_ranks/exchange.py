"""Brings each stack's shards to its owner, and takes the owner's result back.

Every collective is on a group that the user's mesh already has, one axis at a time. Making a group
of our own would need ranks that may never come here, such as other pipeline stages.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch.distributed as dist
from torch import Tensor

from cans_client._jobs import Call, Deadline, run
from cans_client.torch._ranks.owners import Route
from cans_client.torch._ranks.spread import collective_device

Stacks = dict[int, Tensor]  # By their place in the plan.
# Work that yields after it starts each collective, and waits for that when it is resumed.
Transfer = Iterator[None]


class Exchange:
    """A `Call` around the owners' calls. Every rank that shares a stack must make the same one.

    An owner's failure is raised only after the last collective, so that no rank is left waiting.
    """

    def __init__(
        self, stacks: Sequence[Tensor], routes: Sequence[Route], submit: Callable[[Stacks], Call]
    ) -> None:
        """`submit` returns the call that replaces whole stacks with their results."""
        by_bucket: dict[tuple[int, int] | None, Stacks] = {}
        for i, route in enumerate(routes):
            by_bucket.setdefault(route.bucket, {})[i] = stacks[i]
        self._unshared = by_bucket.pop(None, {})
        keys = sorted(filter(None, by_bucket))
        self._buckets = [_Bucket(key[0], routes, by_bucket[key]) for key in keys]
        self._submit, self._started = submit, False
        self._call: Call | None = None
        self._failure: Exception | None = None

    def start(self) -> None:
        """Bring the owners all their stacks, and start their calls."""
        self._started, owned = True, dict(self._unshared)
        for bucket in self._buckets:
            _finish(bucket.gather())
            owned |= bucket.owned()
        with self._keeping_failure():
            self._call = self._submit(owned)
            self._call.start()

    def wait(self, deadline: Deadline) -> None:
        """See `Call`."""
        if self._started:
            with self._keeping_failure():
                if self._call is not None:
                    run(self._call, deadline)
            for bucket in self._buckets:
                _finish(bucket.scatter())
        elif self._buckets:
            self._run_in_turn(deadline)
        else:
            run(self._submit(self._unshared), deadline)
        if self._failure is not None:
            raise self._failure

    def cancel(self) -> None:
        """See `Call`."""
        if self._call is not None:
            self._call.cancel()

    def _run_in_turn(self, deadline: Deadline) -> None:
        """Compute each bucket while the next comes in and the last goes out.

        Only buckets that cross the same groups overlap. Ranks may lack the others, or skip their
        hops, and would then make their collectives in different orders.
        """

        def compute(owned: Stacks) -> None:
            with self._keeping_failure():
                if owned and self._failure is None:
                    run(self._submit(owned), deadline)

        unshared = self._unshared
        for _, alike in itertools.groupby(self._buckets, lambda bucket: bucket.way):
            buckets = list(alike)
            arriving = _started(buckets[0].gather())
            compute(unshared)
            unshared = {}
            leaving: Transfer = iter(())
            for bucket, following in itertools.zip_longest(buckets, buckets[1:]):
                _finish(arriving)
                arriving = _started(iter(()) if following is None else following.gather())
                compute(bucket.owned())
                _finish(leaving)
                leaving = _started(bucket.scatter())
            _finish(leaving)

    @contextlib.contextmanager
    def _keeping_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._failure = self._failure or error


class _Bucket:
    def __init__(self, way: int, routes: Sequence[Route], shards: Stacks) -> None:
        self.way, self._routes = way, routes
        self._hops = routes[next(iter(shards))].hops  # All have these groups.
        self._like = next(iter(shards.values()))
        self._held = [shards]  # What this rank has before each hop, and after the last.

    def owned(self) -> Stacks:
        return self._held[-1]

    def gather(self) -> Transfer:
        for level, hop in enumerate(self._hops):
            held = self._held[-1]
            mine = self._by_owner(level)[hop.group.rank()]
            if hop.dim is None:
                self._held.append({i: held[i] for i in mine})
                continue
            shapes = {i: (len(held[i]), *self._routes[i].hops[level].shape) for i in mine}
            self._held.append({i: self._like.new_empty(shape) for i, shape in shapes.items()})
            yield from self._all_to_all(hop.group, self._smaller(level), self._larger(level))

    def scatter(self) -> Transfer:
        for level, hop in reversed(list(enumerate(self._hops))):
            if hop.dim is None:
                copies = [[self._held[level][i] for i in each] for each in self._by_owner(level)]
                yield from self._share(hop.group, copies)
            else:
                yield from self._all_to_all(hop.group, self._larger(level), self._smaller(level))
            self._held.pop()

    def _by_owner(self, level: int) -> list[list[int]]:
        by_owner: list[list[int]] = [[] for _ in range(self._hops[level].group.size())]
        for i in self._held[level]:
            by_owner[self._routes[i].owner[level]].append(i)
        return by_owner

    def _smaller(self, level: int) -> list[list[Tensor]]:
        """Return the runs of what this rank has before the hop, for each owner."""
        views: list[list[Tensor]] = [[] for _ in range(self._hops[level].group.size())]
        for i, stack in self._held[level].items():
            hop = self._routes[i].hops[level]
            lengths = [len(each) for each in hop.runs[hop.group.rank()]]
            views[self._routes[i].owner[level]] += stack.split_with_sizes(
                lengths, (hop.dim or 0) + 1
            )
        return views

    def _larger(self, level: int) -> list[list[Tensor]]:
        """Return the runs of what this rank has after the hop, for each rank that holds them."""
        views: list[list[Tensor]] = [[] for _ in range(self._hops[level].group.size())]
        for i, stack in self._held[level + 1].items():
            hop = self._routes[i].hops[level]
            for rank, runs in enumerate(hop.runs):
                views[rank] += [stack.narrow((hop.dim or 0) + 1, r.start, len(r)) for r in runs]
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
        sent, received = (self._buffer(group, sum(each)) for each in (sent_sizes, received_sizes))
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
        whole, dealt = self._buffer(group, each * group.size()), self._buffer(group, each).zero_()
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

    def _buffer(self, group: dist.ProcessGroup, size: int) -> Tensor:
        return self._like.new_empty(size, device=collective_device(group, self._like.device))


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
