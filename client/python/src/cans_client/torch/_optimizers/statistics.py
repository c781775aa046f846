"""What Muon's last step did. The step keeps only some norms, and the rest waits for a question."""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from cans_client.torch import _ranks
from cans_client.torch._optimizers.directions import Direction
from cans_client.torch._optimizers.plan import Batch, is_elementwise, named_weights
from cans_client.torch._routing.keys import Group
from cans_client.torch._routing.layout import Layout

# For each part of a batch's weights, the norms of pieces that make up this rank's share of it.
Norms = list[Tensor]


class Move(NamedTuple):
    """Each part of the weights changed by the rate, times its ratio, times a stack."""

    batch: Batch
    rate: float | Tensor
    ratios: list[float]
    change: Norms  # Of that stack. Empty: it is zero.
    result: Norms  # Of O. Empty: there was no new one.
    good: Tensor | None = None  # See `Direction`.


def of_a_direction(direction: Direction) -> Move:
    """A weight's own device has measured its results already, to check them."""
    batch, norms = direction.batch, [norms for norms, _ in direction.norms]
    if batch.route.hops or len(norms) != len(batch.layout.rows):
        norms = _measure(batch, direction.stack)
    rate = batch.rate() * 1  # A copy, since a scheduler changes a tensor in place.
    return Move(batch, rate, batch.ratios(), norms, norms, direction.good)


def of_a_sum(batch: Batch, terms: Sequence[tuple[float, list[Tensor]]], last_is_new: bool) -> Move:
    """Take up to two terms, as `muon_rule.move_weights` does."""
    if not terms:
        return Move(batch, 0, [], [], [])
    rate, last = terms[-1][0], batch.whole.read(terms[-1][1])
    change = result = _measure(batch, last)
    for earlier_rate, earlier in terms[:-1]:
        change = _measure(batch, last.add(batch.whole.read(earlier), alpha=earlier_rate / rate))
    return Move(batch, rate, batch.ratios(), change, result if last_is_new else [])


def report(groups: Sequence[Group], moves: Sequence[Move]) -> dict[str, float]:
    """See `Muon.statistics`. A rank may lack a move that the weight's other shards have."""
    rows = {id(w): row for m in moves for w, row in zip(m.batch.weights, _rows(m), strict=True)}
    listed = [each[1:] for each in named_weights(groups) if not is_elementwise(each[3])]
    sums = _ranks.over_shards([(w, rows.get(id(w), [0.0] * 4)) for _, w, _ in listed])
    moved = [(*each, row) for each, row in zip(listed, sums, strict=True) if row[0]]
    sizes = _ranks.over_shards([(w, [_square_norm(_ranks.local(w))]) for _, w, *_ in moved])
    found = {}
    for (name, weight, group, (_, has_o, change, o)), (size,) in zip(moved, sizes, strict=True):
        found[f"update_rms/{name}"] = math.sqrt(change / weight.numel())
        found[f"update_ratio/{name}"] = math.sqrt(change / size) if size else change and math.inf
        if has_o:
            layout = Layout.of(name, weight, group)
            rank = sum(min(height, layout.cols) for height in layout.rows)
            found[f"rank_share/{name}"] = o / rank / math.prod(weight.shape[: layout.expert_axes])
    return found


def _measure(batch: Batch, stack: Tensor) -> Norms:
    layout, own = batch.layout, batch.spread.indices[batch.layout.output_axis]
    ends = [bisect.bisect_left(own, end) for end in itertools.accumulate(layout.rows[:-1])]
    parts = stack.tensor_split(ends, layout.output_axis + 1) if ends else [stack]
    axes = tuple(range(layout.expert_axes + 2, stack.ndim))
    return [torch.linalg.vector_norm(part, 2, axes) for part in parts]


def _rows(move: Move) -> list[list[float]]:
    """Return for each weight: 1, whether it has a new O, ‖its change‖² and ‖O‖²."""
    table = torch.zeros(4, len(move.batch.weights), dtype=torch.float64, device="cpu")
    for norms, ratio in zip(move.change, move.ratios, strict=True):
        table[2] += (float(move.rate) * ratio) ** 2 * _squares(norms)
    table[3] = sum(map(_squares, move.result))
    table[0], table[1] = 1, bool(move.result)
    return (table if move.good is None else table.where(move.good.cpu(), 0)).T.tolist()


def _squares(norms: Tensor) -> Tensor:
    return norms.cpu().double().square()[..., None].flatten(1).sum(1)


def _square_norm(shard: Tensor) -> float:
    """It may be a wrapper, which can only be copied."""
    dtype = torch.promote_types(shard.dtype, torch.float32)
    plain = torch.empty(shard.shape, dtype=dtype, device=shard.device)
    return float(plain.copy_(shard.detach()).square_().sum())
