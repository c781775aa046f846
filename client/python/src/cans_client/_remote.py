"""The servers, as a client's backend."""

from __future__ import annotations

from collections.abc import Sequence

from cans_client import _calls, _messages
from cans_client._connection import Backoff, Connection, Settings
from cans_client._deadline import Deadline
from cans_client._errors import InvalidArgumentError, ResourceExhaustedError
from cans_client._flight import Flight
from cans_client._job import Job
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._stacks import Stacks
from cans_client._types import ServerInfo

_MAX_UNARY_BYTES = 1 << 20  # A unary call is much cheaper than a stream.


class Remote:
    """Valid only in the process that made it."""

    def __init__(self, settings: Settings) -> None:
        """Connect."""
        self._connection = Connection(settings)

    def run(self, jobs: Sequence[Job], timeout: float | None, retry_for: float) -> None:
        """See `Backend`."""
        if len(jobs) == 1 and jobs[0].tensor.data.size <= _MAX_UNARY_BYTES:
            _calls.run_unary(self._connection, jobs[0], Backoff(timeout, retry_for))
            return
        sending = self.prepare(jobs, retry_for)
        try:
            sending.start(timeout)
            sending.wait(timeout)
        finally:
            sending.cancel()

    def prepare(self, jobs: Sequence[Job], retry_for: float) -> Sending:
        """Return the jobs ready to run in the background."""
        return Sending(self._connection, jobs, retry_for)

    def schedule(
        self, request: pb.GetScheduleRequest, timeout: float | None
    ) -> pb.GetScheduleResponse:
        """See `Backend`."""
        return pb.GetScheduleResponse.FromString(
            self._unary("GetSchedule", request.SerializeToString(), timeout)
        )

    def info(self, timeout: float | None) -> ServerInfo:
        """See `Backend`."""
        response = self._unary("GetServerInfo", b"", timeout)
        return _messages.server_info(pb.GetServerInfoResponse.FromString(response))

    def close(self) -> None:
        """See `Backend`."""
        self._connection.close()

    def _unary(self, method: str, request: bytes, timeout: float | None) -> bytes:
        backoff = Backoff(timeout, self._connection.settings.retry_for)
        return self._connection.unary(method, request, backoff)


class Sending:
    """A flight whose small jobs travel in stacks."""

    def __init__(self, connection: Connection, jobs: Sequence[Job], retry_for: float) -> None:
        """Nothing is sent yet."""
        self._jobs, self._stacks = jobs, Stacks(jobs)
        self._first, self._second = Flight(connection, retry_for), Flight(connection, retry_for)

    def start(self, timeout: float | None = None) -> None:
        """See `Flight`."""
        self._first.start(self._stacks.jobs, timeout)

    def wait(self, timeout: float | None) -> None:
        """See `Flight`. The members of a failed stack go again alone, for their own errors."""
        deadline = Deadline(timeout)
        try:
            self._first.wait(timeout)
        except (InvalidArgumentError, ResourceExhaustedError):
            if not self._stacks.used:
                raise
        self._stacks.unstack()
        self._second.start([job for job in self._jobs if job.report is None])
        self._second.wait(deadline.remaining())

    def cancel(self) -> None:
        """See `Flight`."""
        self._first.cancel()
        self._second.cancel()
