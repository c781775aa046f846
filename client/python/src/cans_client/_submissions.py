"""Runs the calls that return futures, in an order that holds up under overload."""

from __future__ import annotations

import collections
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from cans_client._deadline import Deadline
from cans_client._errors import DeadlineExceededError

_MOST_RUNNING = 32
_LEAST_RUNNING = 2


@dataclass
class _Call:
    run: Callable[[float | None], Any]  # Takes the seconds that are left.
    name: str
    deadline: Deadline
    late_at: float  # When half of its time has gone.
    future: Future[Any] = field(default_factory=Future)


class Submissions:
    """Oldest first, until the oldest has spent half of its time waiting, and then newest first.

    Otherwise every call would leave just before its deadline, and miss it. For the same reason
    fewer run at once while they are slow to come back.
    """

    def __init__(self) -> None:
        """Threads start as they are needed."""
        self._pool = ThreadPoolExecutor(_MOST_RUNNING, "cans")
        self._lock = threading.Lock()
        self._waiting: collections.deque[_Call] = collections.deque()
        self._running = 0
        self._limit = float(_MOST_RUNNING)

    def submit(
        self, run: Callable[[float | None], Any], name: str, timeout: float | None
    ) -> Future[Any]:
        """Time spent waiting here counts against the timeout."""
        half = math.inf if timeout is None else timeout / 2
        call = _Call(run, name, Deadline(timeout), time.monotonic() + half)
        with self._lock:
            self._waiting.append(call)
            if self._running + 1 <= self._limit:
                self._pool.submit(self._work)
                self._running += 1
        return call.future

    def shutdown(self) -> None:
        """Wait for all the calls."""
        self._pool.shutdown()

    def _work(self) -> None:
        while call := self._take():
            if not call.future.set_running_or_notify_cancel():
                continue
            left = call.deadline.remaining()
            if left == 0:
                prefix = f"{call.name}: " if call.name else ""
                call.future.set_exception(
                    DeadlineExceededError(f"{prefix}the timeout passed before it was sent")
                )
                continue
            start = time.monotonic()
            try:
                call.future.set_result(call.run(left))
            except BaseException as error:
                call.future.set_exception(error)
            slow = (
                left is not None
                and time.monotonic() - start > min(left, call.deadline.at - call.late_at) / 2
            )
            with self._lock:
                limit = self._limit * 0.8 if slow else self._limit + 1 / self._limit
                self._limit = min(max(limit, _LEAST_RUNNING), _MOST_RUNNING)

    def _take(self) -> _Call | None:
        """Return None when this thread is to stop."""
        with self._lock:
            if not self._waiting or self._running > self._limit:
                self._running -= 1
                return None
            oldest, now = self._waiting[0], time.monotonic()
            behind = oldest.late_at < now < oldest.deadline.at
            return self._waiting.pop() if behind else self._waiting.popleft()
