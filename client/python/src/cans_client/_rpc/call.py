"""One call's jobs on their way through the servers: which thread sends which, and when."""

from __future__ import annotations

import contextlib
import functools
import itertools
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING

from cans_client import _process
from cans_client._errors import ResourceExhaustedError, UnavailableError
from cans_client._jobs import Deadline, Job
from cans_client._rpc import background, bundles

if TYPE_CHECKING:
    from cans_client._rpc.servers import Servers


class RemoteCall:
    """With one stream and no `start`, the caller's thread does it all. Else each has a thread."""

    def __init__(self, servers: Servers, jobs: Sequence[Job]) -> None:
        self._servers, self._jobs = servers, jobs
        self._cancelled = False
        self._background: background.Answers | None = None
        self._started: list[threading.Thread] = []  # By `start`,
        self._streams: list[threading.Thread] = []  # and for the streams.
        for job in jobs:  # Copies from a device start here, on the caller's thread and stream.
            for array in (job.input, job.step, job.output):
                if array is not None:
                    array.fetch()

    def start(self) -> None:
        """Go to work in the background. Any error waits for `wait`."""
        with contextlib.suppress(ResourceExhaustedError):  # Then `wait` does it.
            self._background = _spawn([functools.partial(self._run, Deadline(None))], self._started)

    def wait(self, deadline: Deadline) -> None:
        """Do what is left, started or not, or raise the first error that retrying does not cure."""
        try:
            if self._background is not None:
                with contextlib.suppress(UnavailableError):  # They may be back since it gave up.
                    self._servers.patience(deadline).wait_for(self._background)
            self._run(deadline)
        finally:
            self.cancel()
            for job in self._jobs:
                if job.report is not None:
                    job.output.store()

    def cancel(self) -> None:
        """Give up what is left. Nothing touches the jobs after that."""
        self._cancelled = True
        for thread in itertools.chain(self._started, self._streams):
            thread.join()

    def _run(self, deadline: Deadline) -> None:
        send = functools.partial(self._send, deadline)
        bundles.send([job for job in self._jobs if not job.done], send)
        send([job for job in self._jobs if not job.done])

    def _send(self, deadline: Deadline, jobs: Sequence[Job]) -> None:
        ended = False
        patience = self._servers.patience(deadline, lambda: self._cancelled or ended)
        shares = self._servers.share_out(jobs, patience)
        sends = [functools.partial(self._servers.send, each, patience) for each in shares]
        if len(sends) == 1:
            sends[0]()
        elif sends:
            try:
                patience.wait_for(_spawn(sends, self._streams), len(sends))
            finally:
                ended = True
                for thread in self._streams:
                    thread.join()


def _spawn(work: Sequence[background.Work], threads: list[threading.Thread]) -> background.Answers:
    answers = background.Answers()
    _process.uninterrupted(threads.extend, (background.start(each, answers) for each in work))
    return answers
