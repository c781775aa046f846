"""Which ranks share a step, and how they agree that it can go on."""

import contextlib
import hashlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import numpy.typing as npt
import torch
import torch.distributed as dist
from torch import Tensor

from cans_client._errors import BadResultError, CansError
from cans_client._jobs import Deadline
from cans_client.torch._ranks import roll_call, spread
from cans_client.torch._ranks.spread import Spread

ProcessGroup = dist.ProcessGroup | bool | None
Team = tuple[dist.ProcessGroup, ...]  # The groups along some of a mesh's axes.
Claim = tuple[Team, object]  # What must be the same on all ranks of the team.

_MAILBOX_BYTES = 2048  # The longest error that reaches other ranks whole.
# These keep their type on other ranks, so that all take the same branch of the trainer's handler.
_KINDS: list[type[Exception]] = [CansError, MemoryError, torch.OutOfMemoryError]
_ERRORS = {kind.__name__: kind for kind in (*_KINDS, *CansError.__subclasses__())}
_DIFFERENT = (
    "the ranks have different gradients or parameters; pass the data-parallel group as "
    "process_group, or process_group=False if the ranks train apart"
)


class Ranks:
    """The teams that this rank is in. Without torch.distributed there are none."""

    def __init__(
        self, process_group: ProcessGroup, remote: bool, mailboxes: dict[torch.device, Tensor]
    ) -> None:
        """`join` must follow for every weight, since another rank may have a gradient for it.

        The ranks talk through a mailbox on each device. The caller keeps those from step to step,
        so that a rank which is out of memory can still say so.
        """
        self._mailboxes = mailboxes
        # Copies get one result from a server, because its bits may depend on what else it runs.
        self._share_copies = remote if process_group is None else process_group is not False
        self._process_group = process_group
        self._plain: Team | None = None
        self._teams: dict[Team, list[Tensor]] = {}  # With the mailbox for each group.

    def __bool__(self) -> bool:
        return bool(self._teams)

    def join(self, weight: Any, expert_axes: int) -> Team:  # noqa: ANN401 (a Tensor or a DTensor)
        """Return the team in which either all have a gradient for the weight, or none has."""
        if not (dist.is_available() and dist.is_initialized()):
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
            if each not in self._teams:
                self._teams[each] = [self._mailbox(group, weight.device) for group in each]
        return team

    def spread(self, name: str, weight: Tensor, expert_axes: int, stays: bool = False) -> Spread:
        """Raise CansError if the weight is spread in a way that cannot be undone."""
        shared = self._share_copies and not stays
        if spread.is_distributed(weight):
            return spread.of_distributed(name, weight, expert_axes, shared)
        return spread.of_plain(weight, self._plain[0] if shared and self._plain else None)

    @contextlib.contextmanager
    def together(self, first_by: Deadline | None = None) -> Iterator[list[Claim]]:
        """If the block raises on any rank, raise on all at its end.

        The block may add claims, and they must then be the same on all ranks of their team. The
        first block of a step has a deadline, by which ranks that may never come must have come.
        """
        claims: list[Claim] = []
        failure = None
        try:
            yield claims
        except BaseException as error:  # Raised below, once the others know not to wait for us.
            failure = error
        digests = {team: _digest([said for t, said in claims if t == team]) for team in self._teams}
        if first_by is not None and self._plain and self._process_group is None:
            roll_call.wait_for_all(digests[self._plain], first_by.remaining())
        told = self._agree(None if failure is None else _told(failure), digests)
        try:
            # The step is taken again after this one, so all must raise it, or none.
            if failure is not None and not isinstance(failure, BadResultError):
                raise failure
        finally:
            del failure  # Or else its traceback would keep the step's memory until a collection.
        if told is not None:
            kind, _, message = told.partition(" ")
            raise _ERRORS[kind](message)

    def _agree(self, known: str | None, digests: Mapping[Team, int]) -> str | None:
        """Return a failure that any rank knows. It takes one small collective for each group."""
        again = []
        for team, mailboxes in self._teams.items():
            most = least = digests[team]
            for group, mailbox in zip(team, mailboxes, strict=True):
                flags = [len(self._teams) > 1, most, -least]
                known, (several, most, least) = _pool(group, mailbox, known, flags)
                least = -least
                again += [(group, mailbox)] * several
            if most != least:
                known = known or f"CansError {_DIFFERENT}"
        # What one team has found must reach the ranks of the teams that came before it.
        for group, mailbox in dict(again).items():
            known, _ = _pool(group, mailbox, known, [])
        return known

    def _mailbox(self, group: dist.ProcessGroup, device: torch.device) -> Tensor:
        device = spread.collective_device(group, device)
        if device not in self._mailboxes:
            self._mailboxes[device] = torch.empty(_MAILBOX_BYTES, dtype=torch.uint8, device=device)
        return self._mailboxes[device]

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
    group: dist.ProcessGroup, mailbox: Tensor, known: str | None, numbers: Iterable[int]
) -> tuple[str | None, list[int]]:
    """Return the first failure that a rank of the group knows, and the largest of each number."""

    def largest(values: npt.NDArray[Any]) -> list[int]:
        given = torch.from_numpy(values)
        shared = mailbox[: given.nbytes].view(given.dtype).copy_(given)
        dist.all_reduce(shared, dist.ReduceOp.MAX, group)
        return shared.tolist()

    own = 0 if known is None else group.size() - group.rank()
    if known is not None and not known.startswith(BadResultError.__name__):
        own += group.size()  # It may be the cause of another rank's bad result.
    first, *pooled = largest(np.array([own, *numbers], np.int64))
    if first:
        text = known.encode(errors="replace") if known and own == first else b""
        padded = bytearray(text[:_MAILBOX_BYTES].ljust(_MAILBOX_BYTES, b"\0"))
        received = bytes(largest(np.frombuffer(padded, np.uint8)))
        known = received.rstrip(b"\0").decode(errors="ignore")
    return known, pooled


def _digest(description: object) -> int:
    """Hash it as text, so that NaN equals itself."""
    return int(hashlib.blake2b(repr(description).encode(), digest_size=7).hexdigest(), 16)


def _told(error: BaseException) -> str:
    """Return the name of the error that the other ranks are to raise, and its message."""
    kind = type(error).__name__
    if _ERRORS.get(kind) is type(error):
        return f"{kind} on rank {dist.get_rank()}: {error}"
    return f"CansError on rank {dist.get_rank()}: {kind}: {error}"
