"""One call's jobs on their way through the servers: which thread sends which, and when."""

from __future__ import annotations

import contextlib
import functools
import queue
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from cans_client import _process
from cans_client._errors import ResourceExhaustedError, UnavailableError
from cans_client._jobs import Deadline, Job
from cans_client._rpc.bundles import Bundles
from cans_client._rpc.patience import Patience

if TYPE_CHECKING:
    from cans_client._rpc.servers import Servers


class RemoteCall:
    """With one stream and no `start`, the caller's thread does it all. Else each has a thread."""

    def __init__(self, servers: Servers, jobs: Sequence[Job]) -> None:
        """Nothing is sent yet."""
        self._servers, self._jobs = servers, jobs
        self._cancelled = False
        self._background: _Threads | None = None
        self._threads: list[_Threads] = []
        for job in jobs:  # Copies from a device start here, on the caller's thread and stream.
            for array in (job.input, job.step, job.output):
                if array is not None:
                    array.fetch()

    def start(self) -> None:
        """Go to work in the background. Any error waits for `wait`."""
        with contextlib.suppress(ResourceExhaustedError):  # Then `wait` does it.
            self._background = self._spawn([functools.partial(self._run, Deadline(None))])

    def wait(self, deadline: Deadline) -> None:
        """Do what is left, started or not, or raise the first error that retrying does not cure."""
        try:
            if self._background is not None:
                with contextlib.suppress(UnavailableError):  # They may be back since it gave up.
                    self._background.wait(self._servers.patience(deadline))
            self._run(deadline)
        finally:
            self.cancel()
            for job in self._jobs:
                if job.report is not None:
                    job.output.store()

    def cancel(self) -> None:
        """Give up what is left. Nothing touches the jobs after that."""
        self._cancelled = True
        while self._threads:
            self._threads[0].join()
            del self._threads[0]

    def _run(self, deadline: Deadline) -> None:
        bundles = Bundles([job for job in self._jobs if not job.done])
        self._send(bundles.jobs, deadline)
        bundles.unbundle()
        self._send([job for job in self._jobs if not job.done], deadline)

    def _send(self, jobs: Sequence[Job], deadline: Deadline) -> None:
        ended = False
        patience = self._servers.patience(deadline, lambda: self._cancelled or ended)
        shares = self._servers.share_out(jobs, patience)
        if len(shares) == 1:
            self._servers.send(shares[0], patience)
        elif shares:
            threads = self._spawn(
                [functools.partial(self._servers.send, s, patience) for s in shares]
            )
            try:
                threads.wait(patience)
            finally:
                ended = True
                threads.join()

    def _spawn(self, work: list[Callable[[], None]]) -> _Threads:
        threads = _Threads()
        self._threads.append(threads)
        _process.uninterrupted(lambda: threads.start(work))
        return threads


class _Threads:
    def __init__(self) -> None:
        self._threads: list[threading.Thread] = []
        self._endings: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

    def start(self, work: list[Callable[[], None]]) -> None:
        for each in work:
            self._threads.append(_process.spawn(functools.partial(self._report, each)))

    def wait(self, patience: Patience) -> None:
        """Return when all have succeeded, or raise the first error."""
        for _ in self._threads:
            if error := patience.get(self._endings):
                raise error

    def join(self) -> None:
        for thread in self._threads:
            thread.join()

    def _report(self, work: Callable[[], None]) -> None:
        try:
            work()
        except BaseException as error:
            self._endings.put(error)
        else:
            self._endings.put(None)
