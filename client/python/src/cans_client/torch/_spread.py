"""How a weight is spread over ranks, and the hops that bring it to one of them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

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


def placed_like(weight: Any, tensor: Any) -> Tensor:  # noqa: ANN401 (Tensors or DTensors)
    """Return a gradient, which may be a partial sum, with its weight's placements."""
    if is_distributed(weight) and tensor.placements != weight.placements:
        tensor = tensor.redistribute(weight.device_mesh, weight.placements)
    result: Tensor = tensor
    return result


@dataclass(frozen=True)
class Hop:
    """The ranks of a group hold the pieces of one larger piece, or else copies of it."""

    group: dist.ProcessGroup
    shape: tuple[int, ...]  # Of the larger piece.
    dim: int | None = None  # The pieces lie along it, in the order of the ranks. None: copies.
    lengths: tuple[int, ...] = ()


@dataclass(frozen=True)
class Spread:
    """After the last hop, one rank holds whole matrices."""

    hops: tuple[Hop, ...]
    offsets: tuple[int, ...]  # Of this rank's shard, in the weight.


def of_plain(weight: Tensor, group: dist.ProcessGroup | None) -> Spread:
    """Every rank of the group, if there is one, has a copy."""
    return Spread(() if group is None else (Hop(group, tuple(weight.shape)),), (0,) * weight.ndim)


def of_distributed(name: str, weight: Any, stack_axes: int, share_copies: bool) -> Spread:  # noqa: ANN401
    """Read a DTensor's placements. Shards along the first `stack_axes` are whole matrices."""
    mesh, placements = weight.device_mesh, weight.placements
    coordinate = mesh.get_coordinate()
    if coordinate is None:
        return Spread((), (0,) * weight.ndim)
    shape, offsets = list(weight.shape), [0] * weight.ndim
    axes = [axis for axis in range(mesh.ndim) if mesh.size(axis) > 1]
    for axis in axes:
        if placements[axis].is_partial() or mesh.get_group(axis).rank() != coordinate[axis]:
            raise CansError(f"{name}: placements {placements} on {mesh} are not supported")
    dims = {a: placements[a].dim % weight.ndim for a in axes if hasattr(placements[a], "dim")}
    hops = []
    # Stacks first, so that every hop's shape has only this rank's matrices.
    for axis in sorted(_cutting_order(name, weight, dims), key=lambda a: dims[a] >= stack_axes):
        dim, ranks = dims[axis], mesh.size(axis)
        chunk = -(-shape[dim] // ranks)
        lengths = tuple(min(chunk, max(0, shape[dim] - rank * chunk)) for rank in range(ranks))
        if dim >= stack_axes:
            hops.append(Hop(mesh.get_group(axis), tuple(shape), dim, lengths))
        offsets[dim] += sum(lengths[: coordinate[axis]])
        shape[dim] = lengths[coordinate[axis]]
    if shape != (actual := list(weight.to_local().shape)) and math.prod(shape) + math.prod(actual):
        raise CansError(
            f"{name}: this rank's shard is {actual}, where placements {placements} of "
            f"{list(weight.shape)} should give {shape}; pad it to divide evenly"
        )
    if share_copies:
        hops += [Hop(mesh.get_group(axis), tuple(shape)) for axis in axes if axis not in dims]
    return Spread(tuple(reversed(hops)), tuple(offsets))


def _cutting_order(name: str, weight: Any, dims: dict[int, int]) -> list[int]:  # noqa: ANN401
    """Return the mesh's axes in the order in which they cut the weight.

    That is from left to right, except for a strided shard. FSDP2 makes one when it cuts again what
    tensor parallelism, to its right, has cut already.
    """
    order: list[int] = []
    for axis in reversed(dims):
        factor = getattr(weight.placements[axis], "split_factor", 1)
        earlier = math.prod(weight.device_mesh.size(a) for a in order if dims[a] == dims[axis])
        if factor not in (1, earlier):
            raise CansError(f"{name}: placements {weight.placements} are not supported")
        order.insert(0 if factor == 1 else len(order), axis)
    return order
