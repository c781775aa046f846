"""Waits for every rank, with a timeout, where the user has not promised that all will come.

It goes through the job's key-value store. A collective that timed out would stay pending, and be
paired with whatever the missing rank does next.

The ranks meet in numbered rounds. A rank that finds its round closed without it either came late
for that step, and has the same gradients as those who gave up, or skipped it, and has others. In
the first case its step fails too. In the second it goes on to the round that is open.
"""

import contextlib
import datetime
import weakref
from dataclasses import dataclass
from typing import Any

import torch.distributed as dist

from cans_client._errors import DeadlineExceededError

_DEFAULT_SECONDS = 60
_ALL_CAME = "all"


@dataclass
class _Progress:
    round: int = 0  # The next that this rank has not seen closed.
    cleaned: int = 0  # The keys of the rounds before it are gone.
    came_late: bool = False  # Not twice in a row, or gradients that never change would trap it.


_progress: weakref.WeakKeyDictionary[Any, _Progress] = weakref.WeakKeyDictionary()


def wait_for_all(work: int, timeout: float | None) -> None:
    """Return on every rank, or raise on every rank that comes. `work` identifies the gradients."""
    seconds = _DEFAULT_SECONDS if timeout is None else timeout
    progress = _progress.setdefault(dist.group.WORLD, _Progress())
    store: Any = dist.distributed_c10d._get_default_store()
    gave_up = str(work)
    while True:
        number, progress.round = progress.round, progress.round + 1
        count, key = _keys(number)
        last = store.add(count, 1) == dist.get_world_size()
        closed_before = store.check([key])
        if not last:
            with contextlib.suppress(RuntimeError):  # A timeout, which the verdict below shows.
                store.wait([key], datetime.timedelta(seconds=max(seconds, 0.001)))
        # The first to write decides: the last rank to arrive, or one that has waited too long.
        verdict = store.compare_set(key, "", _ALL_CAME if last else gave_up).decode()
        if verdict == _ALL_CAME:
            for old in range(progress.cleaned, number) if last else ():
                for each in _keys(old):
                    store.delete_key(each)
            progress.cleaned, progress.came_late = number, False
            return
        if not closed_before or (verdict == gave_up and not progress.came_late):
            progress.came_late = closed_before
            raise DeadlineExceededError(
                f"not every rank called step() within {seconds:.3g} s. With a server, the ranks "
                "share each matrix; pass process_group=False if they train apart, or else a group "
                "of those that step"
            )


def _keys(number: int) -> tuple[str, str]:
    return f"cans/{number}/count", f"cans/{number}/verdict"
