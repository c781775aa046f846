"""The seam: the engine, the servers and a weight's own device each stand behind it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

from cans_client._jobs.deadline import Deadline
from cans_client._jobs.job import Job
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._types import Schedule, ServerInfo


class Call(Protocol):
    """Jobs that were handed to a backend. It belongs to one thread at a time."""

    def start(self) -> None:
        """Go to work in the background, where that is possible. Any error waits for `wait`."""

    def wait(self, deadline: Deadline) -> None:
        """Do what is left, started or not, or raise the first error that retrying does not cure."""

    def cancel(self) -> None:
        """Give up what is left. Nothing touches the jobs after that."""


class Backend(Protocol):
    """A place where jobs are done. Thread-safe, and usable on both sides of a fork."""

    def submit(self, jobs: Sequence[Job]) -> Call:
        """Return the call for these jobs. Nothing happens until it is started or waited for."""


class Service(Backend, Protocol):
    """A backend that answers questions too, as a client needs."""

    def schedule(self, request: pb.GetScheduleRequest, deadline: Deadline) -> Schedule:
        """Look a schedule up."""

    def info(self, deadline: Deadline) -> ServerInfo:
        """Describe one replica."""

    def close(self) -> None:
        """Let go of connections, and fail the calls that are using them."""


class Deferred:
    """The call of a backend that has no background: the thread that waits does the work."""

    def __init__(self, work: Callable[[Deadline], None]) -> None:
        """Take what `wait` is to do."""
        self._work = work

    def start(self) -> None:
        """See `Call`."""

    def wait(self, deadline: Deadline) -> None:
        """See `Call`."""
        self._work(deadline)

    def cancel(self) -> None:
        """See `Call`."""


def run(call: Call, deadline: Deadline) -> None:
    """Wait for the call, and leave nothing of it running, however that ends."""
    try:
        call.wait(deadline)
    finally:
        call.cancel()
