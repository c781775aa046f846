"""Stochastic rounding of f32 to bf16 and f16.

Rounding to nearest loses any change under half a unit in the last place. Adding random bits
below that place, and truncating, keeps it on average. The bits depend on the weight's step count,
its place in the optimizer and the entry's place in the weight, and on nothing else. So copies and
shards of a weight agree, a resumed run repeats the unbroken one, and no generator moves.

Each axis has a table of hashes. An entry's bits are the high half of a multiple of the exclusive or
of its axes'. Without that multiplication each bit would be a pattern of rank one, and the errors
would add up along one direction of the matrix. The engine's kernels compute the same hashes.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from cans_client.torch._device import precision
from cans_client.torch._optimizers.plan import Batch
from cans_client.torch._optimizers.slices import Room, Scratch, Slice

# SplitMix64's constants, as signed numbers.
_GOLDEN = 0x9E3779B97F4A7C15 - (1 << 64)
_MIXERS = ((30, 0xBF58476D1CE4E5B9 - (1 << 64)), (27, 0x94D049BB133111EB - (1 << 64)))


def tables(batch: Batch, counts: Tensor, streams: Sequence[int] = (0,)) -> list[list[Tensor]]:
    """Return each axis's hashes for each stream, given the weights' counts.

    Each stream has bits of its own. All are hashed at once, since each operation is a launch.
    """
    base = counts.to(batch.device, torch.int64) * 4
    by_count = _mix(torch.stack([base + stream for stream in streams], 1))
    # The places travel as arguments, since a CUDA graph cannot record a copy from the host.
    seeds = _mix(torch.stack(torch._foreach_add(by_count.unbind(), batch.places), 1))
    indices = [batch.indices(axis) for axis in range(len(batch.spread.shape))]
    if not indices:
        return [[each] for each in (seeds >> 32).int()]
    by_axis = _mix(seeds[..., None] + torch.arange(len(indices), device=batch.device))
    keys = [by_axis[..., i, None].add(at.flatten(), alpha=_GOLDEN) for i, at in enumerate(indices)]
    hashes = (_mix(torch.cat(keys, 2)) >> 32).split_with_sizes([own.numel() for own in indices], 2)
    pairs = zip(hashes, indices, strict=True)
    shaped = [each.int().view(*seeds.shape, *own.shape[1:]) for each, own in pairs]
    return [list(each) for each in zip(*shaped, strict=True)]


def rooms(batch: Batch, slices: list[Slice], scratch: Scratch) -> list[Tensor]:
    names: list[Room] = ["noise", "lift"] if batch.like.dtype == torch.float16 else ["noise"]
    return [scratch.room(name, slices, batch.like, torch.int32) for name in names]


def round_at_random(wide: Tensor, part: Slice, hashes: list[Tensor], rooms: list[Tensor]) -> None:
    """Change a slice in f32 to values that the weights' type holds."""
    precision.round_at_random(wide, [part.of(table) for table in hashes], *map(part.within, rooms))


def _mix(x: Tensor) -> Tensor:
    x = x + _GOLDEN
    for shift, factor in _MIXERS:
        x = (x ^ (x >> shift & (1 << 64 - shift) - 1)) * factor
    return x
