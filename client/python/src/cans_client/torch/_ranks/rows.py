"""Small tensors with a value for each row of a matrix, which all of that matrix's ranks hold."""

from __future__ import annotations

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


def add_up(shares: Sequence[Tensor], routes: Sequence[Route]) -> None:
    """Replace each with its sum over the ranks that hold pieces of its matrices.

    Those that take the same way to their owners share one collective at each hop.
    """
    together: dict[tuple[int, int], tuple[dist.ProcessGroup, list[Tensor]]] = {}
    for share, route in zip(shares, routes, strict=True):
        for level, hop in enumerate(route.hops):
            if hop.dim is not None and route.bucket is not None:
                together.setdefault((route.bucket[0], level), (hop.group, []))[1].append(share)
    for group, members in map(together.__getitem__, sorted(together)):
        device = collective_device(group, members[0].device)
        flat = torch.cat([each.flatten() for each in members]).to(device)
        dist.all_reduce(flat, group=group)
        for each, total in zip(
            members, torch.split(flat, [m.numel() for m in members]), strict=True
        ):
            each.copy_(total.view(each.shape))
