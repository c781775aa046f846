"""The threads that carry out a client's futures."""

import collections
import contextlib
import functools
import math
import os
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import Future, InvalidStateError
from typing import Any

from cans_client import _process
from cans_client._errors import CansError, DeadlineExceededError, ResourceExhaustedError, named
from cans_client._futures.backlog import Backlog, Submission
from cans_client._jobs import Deadline, Job

Run = Callable[[Sequence[Job], Deadline], None]


class Submissions:
    """Thread-safe, but valid only in its own process. Threads start and end as they are needed."""

    def __init__(self, run: Run, result: Callable[[Job], Any]) -> None:
        """`result` returns the value of a finished job's future, or raises its error."""
        self._run, self._result = run, result
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._inbox: collections.deque[Submission] = collections.deque()  # Needs no lock.
        self._backlog = Backlog()
        self._unsettled: set[Submission] = set()
        self._watched_until: float | None = None  # Set while a thread looks after the deadlines.
        self._settling: set[Submission] = set()  # Those of them whose callbacks may be running.
        self._threads: set[threading.Thread] = set()
        self._closed = False
        _everyone.add(self)

    def submit(self, job: Job, deadline: Deadline) -> Future[Any]:
        """Time spent waiting here counts against the deadline."""
        if self._closed:
            raise CansError("the client was closed, or the program is ending")
        submission = Submission(job, deadline.timeout, deadline.at, time.monotonic())
        self._inbox.append(submission)
        # Looked at after the append, so that a thread which was about to stop is not counted on.
        if not self._backlog.may_gather(submission, self._watched_until):
            _process.uninterrupted(self._dispatch)
        return submission.future

    def close(self) -> None:
        """Take no more, and wait for the others."""
        self._closed = True
        _process.uninterrupted(self._dispatch)
        with self._lock:
            in_a_callback = threading.current_thread() in self._threads
            while self._unsettled - self._settling:
                self._changed.wait()
            threads = () if in_a_callback else list(self._threads)
            self._changed.notify_all()
        for thread in threads:  # One that frees a tensor while Python shuts down aborts it.
            thread.join()

    def disown(self) -> None:
        """In a forked child, fail its copies of the futures, which nothing there would finish."""
        for each in (*self._inbox, *self._unsettled):
            if each.future._state not in ("FINISHED", "CANCELLED", "CANCELLED_AND_NOTIFIED"):
                # Its lock may be held, and its callbacks are not ours.
                Future.__init__(each.future)
                each.future.set_exception(CansError("the future belongs to the parent process"))

    def _dispatch(self) -> None:
        with self._lock:
            self._empty_inbox()
            while taken := self._backlog.take(now := time.monotonic()):
                try:
                    self._spawn(functools.partial(self._work, taken))
                except ResourceExhaustedError as error:
                    self._backlog.finish(taken[0], now, now)
                    self._settle(dict.fromkeys(taken, error))
            due = self._backlog.next_look(time.monotonic())
            if self._watched_until is None and due < math.inf:
                with contextlib.suppress(ResourceExhaustedError):  # A call's end then sees to them.
                    self._spawn(self._watch)
                    self._watched_until = due
            elif due < (self._watched_until or 0):
                self._changed.notify_all()

    def _spawn(self, work: Callable[[], None]) -> None:
        self._threads = {each for each in self._threads if each.is_alive()}
        self._threads.add(_process.spawn(work))

    def _empty_inbox(self) -> None:
        while self._inbox:
            self._unsettled.add(self._inbox[0])
            self._backlog.add(self._inbox.popleft())

    def _work(self, taken: list[Submission]) -> None:
        while taken:
            began = time.monotonic()
            wanted = [each for each in taken if _begin(each.future)]
            outcomes = self._call(wanted)
            with self._lock:
                self._backlog.finish(taken[0], began, time.monotonic())
                for each in reversed(wanted):
                    if each not in outcomes:
                        self._backlog.add(each, first=True)
            self._settle({**dict.fromkeys(set(taken).difference(wanted)), **outcomes})
            with self._lock:
                self._empty_inbox()
                taken = self._backlog.take(time.monotonic())
                self._dispatch()

    def _call(self, wanted: list[Submission]) -> dict[Submission, Any]:
        """Return a result or an error for each, except those stopped by another's deadline."""
        first_expiry = min((each.expiry for each in wanted), default=math.inf)
        failure: BaseException | None = None
        try:
            self._run([each.job for each in wanted], Deadline(first_expiry - time.monotonic()))
        except BaseException as error:
            failure = error
        outcomes: dict[Submission, Any] = {}
        for each in wanted:
            job = each.job
            problem = job.error if job.done else failure
            has_time = each.expiry > max(first_expiry, time.monotonic())
            if isinstance(problem, DeadlineExceededError) and has_time:
                job.done, job.error = False, None
                continue
            try:
                outcomes[each] = problem or self._result(job)
            except BaseException as error:
                outcomes[each] = error
        return outcomes

    def _watch(self) -> None:
        """Start the calls that are due, and fail the jobs that still wait at their deadlines."""
        while True:
            with self._lock:
                while not (expired := self._backlog.expire(time.monotonic())):
                    self._dispatch()
                    self._watched_until = self._backlog.next_look(time.monotonic())
                    if self._watched_until == math.inf:
                        self._watched_until = None
                        self._dispatch()  # For one that was submitted just now.
                        return
                    self._changed.wait(self._watched_until - time.monotonic())
            late = DeadlineExceededError("the timeout passed before it was sent")
            self._settle({each: named(each.job.name, late) for each in expired})

    def _settle(self, outcomes: dict[Submission, Any]) -> None:
        """The outcome of one that was cancelled is dropped. Callbacks run here."""
        with self._lock:
            self._settling.update(outcomes)
            if self._closed:
                self._changed.notify_all()
        for each, outcome in outcomes.items():
            if outcome is not None and _begin(each.future):
                with contextlib.suppress(InvalidStateError):
                    failed = isinstance(outcome, BaseException)
                    (each.future.set_exception if failed else each.future.set_result)(outcome)
        with self._lock:
            self._unsettled.difference_update(outcomes)
            self._settling.difference_update(outcomes)
            if not self._unsettled:
                self._changed.notify_all()


def _begin(future: Future[Any]) -> bool:
    """Return whether it is still wanted. From then on it cannot be cancelled."""
    return future.running() or future.set_running_or_notify_cancel()


def _finish_all() -> None:
    for each in list(_everyone):
        each.close()


def _disown_all() -> None:
    for each in list(_everyone):
        each.disown()
    _everyone.clear()


_everyone: weakref.WeakSet[Submissions] = weakref.WeakSet()
_process.before_exit(_finish_all)
os.register_at_fork(after_in_child=_disown_all)
