"""Which ranks share a step, and how they agree that it can go on."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from cans_client._errors import CansError
from cans_client._jobs import Deadline
from cans_client.torch._ranks import roll_call, spread
from cans_client.torch._ranks.spread import Spread

ProcessGroup = dist.ProcessGroup | bool | None
Team = tuple[dist.ProcessGroup, ...]  # The groups along some of a mesh's axes.

_DIFFERENT = (
    "the ranks have different gradients or parameters; pass the data-parallel group as "
    "process_group, or process_group=False if the ranks train apart"
)


class Ranks:
    """The teams that this rank is in. Without torch.distributed there are none."""

    def __init__(self, process_group: ProcessGroup, remote: bool) -> None:
        """`join` must follow for every weight, since another rank may have a gradient for it."""
        # Copies get one result from a server, because its bits may depend on what else it runs.
        self._share_copies = remote if process_group is None else process_group is not False
        self._process_group = process_group
        self._plain: Team | None = None
        self._teams: dict[Team, torch.device] = {}

    @staticmethod
    def world() -> object:
        """Return what changes when torch.distributed starts or ends."""
        return dist.group.WORLD if dist.is_available() else None

    @property
    def alone(self) -> bool:
        """Whether no other rank takes part."""
        return not self._teams

    def join(self, weight: Any, expert_axes: int) -> Team:  # noqa: ANN401 (a Tensor or a DTensor)
        """Return the team in which either all have a gradient for the weight, or none has."""
        if self.world() is None:
            return ()
        if not spread.is_distributed(weight):
            everyone = team = self._plain_team()
        else:
            mesh, dims = weight.device_mesh, spread.cut_dims(weight)
            if mesh.get_coordinate() is None or not (dims or self._share_copies):
                return ()
            groups = {a: mesh.get_group(a) for a in range(mesh.ndim) if mesh.size(a) > 1}
            everyone = tuple(groups.values())
            # A rank whose experts got no tokens has no gradient for them.
            team = tuple(g for a, g in groups.items() if dims.get(a, expert_axes) >= expert_axes)
        for each in filter(None, (everyone, team)):
            self._teams.setdefault(each, weight.device)
        return team

    def spread(self, name: str, weight: Tensor, expert_axes: int) -> Spread:
        """Raise CansError if the weight is spread in a way that cannot be undone."""
        if spread.is_distributed(weight):
            return spread.of_distributed(name, weight, expert_axes, self._share_copies)
        return spread.of_plain(weight, self._plain[0] if self._plain else None)

    @staticmethod
    def shard(name: str, weight: Tensor) -> Spread:
        """Return the spread of a weight that stays where it is."""
        if spread.is_distributed(weight):
            return spread.of_distributed(name, weight, weight.ndim, share_copies=False)
        return spread.of_plain(weight, None)

    def begin(
        self, failure: Exception | None, work: Mapping[Team, object], deadline: Deadline
    ) -> None:
        """Raise on every rank, if one has failed or a team's ranks have brought different work."""
        digests = {team: _digest(work.get(team)) for team in self._teams}
        if self._plain and self._process_group is None:
            roll_call.wait_for_all(digests[self._plain], deadline.remaining())
        self.agree(failure, digests)

    def agree(self, failure: Exception | None, digests: Mapping[Team, int] | None = None) -> None:
        """Raise on every rank, if one has failed. It takes one small collective for each group."""
        known = None if failure is None or self.alone else _portable(failure)
        again = []
        for team, device in self._teams.items():
            most = least = digests[team] if digests else 0
            for group in team:
                flags = [len(self._teams) > 1, most, -least]
                known, (several, most, least) = _pool(group, device, known, flags)
                least = -least
                again += [(group, device)] * several
            if most != least:
                known = known or CansError(_DIFFERENT)
        # What one team has found must reach the ranks of the teams that came before it.
        for group, device in dict.fromkeys(again):
            known, _ = _pool(group, device, known, [])
        if error := failure or known:
            raise error

    def _plain_team(self) -> Team:
        if self._plain is None:
            group = dist.group.WORLD if self._process_group in (None, True) else self._process_group
            if not self._share_copies:
                self._plain = ()
            elif isinstance(group, dist.ProcessGroup):
                self._plain = (group,) if group.size() > 1 else ()
            else:
                raise CansError("this rank is not a member of process_group")
        return self._plain


def _pool(
    group: dist.ProcessGroup, device: torch.device, known: CansError | None, numbers: Iterable[int]
) -> tuple[CansError | None, list[int]]:
    """Return a failure that any rank of the group knows, and the largest of each number."""
    device = spread.collective_device(group, device)
    flags = torch.tensor([known is not None, *numbers], dtype=torch.int64, device=device)
    dist.all_reduce(flags, dist.ReduceOp.MAX, group)
    failed, *largest = flags.tolist()
    if failed:
        errors: list[Any] = [None] * group.size()
        dist.all_gather_object(errors, known, group)
        known = next(error for error in errors if error is not None)
    return known, largest


def _digest(description: object) -> int:
    """Hash it as text, so that NaN equals itself."""
    return int.from_bytes(
        hashlib.blake2b(repr(description).encode(), digest_size=7).digest(), "big"
    )


def _portable(error: Exception) -> CansError:
    kind = type(error) if isinstance(error, CansError) else CansError
    return kind(f"on rank {dist.get_rank()}: {error}")
