"""How a weight is spread over ranks, and the hops that bring it to one of them."""

import math
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from cans_client._errors import CansError


def is_distributed(tensor: Tensor) -> bool:
    """Return whether it is a DTensor."""
    return hasattr(tensor, "placements")


def local(tensor: Any) -> Tensor:  # noqa: ANN401 (a Tensor or a DTensor)
    """Return this rank's shard, which shares its memory."""
    shard: Tensor = tensor.to_local() if is_distributed(tensor) else tensor
    return shard


def local_gradient(weight: Any) -> Tensor:  # noqa: ANN401 (a DTensor)
    """Return this rank's shard of its gradient. Completing a partial sum takes a collective."""
    gradient = weight.grad
    if gradient.placements != weight.placements:
        gradient = gradient.redistribute(weight.device_mesh, weight.placements)
    shard = local(gradient)
    return shard.wait() if hasattr(shard, "wait") else shard


def collective_device(group: dist.ProcessGroup, device: torch.device) -> torch.device:
    """Return where the group takes its tensors: NCCL does not take weights offloaded to the CPU."""
    kinds = [each.partition(":")[0] for each in dist.get_backend_config(group).split(",")]
    return device if device.type in (*kinds, "meta") else torch.device(kinds[0])


@dataclass(frozen=True)
class Hop:
    """The ranks of a group hold the pieces of one larger piece, or else copies of it."""

    group: dist.ProcessGroup
    shape: tuple[int, ...]  # Of the larger piece.
    dim: int | None = None  # The pieces lie along it. None: copies.
    runs: tuple[tuple[range, ...], ...] = ()  # For each rank, the stretches that its piece joins.


@dataclass(frozen=True)
class Spread:
    """After the last hop, one rank holds whole matrices."""

    hops: tuple[Hop, ...]
    indices: tuple[range | tuple[int, ...], ...]  # Along each axis: this rank's, in the weight.

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.indices))


def of_plain(weight: Tensor, group: dist.ProcessGroup | None) -> Spread:
    """Every rank of the group, if there is one, has a copy."""
    hops = () if group is None else (Hop(group, tuple(weight.shape)),)
    return Spread(hops, tuple(map(range, weight.shape)))


def of_distributed(name: str, weight: Any, expert_axes: int, share_copies: bool) -> Spread:  # noqa: ANN401
    """Read a DTensor's placements. Shards along the first `expert_axes` are whole matrices."""
    mesh, placements = weight.device_mesh, weight.placements
    coordinate = mesh.get_coordinate()
    if coordinate is None:
        return Spread((), tuple(map(range, local(weight).shape)))
    axes = [axis for axis in range(mesh.ndim) if mesh.size(axis) > 1]
    for axis in axes:
        if placements[axis].is_partial():
            raise CansError(f"{name}: placements {placements} on {mesh} are not supported")
        if mesh.get_group(axis).rank() != coordinate[axis]:
            raise CansError(
                f"{name}: the ranks of its mesh, {mesh.mesh.tolist()}, are not in ascending order "
                f"along axis {axis}; build the mesh with them in that order"
            )
    dims = cut_dims(weight)
    indices: list[range | tuple[int, ...]] = list(map(range, weight.shape))
    hops = []
    # From left to right, as PyTorch cuts. But experts first, so that no hop carries another's.
    for axis in sorted(dims, key=lambda a: dims[a] >= expert_axes):
        dim, shape = dims[axis], tuple(map(len, indices))
        runs = _cut(shape[dim], mesh.size(axis), int(getattr(placements[axis], "split_factor", 1)))
        if dim >= expert_axes:
            hops.append(Hop(mesh.get_group(axis), shape, dim, runs))
        kept = [indices[dim][run.start : run.stop] for run in runs[coordinate[axis]]]
        indices[dim] = kept[0] if len(kept) == 1 else tuple(i for each in kept for i in each)
    shape, actual = tuple(map(len, indices)), tuple(local(weight).shape)
    if shape != actual and math.prod(shape) + math.prod(actual):
        raise CansError(
            f"{name}: this rank's shard is {list(actual)}, where placements {placements} of "
            f"{list(weight.shape)} should give {list(shape)}; pad it to divide evenly"
        )
    if share_copies:
        hops += [Hop(mesh.get_group(axis), shape) for axis in axes if axis not in dims]
    return Spread(tuple(reversed(hops)), tuple(indices))


def cut_dims(weight: Any) -> dict[int, int]:  # noqa: ANN401 (a DTensor)
    """Return, for each axis of its mesh that cuts the weight, the weight's axis that it cuts."""
    return {
        axis: placement.dim % weight.ndim
        for axis, placement in enumerate(weight.placements)
        if hasattr(placement, "dim") and weight.device_mesh.size(axis) > 1
    }


def _cut(length: int, ranks: int, split_factor: int) -> tuple[tuple[range, ...], ...]:
    """A strided shard cuts the axis in `split_factor` stretches, and deals out each of them."""
    stretches = [_chunks(stretch, ranks) for stretch in _chunks(range(length), split_factor)]
    return tuple(zip(*stretches, strict=True))


def _chunks(whole: range, count: int) -> list[range]:
    size = -(-len(whole) // count)
    return [whole[i * size : (i + 1) * size] for i in range(count)]
