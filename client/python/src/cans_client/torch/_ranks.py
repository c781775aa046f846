"""Which ranks share a step, and how they agree that it can go on."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from cans_client._deadline import Deadline
from cans_client._errors import CansError
from cans_client.torch import _layout, _roll_call, _spread
from cans_client.torch._spread import Spread

ProcessGroup = dist.ProcessGroup | bool | None

_SAMPLED_VALUES = 16


class Ranks:
    """Made anew for each step. Without torch.distributed, all of it does nothing."""

    def __init__(
        self, weights: Iterable[Tensor], process_group: ProcessGroup, remote: bool
    ) -> None:
        """Take all the weights, since another rank may have a gradient that this one lacks."""
        # Copies get one result from a server, because its bits may depend on what else it runs.
        self._share_copies = remote if process_group is None else process_group is not False
        self._plain_group: dist.ProcessGroup | None = None
        self._must_call_roll = False
        # The groups that span each mesh, and the device for their collectives. None: plain tensors.
        self._teams: dict[Any, tuple[list[dist.ProcessGroup], torch.device]] = {}
        if not (dist.is_available() and dist.is_initialized()):
            return
        for weight in weights:
            if (mesh := _mesh(weight)) in self._teams:
                continue
            if mesh is not None and mesh.get_coordinate() is not None:
                if self._share_copies or _is_sharded(weight):
                    groups = [group for group in mesh.get_all_groups() if group.size() > 1]
                    self._teams[mesh] = groups, weight.device
            elif mesh is None and self._share_copies:
                group = process_group if process_group not in (None, True) else dist.group.WORLD
                if not isinstance(group, dist.ProcessGroup):
                    raise CansError("this rank is not a member of process_group")
                if group.size() > 1:
                    self._plain_group, self._must_call_roll = group, process_group is None
                    self._teams[None] = [group], weight.device

    def spread(self, name: str, weight: Tensor, group: dict[str, Any]) -> Spread:
        """Raise CansError if the weight is spread in a way that cannot be undone."""
        if not _spread.is_distributed(weight):
            return _spread.of_plain(weight, self._plain_group)
        stack_axes = _layout.stack_axes(weight.ndim, group)
        return _spread.of_distributed(name, weight, stack_axes, self._share_copies)

    def begin(
        self,
        tensors: Sequence[tuple[int, Tensor, Tensor]],
        failure: Exception | None,
        deadline: Deadline,
    ) -> None:
        """Raise on every rank, if one has failed or they have not brought the same work.

        Each of `tensors` is a weight's place in the optimizer, the weight, and this rank's input.
        """
        if self._must_call_roll:
            _roll_call.wait_for_all(deadline.remaining())
        prints: dict[Any, list[object]] = {mesh: [] for mesh in self._teams}
        for place, weight, shard in tensors if prints else ():
            if (mesh := _mesh(weight)) in prints:
                values = _sample(shard) if mesh is None else ()
                prints[mesh].append((place, tuple(weight.shape), str(shard.dtype), values))
        self.agree(failure, {mesh: _digest(each) for mesh, each in prints.items()})

    def agree(self, failure: Exception | None, digests: dict[Any, int] | None = None) -> None:
        """Raise on every rank, if one has failed. It takes one small collective for each group."""
        known = None if failure is None or not self._teams else _portable(failure)
        differ = False
        for mesh, (groups, device) in self._teams.items():
            digest = 0 if digests is None else digests[mesh]
            most, least = digest, digest
            for group in groups:
                flags = torch.tensor(
                    [known is not None, most, -least], dtype=torch.int64, device=device
                )
                dist.all_reduce(flags, dist.ReduceOp.MAX, group)
                failed, most, least = flags[0].item(), int(flags[1]), -int(flags[2])
                if failed:
                    errors: list[Any] = [None] * group.size()
                    dist.all_gather_object(errors, known, group)
                    known = next(error for error in errors if error is not None)
            differ |= most != least
        if error := failure or known:
            raise error
        if differ:
            raise CansError(
                "the ranks have different gradients or parameters; pass the data-parallel group as "
                "process_group, or process_group=False if the ranks train apart"
            )


def _mesh(weight: Tensor) -> Any:  # noqa: ANN401 (DeviceMesh is slow to import)
    return getattr(weight, "device_mesh", None)


def _is_sharded(weight: Any) -> bool:  # noqa: ANN401 (a DTensor)
    return not all(placement.is_replicate() for placement in weight.placements)


def _sample(tensor: Tensor) -> list[float]:
    return tensor.reshape(-1)[:: tensor.numel() // _SAMPLED_VALUES + 1].tolist()


def _digest(description: object) -> int:
    """Hash it as text, so that NaN equals itself."""
    return int.from_bytes(
        hashlib.blake2b(repr(description).encode(), digest_size=7).digest(), "big"
    )


def _portable(error: Exception) -> CansError:
    kind = type(error) if isinstance(error, CansError) else CansError
    return kind(f"on rank {dist.get_rank()}: {error}")
