"""Small sums over the ranks that hold the pieces of a weight, such as one for each of its rows."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from cans_client.torch._ranks.owners import Route
from cans_client.torch._ranks.spread import collective_device, cut_dims, is_distributed, local


def zeros_by_expert(weight: Any, expert_axes: int, length: int) -> Tensor:  # noqa: ANN401 (a DTensor)
    """Return f32 zeros of [experts..., length], split among ranks as the weight's experts are."""
    shard = local(weight)
    zeros = shard.new_zeros(*shard.shape[:expert_axes], length, dtype=torch.float32)
    if not is_distributed(weight):
        return zeros
    from torch.distributed.tensor import DTensor, Replicate  # noqa: PLC0415 (slow to import)

    placements = [
        each if hasattr(each, "dim") and each.dim % weight.ndim < expert_axes else Replicate()
        for each in weight.placements
    ]
    whole = torch.empty(*weight.shape[:expert_axes], length, device="meta")
    made = DTensor.from_local(
        zeros, weight.device_mesh, placements, shape=whole.shape, stride=whole.stride()
    )
    return made.to(weight.device)  # It was moved to the mesh's, which an offloaded weight has left.


class RowSums:
    """Sums over the ranks that hold pieces of the same matrices, with their memory made ahead."""

    def __init__(self, wanted: Sequence[tuple[Sequence[int], torch.device, Route]]) -> None:
        """Take the shape of each, and its weights' device and route."""
        together: dict[tuple[int, torch.device], list[int]] = {}
        for i, (_, device, route) in enumerate(wanted):
            together.setdefault((route.bucket[0] if route.bucket else -1, device), []).append(i)
        self._collectives: list[tuple[Tensor, dist.ProcessGroup]] = []
        shares = {}
        # Those that take the same way to their owners share one collective at each hop.
        for (_, device), members in sorted(together.items(), key=lambda item: item[0][0]):
            groups = [hop.group for hop in wanted[members[0]][2].hops if hop.dim is not None]
            sizes = [math.prod(wanted[i][0]) for i in members]
            where = collective_device(groups[0], device) if groups else device
            flat = torch.zeros(sum(sizes), dtype=torch.float32, device=where)
            self._collectives += [(flat, group) for group in groups]
            for i, share in zip(members, flat.split_with_sizes(sizes), strict=True):
                shares[i] = share.view(*wanted[i][0])
        self.values = [shares[i] for i in range(len(wanted))]  # This rank's shares, then the sums.

    def add_up(self) -> None:
        """Every rank that has one of the sums must call it."""
        for flat, group in self._collectives:
            dist.all_reduce(flat, group=group)


def over_shards(rows: Sequence[tuple[Any, list[float]]]) -> list[list[float]]:
    """Sum each weight's numbers over the ranks of its shards, all of which must call it."""
    sums, alike = [row for _, row in rows], dict[Any, list[int]]()
    for i, (weight, _) in enumerate(rows):
        if is_distributed(weight) and weight.device_mesh.get_coordinate() is not None:
            for axis in cut_dims(weight):
                alike.setdefault((weight.device_mesh.get_group(axis), weight.device), []).append(i)
    for (group, device), members in alike.items():
        where = collective_device(group, device)
        table = torch.tensor([sums[i] for i in members], dtype=torch.float64, device=where)
        dist.all_reduce(table, group=group)
        for i, row in zip(members, table.tolist(), strict=True):
            sums[i] = row
    return sums
