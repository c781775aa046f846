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

import torch
from torch import Tensor

from cans_client.torch._optimizers.plan import Batch
from cans_client.torch._optimizers.slices import Slice

# SplitMix64's constants, as signed numbers.
_GOLDEN = 0x9E3779B97F4A7C15 - (1 << 64)
_MIXERS = ((30, 0xBF58476D1CE4E5B9 - (1 << 64)), (27, 0x94D049BB133111EB - (1 << 64)))
_SCRAMBLER = _GOLDEN >> 32 | 1
_LOW_BITS = (1 << 16) - 1


def is_stochastic(batch: Batch) -> bool:
    """Return whether the batch's weights are rounded so."""
    asked = bool(batch.group.get("stochastic_rounding"))
    return asked and batch.weights[0].dtype == torch.bfloat16


def tables(batch: Batch, counts: Tensor, stream: int = 0) -> list[Tensor]:
    """Return each axis's hashes, given the weights' counts. Each `stream` has bits of its own."""
    by_count = _mix(counts.to(batch.device, torch.int64) * 4 + stream)
    # The places travel as arguments, since a CUDA graph cannot record a copy from the host.
    seeds = _mix(torch.stack(torch._foreach_add(by_count.unbind(), batch.places)))
    axes = range(len(batch.spread.shape))
    seeds = seeds.view(-1, *(1 for _ in axes))
    hashes = [_mix(_mix(seeds + axis) + batch.indices(axis) * _GOLDEN) for axis in axes]
    return [(each >> 32).int() for each in hashes or [seeds]]


def round_at_random(wide: Tensor, part: Slice, hashes: list[Tensor], room: Tensor) -> None:
    """Change a slice in f32 to values that bf16 holds. The room is of 32-bit integers."""
    noise = part.within(room).copy_(part.of(hashes[0]))
    for table in hashes[1:]:
        noise.bitwise_xor_(part.of(table))
    noise.mul_(_SCRAMBLER).bitwise_right_shift_(16).bitwise_and_(_LOW_BITS)
    wide.view(torch.int32).add_(noise).bitwise_and_(~_LOW_BITS)


def _mix(x: Tensor) -> Tensor:
    x = x + _GOLDEN
    for shift, factor in _MIXERS:
        x = (x ^ (x >> shift & (1 << 64 - shift) - 1)) * factor
    return x
