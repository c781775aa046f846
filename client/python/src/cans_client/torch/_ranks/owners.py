"""Decides which rank orthogonalizes each weight. Every rank comes to the same answer by itself."""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from cans_client.torch._ranks.spread import Hop

BUCKET_BYTES = 32 << 20  # The most that one owner receives at a time, unless one weight is larger.


@dataclass(frozen=True)
class Route:
    """A weight's way to its owner. The weights of one bucket travel in the same collectives."""

    hops: tuple[Hop, ...] = ()
    owner: tuple[int, ...] = ()  # Its rank in each hop's group.
    bucket: tuple[int, int] | None = None  # Its way's number, and its own. None: it stays here.


def assign(
    weights: list[tuple[Tensor, tuple[Hop, ...]]], chosen: Callable[[Tensor], bool], item_size: int
) -> list[Route | None]:
    """Return the route of each chosen weight. Those of a bucket have one type, and the same groups.

    The others count too, so that ranks that chose different experts order their buckets alike.
    """
    routes: list[Route | None] = [Route() if chosen(weight) else None for weight, _ in weights]
    hops, alike = [each for _, each in weights], dict[object, list[int]]()
    for i, (weight, _) in enumerate(weights):
        if hops[i]:
            groups = tuple((hop.group, hop.dim is None) for hop in hops[i])
            alike.setdefault((groups, weight.dtype, weight.device), []).append(i)
    for way, members in enumerate(alike.values()):
        sizes = [range(hop.group.size()) for hop in hops[members[0]]]
        loads = [(0, owner) for owner in itertools.product(*sizes)]
        bucket, filled = 0, dict[tuple[int, ...], int]()
        # The costliest that is left goes to the rank with the least to do.
        for i in sorted((i for i in members if routes[i]), key=lambda i: -_cost(hops[i][-1].shape)):
            shape, (load, owner) = hops[i][-1].shape, loads[0]
            heapq.heapreplace(loads, (load + _cost(shape), owner))
            size = math.prod(shape) * item_size
            if owner in filled and filled[owner] + size > BUCKET_BYTES:
                bucket, filled = bucket + 1, {}
            filled[owner] = filled.get(owner, 0) + size
            routes[i] = Route(hops[i], owner, (way, bucket))
    return routes


def _cost(shape: tuple[int, ...]) -> int:
    """Return roughly the flops, 3mn² + 3n³, taking the two longest axes for the matrix."""
    short, long = sorted(shape)[-2:]
    return math.prod(shape) * short * (long + short) // max(long, 1)
