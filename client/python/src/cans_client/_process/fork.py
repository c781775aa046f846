"""What a fork does to the package: nothing in the parent, and a fresh start in the child.

A child has copies of its parent's locks and sockets, but none of its other threads. So whatever
holds a lock, a thread or a socket lives in a `PerProcess`, and a child never touches its parent's.
"""

import contextlib
import functools
import os
import socket
import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from cans_client._process import linux

_T = TypeVar("_T")

_generation = 0
_sockets: weakref.WeakSet[socket.socket] = weakref.WeakSet()


def identity() -> tuple[int, int]:
    """Return a value that differs in a forked child, even if it has a dead ancestor's id."""
    return os.getpid(), _generation


class PerProcess(Generic[_T]):
    """A value that each process makes for itself, when it first needs it."""

    def __init__(self, make: Callable[[], _T]) -> None:
        """Threads that race may each call `make`, so it should start nothing."""
        self._make = make
        self._values: dict[tuple[int, int], _T] = {}

    def get(self) -> _T:
        if (key := identity()) not in self._values:
            self._values.setdefault(key, self._make())
        return self._values[key]


def cached_property(compute: Callable[[Any], _T]) -> "functools.cached_property[_T]":
    """Before Python 3.12, the usual one has a lock for all instances, which a child may inherit."""
    vars(made := functools.cached_property(compute))["lock"] = contextlib.nullcontext()
    return made


def is_a_fork() -> bool:
    """Return whether this process may be a copy of another, made before our import or after it.

    OpenMP's threads do not survive a fork, and a loop that waits for them hangs.
    """
    return _generation > 0 or _began_as_a_fork()


_began_as_a_fork = functools.cache(linux.may_have_begun_as_a_fork)


def close_in_children(endpoint: socket.socket) -> socket.socket:
    """Return the socket. A child's copy would keep its connection open after the parent's end."""
    _sockets.add(endpoint)
    return endpoint


def _in_child() -> None:
    global _generation  # noqa: PLW0603
    _generation += 1
    for endpoint in list(_sockets):
        with contextlib.suppress(OSError):
            endpoint.close()


os.register_at_fork(after_in_child=_in_child)
