"""Small tensors with a value for each row of a matrix, which all of that matrix's ranks hold."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from cans_client.torch._ranks.owners import Route
from cans_client.torch._ranks.spread import collective_device, is_distributed, local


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
            together.setdefault(
                (-1 if route.bucket is None else route.bucket[0], device), []
            ).append(i)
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
