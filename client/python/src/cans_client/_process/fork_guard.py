"""Makes a fork wait while another thread is in a library that has global locks, such as OpenSSL.

The child would have a copy of the lock, and no thread to release it. A library may take one again
as a thread ends, to free what it kept for that thread. Python has let go of the thread by then, so
a fork also waits until the system has.
"""

import collections
import contextlib
import os
import threading
import time
import weakref
from contextlib import AbstractContextManager

from cans_client._process import linux
from cans_client._process.fork import PerProcess

_PATIENCE_SECONDS = 5  # A name server that is down must not hold up a fork for longer.
_POLL_SECONDS = 1e-4


class _Visitor:
    """Lives as long as its thread. Each has its own lock, so that none waits for another."""

    def __init__(self) -> None:
        self.lock = threading.RLock()


class _Guard:
    def __init__(self) -> None:
        self._door = threading.RLock()  # No thread comes or goes while a fork holds it.
        self._locks: dict[threading.RLock, int] = {}  # With the native id of each one's thread.
        self._ending: collections.deque[tuple[float, int]] = collections.deque()
        self._own = threading.local()

    def own_lock(self) -> threading.RLock:
        visitor: _Visitor | None = getattr(self._own, "visitor", None)
        if visitor is None:
            visitor, thread = _Visitor(), threading.get_native_id()
            weakref.finalize(visitor, self._leave, visitor.lock, thread).atexit = False
            with self._door:
                self._locks[visitor.lock] = thread
            self._own.visitor = visitor
        return visitor.lock

    def close(self) -> None:
        until = time.monotonic() + _PATIENCE_SECONDS
        self._door.acquire(timeout=_PATIENCE_SECONDS)
        for lock in self._others():
            lock.acquire(timeout=max(0, until - time.monotonic()))
        for expiry, thread in self._ending.copy():
            while time.monotonic() < min(until, expiry) and linux.thread_exists(thread):
                time.sleep(_POLL_SECONDS)

    def open(self) -> None:
        for lock in (*self._others(), self._door):
            with contextlib.suppress(RuntimeError):  # `close` ran out of patience.
                lock.release()

    def _others(self) -> list[threading.RLock]:
        me = threading.get_native_id()
        return [lock for lock, thread in self._locks.copy().items() if thread != me]

    def _leave(self, lock: threading.RLock, thread: int) -> None:
        if thread != threading.get_native_id():
            return  # A child is discarding its parent's threads.
        with self._door:
            self._locks.pop(lock, None)
            now = time.monotonic()
            self._ending.append((now + _PATIENCE_SECONDS, thread))
            while self._ending[0][0] < now:
                self._ending.popleft()


_guard = PerProcess(_Guard)


def no_fork() -> AbstractContextManager[bool]:
    """Make other threads' forks wait, while this one is in such a library."""
    return _guard.get().own_lock()


os.register_at_fork(before=lambda: _guard.get().close())
os.register_at_fork(after_in_parent=lambda: _guard.get().open())
