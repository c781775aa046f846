"""When a call stops waiting, and how it paces its attempts."""

import math
import queue
import random
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from cans_client import _process
from cans_client._errors import CansError, DeadlineExceededError, UnavailableError
from cans_client._jobs import Deadline
from cans_client._proto import constants

_T = TypeVar("_T")

_GLANCE_SECONDS = 0.05  # The longest that a cancelled call goes on waiting.

# Not the module's shared generator: a retry must not change a seeded training run.
_jitter = random.SystemRandom()


@dataclass(eq=False)
class TryAgainError(Exception):
    """An attempt failed in a way that another may not."""

    error: CansError  # What the caller gets if there is no other.


def unavailable(server: str, cause: object) -> TryAgainError:
    """Return the failure of an attempt that found no server."""
    return TryAgainError(UnavailableError(f"{server} is unavailable: {cause}"))


class Patience:
    """Every wait in this folder is cut into short ones, with a look at this between them."""

    def __init__(self, server: str, deadline: Deadline, abandoned: Callable[[], str]) -> None:
        """`abandoned` returns why the call is no longer wanted, or else nothing."""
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

    def wait_for(self, answers: queue.SimpleQueue[BaseException | None], count: int = 1) -> None:
        """Return when so many pieces of work have succeeded, or raise the first error."""
        for _ in range(count):
            if error := self.get(answers):
                raise error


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
        self._patience.get(queue.SimpleQueue(), now + pause)
