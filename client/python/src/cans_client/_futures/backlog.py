"""Decides which submitted jobs go next. It holds no thread, lock or clock."""

import collections
import heapq
import itertools
import math
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from cans_client._jobs import Job

_MOST_CALLS = 32
_LEAST_CALLS = 2
_MOST_SHARED_CALLS = 3
_GATHERING_SECONDS = 0.01  # That small jobs wait for company, while a call of others is under way.
_SMALL_BYTES = 1 << 17
_SHARED_BYTES = 1 << 21
_SHARED_JOBS = 128


@dataclass(eq=False, slots=True)
class Submission:
    """A job, with the future of its result."""

    job: Job
    timeout: float
    expiry: float
    arrival: float = -math.inf
    future: Future[Any] = field(default_factory=Future)

    @property
    def small(self) -> bool:
        """Whether it shares a call with others."""
        return self.job.input.size <= _SMALL_BYTES

    @property
    def due(self) -> float:
        """When a small one has waited long enough for company."""
        return self.arrival + min(_GATHERING_SECONDS, self.timeout / 8)


class Backlog:
    """Oldest first, until the oldest has spent half of its time waiting, and then newest first.

    Otherwise every job would leave just before its deadline, and miss it. For the same reason
    fewer calls run at once while they are slow to come back.
    """

    def __init__(self) -> None:
        self._waiting: collections.OrderedDict[Submission, None] = collections.OrderedDict()
        self._expiries: list[tuple[float, int, Submission]] = []  # A heap. Some have left.
        self._order = itertools.count()
        self._calls, self._shared_calls, self._limit = 0, 0, float(_MOST_CALLS)

    def add(self, submission: Submission, first: bool = False) -> None:
        """Put it at the back, or else at the front."""
        self._waiting[submission] = None
        self._waiting.move_to_end(submission, last=not first)
        if submission.expiry < math.inf:
            heapq.heappush(self._expiries, (submission.expiry, next(self._order), submission))

    def take(self, now: float) -> list[Submission]:
        """Return the jobs of the next call, if one may begin. `finish` must follow."""
        if self._next_call() > now:
            return []
        oldest = next(iter(self._waiting))
        behind = oldest.expiry - oldest.timeout / 2 < now < oldest.expiry
        line = reversed(self._waiting) if behind else iter(self._waiting)
        taken = [next(line)]
        if taken[0].small:
            self._shared_calls += 1
            size = 0
            for other in itertools.islice(line, _SHARED_JOBS - 1):
                size += other.job.input.size
                if not other.small or other.timeout != taken[0].timeout or size > _SHARED_BYTES:
                    break
                taken.append(other)
        for each in taken:
            del self._waiting[each]
        self._calls += 1
        return taken

    def next_look(self, now: float) -> float:
        """Return when `take` or `expire` may next have work. While small jobs wait, soon."""
        soon = now + _GATHERING_SECONDS if self._shared_calls and self._waiting else math.inf
        return min(self._next_expiry(), self._next_call(), soon)

    def may_gather(self, submission: Submission, next_look: float | None) -> bool:
        """Return whether a job need not be added until then. This needs no lock."""
        if next_look is None or not (submission.small and self._shared_calls):
            return False
        return next_look <= submission.due

    def _next_call(self) -> float:
        if not self._waiting or self._calls + 1 > self._limit:
            return math.inf
        oldest = next(iter(self._waiting))
        if not (oldest.small and self._shared_calls):
            return -math.inf
        if self._shared_calls >= _MOST_SHARED_CALLS:
            return math.inf
        full = len(self._waiting) >= _SHARED_JOBS
        return -math.inf if full else oldest.due

    def finish(self, first: Submission, began: float, now: float) -> None:
        """Record the end of the call that began with this one."""
        self._calls -= 1
        self._shared_calls -= first.small
        slow = now - began > min(first.expiry - began, first.timeout / 2) / 2
        limit = self._limit * 0.8 if slow else self._limit + 1 / self._limit
        self._limit = min(max(limit, _LEAST_CALLS), _MOST_CALLS)

    def expire(self, now: float) -> list[Submission]:
        expired = []
        while self._next_expiry() <= now:
            expired.append(heapq.heappop(self._expiries)[2])
            del self._waiting[expired[-1]]
        return expired

    def _next_expiry(self) -> float:
        while self._expiries and self._expiries[0][2] not in self._waiting:
            heapq.heappop(self._expiries)
        return self._expiries[0][0] if self._expiries else math.inf
