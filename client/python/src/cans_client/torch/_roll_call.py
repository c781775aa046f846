"""Waits for every rank, with a timeout, where the user has not promised that all will come.

It goes through the job's key-value store. A collective that timed out would stay pending, and be
paired with whatever the missing rank does next.
"""

from __future__ import annotations

import contextlib
import datetime
import weakref
from typing import Any

import torch.distributed as dist

from cans_client._errors import DeadlineExceededError

_DEFAULT_SECONDS = 60

_calls_made: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


def wait_for_all(timeout: float | None) -> None:
    """Return on every rank, or raise on every rank that comes."""
    seconds = _DEFAULT_SECONDS if timeout is None else timeout
    world = dist.group.WORLD
    number = _calls_made[world] = _calls_made.get(world, 0) + 1
    store: Any = dist.distributed_c10d._get_default_store()
    count, verdict = _keys(number)
    last = store.add(count, 1) == dist.get_world_size()
    if last:
        for key in _keys(number - 1):
            store.delete_key(key)
    else:
        with contextlib.suppress(RuntimeError):  # A timeout, which the verdict below shows.
            store.wait([verdict], datetime.timedelta(seconds=max(seconds, 0.001)))
    # The first to write decides: the last rank to arrive, or one that has waited too long.
    if store.compare_set(verdict, "", "all" if last else "late") != b"all":
        raise DeadlineExceededError(
            f"not every rank called step() within {seconds:.3g} s. With a server, the ranks "
            "share each matrix; pass process_group=False if they train apart, or else a group "
            "of those that step"
        )


def _keys(number: int) -> tuple[str, str]:
    return f"cans/{number}/count", f"cans/{number}/verdict"
