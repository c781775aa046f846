"""Shares one step's tensors out among the ranks of a process group."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from cans_client._errors import CansError

# Maps each whole tensor, by its index, to a result of the same shape and type.
Transform = Callable[[dict[int, Tensor]], dict[int, Tensor]]

_SAMPLED_VALUES = 16


def is_sharded(tensor: Tensor) -> bool:
    """Return whether it is a DTensor."""
    return hasattr(tensor, "placements")


def transform_once(
    tensors: Sequence[Tensor], transform: Transform, process_group: dist.ProcessGroup | bool
) -> list[Tensor]:
    """Have one rank transform each tensor, and give every rank the results, sharded as before.

    If any rank fails, all raise. `process_group` is True for the default group, if there is one,
    and False for each rank to transform everything.
    """
    if process_group is False or not (dist.is_available() and dist.is_initialized()):
        results = transform({i: _whole(tensor) for i, tensor in enumerate(tensors)})
        return [_shard_like(results[i], tensor) for i, tensor in enumerate(tensors)]

    group = None if process_group is True else process_group
    fingerprints = _from_every_rank([_fingerprint(tensor) for tensor in tensors], group)
    if any(each != fingerprints[0] for each in fingerprints):
        raise CansError(
            "the ranks have different gradients or parameters; pass the data-parallel group as "
            "process_group, or process_group=False if the ranks train apart"
        )
    rank = dist.get_rank(group)
    owners = _assign(tensors, len(fingerprints))
    # Every rank takes part in each gather, but keeps only its own.
    mine = {i: whole for i, whole in enumerate(map(_whole, tensors)) if owners[i] == rank}
    results, failure = {}, None
    try:
        results = transform(mine)
    except Exception as error:  # Raised below, once the other ranks know not to wait for us.
        failure = error
    shared = None if failure is None else _portable(failure)
    for each in (failure, *_from_every_rank(shared, group)):
        if each is not None:
            raise each

    outputs = []
    for i, tensor in enumerate(tensors):
        if owners[i] == rank:
            whole = results.pop(i).contiguous()
        else:
            whole = torch.empty(tensor.shape, dtype=tensor.dtype, device=tensor.device)
        dist.broadcast(whole, group=group, group_src=owners[i])
        outputs.append(_shard_like(whole, tensor))
    return outputs


def _portable(error: Exception) -> CansError:
    kind = type(error) if isinstance(error, CansError) else CansError
    return kind(f"on rank {dist.get_rank()}: {error}")


def _from_every_rank(value: object, group: dist.ProcessGroup | None) -> list[Any]:
    values: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(values, value, group)
    return values


def _fingerprint(tensor: Tensor) -> str:
    """Describe what must be equal on every rank. As text, so that NaN equals itself."""
    if is_sharded(tensor):
        return str(tensor.shape)
    stride = tensor.numel() // _SAMPLED_VALUES + 1
    return f"{tensor.shape} {tensor.reshape(-1)[::stride].tolist()}"


def _assign(tensors: Sequence[Tensor], ranks: int) -> list[int]:
    """Give the costliest remaining tensor to the least loaded rank."""
    costs = [t.numel() * min(t.shape[0], t.numel() // max(1, t.shape[0])) for t in tensors]
    loads, owners = [0] * ranks, [0] * len(tensors)
    for i in sorted(range(len(tensors)), key=lambda i: -costs[i]):
        owners[i] = loads.index(min(loads))
        loads[owners[i]] += costs[i]
    return owners


def _whole(tensor: Any) -> Tensor:  # noqa: ANN401 (a Tensor or a DTensor)
    whole: Tensor = tensor.full_tensor() if is_sharded(tensor) else tensor
    return whole


def _shard_like(whole: Tensor, model: Any) -> Tensor:  # noqa: ANN401 (a Tensor or a DTensor)
    if not is_sharded(model):
        return whole
    from torch.distributed.tensor import distribute_tensor  # noqa: PLC0415 (slow to import)

    return distribute_tensor(whole, model.device_mesh, model.placements, src_data_rank=None)
