"""Stochastic rounding of f32 to bf16.

Rounding to nearest loses any change under half a unit in the last place. Adding 16 random bits
below that place, and truncating, keeps it on average. The bits depend on the weight's step count,
its place in the optimizer and the entry's place in the weight, and on nothing else. So copies and
shards of a weight agree, a resumed run repeats the unbroken one, and no generator moves.

Each axis has a table of hashes. An entry's bits are the high half of a multiple of the exclusive or
of its axes'. Without that multiplication each bit would be a pattern of rank one, and the errors
would add up along one direction of the matrix.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from cans_client.torch._optimizers.plan import Batch
from cans_client.torch._optimizers.slices import Slice
from cans_client.torch._optimizers.step import Step

# SplitMix64's constants, as signed numbers.
_GOLDEN = 0x9E3779B97F4A7C15 - (1 << 64)
_MIXERS = ((30, 0xBF58476D1CE4E5B9 - (1 << 64)), (27, 0x94D049BB133111EB - (1 << 64)))
_SCRAMBLER = _GOLDEN >> 32 | 1
_LOW_BITS = (1 << 16) - 1


class Nearest:
    """What a copy into a narrower type does by itself."""

    def count(self) -> None:
        """Record that the weights are written once more."""

    def prepare(self, part: Slice, wide: Tensor, stream: int = 0) -> Tensor:
        """Return what is to be copied. Each `stream` of a weight has bits of its own."""
        return wide


class Stochastic(Nearest):
    """For one step of a batch of bf16 weights."""

    def __init__(
        self, batch: Batch, counts: list[Tensor], advance: Callable[[], object] = bool
    ) -> None:
        """Take each weight's count of steps, and what advances those, if nothing else does."""
        self._batch, self._counts, self._advance = batch, counts, advance
        self._tables: dict[int, list[Tensor]] = {}

    def count(self) -> None:
        """See `Nearest`."""
        self._advance()
        self._seeds = torch.stack(self._counts).to(self._batch.weights[0].device, torch.int64)

    def prepare(self, part: Slice, wide: Tensor, stream: int = 0) -> Tensor:
        """See `Nearest`. It changes `wide`, which is f32, to values that bf16 holds."""
        if stream not in self._tables:
            self._tables[stream] = self._make_tables(stream)
        noise = functools.reduce(torch.bitwise_xor, map(part.of, self._tables[stream]))
        noise = (noise * _SCRAMBLER).bitwise_right_shift_(16).bitwise_and_(_LOW_BITS)
        wide.view(torch.int32).add_(noise).bitwise_and_(~_LOW_BITS)
        return wide

    def _make_tables(self, stream: int) -> list[Tensor]:
        batch = self._batch
        if "indices" not in batch.memo:
            axes = enumerate(batch.spread.indices)
            along = [batch.along(axis, list(each), torch.int64) for axis, each in axes]
            batch.memo["indices"] = batch.along(-1, batch.places, torch.int64), along
        places, along = batch.memo["indices"]
        seeds = _mix(_mix(self._seeds.view(places.shape) * 4 + stream) + places)
        tables = [_mix(_mix(seeds + axis) + index * _GOLDEN) for axis, index in enumerate(along)]
        return [(table >> 32).int() for table in tables or [seeds]]


def is_stochastic(batch: Batch) -> bool:
    """Return whether the batch's weights are rounded so."""
    asked = bool(batch.group.get("stochastic_rounding"))
    return asked and batch.weights[0].dtype == torch.bfloat16


def for_muon(step: Step, batch: Batch) -> Nearest:
    """Return the batch's rounding. Muon counts its steps only for this."""
    if not is_stochastic(batch):
        return Nearest()
    counts = step.counts(batch, torch.int64, batch.weights[0].device)
    return Stochastic(batch, counts, functools.partial(step.finite.advance, batch, counts))


def _mix(x: Tensor) -> Tensor:
    x = x + _GOLDEN
    for shift, factor in _MIXERS:
        x = (x ^ (x >> shift & (1 << 64 - shift) - 1)) * factor
    return x
