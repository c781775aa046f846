"""When a call stops waiting, and how it paces its attempts."""

from __future__ import annotations

import math
import queue
import random
import time
from collections.abc import Callable
from typing import TypeVar

from cans_client import _process
from cans_client._errors import (
    CansError,
    DeadlineExceededError,
    ResourceExhaustedError,
    UnavailableError,
)
from cans_client._jobs import Deadline
from cans_client._proto import constants

_T = TypeVar("_T")

_GLANCE_SECONDS = 0.05  # The longest that a cancelled call goes on waiting.

# Not the module's shared generator: a retry must not change a seeded training run.
_jitter = random.SystemRandom()


class TryAgainError(Exception):
    """An attempt failed in a way that another may not."""

    def __init__(self, error: CansError) -> None:
        """Take what the caller gets if there is no other attempt."""
        super().__init__(error)
        self.error = error


def unavailable(server: str, cause: object) -> TryAgainError:
    """Return the failure of an attempt that found no server."""
    return TryAgainError(UnavailableError(f"{server} is unavailable: {cause}"))


class Patience:
    """Every wait in this folder is cut into short ones, with a look at this between them."""

    def __init__(
        self, server: str, deadline: Deadline, abandoned: Callable[[], str | None]
    ) -> None:
        """`abandoned` returns why the call is no longer wanted, if it is not."""
        self.server, self.deadline, self._abandoned = server, deadline, abandoned
        self._process = _process.identity()

    def glance(self) -> float:
        """Return how long to wait before asking again, or raise if the call is over."""
        if reason := self._abandoned():
            raise CansError(reason)
        if self._process != _process.identity():
            raise CansError("the call belongs to the process that this one was forked from")
        left = self.deadline.at - time.monotonic()
        if left <= 0:
            raise DeadlineExceededError(f"{self.server} did not answer in time")
        return min(left, _GLANCE_SECONDS)

    def get(self, answers: queue.SimpleQueue[_T], until: float = math.inf) -> _T | None:
        """Return the next answer, or None once the clock reads `until`."""
        while (left := until - time.monotonic()) > 0:
            try:
                return answers.get(timeout=min(left, self.glance()))
            except queue.Empty:
                pass
        return None

    def sleep(self, seconds: float) -> None:
        """Wait that long."""
        self.get(queue.SimpleQueue(), time.monotonic() + seconds)


class Backoff:
    """Paces one call's attempts, within its deadline and its retry period."""

    def __init__(self, patience: Patience, retry_for: float) -> None:
        """The retry period starts at the first failure."""
        self._patience, self._retry_for = patience, retry_for
        self.reset()

    def reset(self) -> None:
        """Start the retry period afresh, because the call has made progress."""
        self._give_up = self._patience.deadline.at
        self._pause = constants.FIRST_PAUSE_MS / 1000

    def wait_or_raise(self, error: CansError) -> None:
        """Sleep until the next attempt, or raise the last one's error if there is to be none."""
        now = time.monotonic()
        self._give_up = min(self._give_up, now + self._retry_for)
        pause = self._pause * _jitter.uniform(0.5, 1)
        if now + pause >= self._give_up:
            raise error from None
        self._pause = min(2 * self._pause, constants.LONGEST_PAUSE_MS / 1000)
        self._patience.sleep(pause)


def in_background(
    work: Callable[[], _T], answers: queue.SimpleQueue[tuple[_T] | Exception]
) -> None:
    """Start work that may block. Its result or its error is put in the queue."""

    def answer() -> None:
        try:
            answers.put((work(),))
        except Exception as error:
            answers.put(error)

    try:
        _process.spawn(answer)
    except ResourceExhaustedError:  # As in an exit handler, on some versions of Python.
        answer()


def wait_for(work: Callable[[], _T], patience: Patience) -> _T:
    """Do work that may block, but wait for it no longer than the call lasts."""
    answers: queue.SimpleQueue[tuple[_T] | Exception] = queue.SimpleQueue()
    in_background(work, answers)
    answer = patience.get(answers)
    assert answer is not None
    if isinstance(answer, Exception):
        raise answer
    return answer[0]
