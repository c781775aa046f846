"""The servers as a backend: jobs and questions are sent, and sent again, until answered."""

from __future__ import annotations

import copy
import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence

from cans_client import _process
from cans_client._jobs import Call, Deadline, Job, messages
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._rpc import framing, stream
from cans_client._rpc.attempt import Response, attempt, broken
from cans_client._rpc.call import RemoteCall
from cans_client._rpc.patience import Backoff, Patience, TryAgainError
from cans_client._rpc.replicas import Replicas
from cans_client._settings import Settings
from cans_client._types import Schedule, ServerInfo


class Servers:
    """A `Service`. It connects at its first call, and anew in a forked child."""

    def __init__(self, settings: Settings) -> None:
        """Without a target it starts a private server."""
        self._settings = settings
        self._replicas = _process.PerProcess(functools.partial(Replicas, settings))
        self._closed = threading.Event()

    def without_retries(self) -> Servers:
        """Return a backend on the same connections that gives up at the first failure."""
        other = copy.copy(self)
        other._settings = dataclasses.replace(self._settings, retry_for=0)
        return other

    def submit(self, jobs: Sequence[Job]) -> Call:
        """See `Backend`."""
        return RemoteCall(self, jobs)

    def schedule(self, request: pb.GetScheduleRequest, deadline: Deadline) -> Schedule:
        """See `Service`."""
        answer = self._ask("GetSchedule", request.SerializeToString(), deadline)
        return messages.schedule(pb.GetScheduleResponse.FromString(answer))

    def info(self, deadline: Deadline) -> ServerInfo:
        """See `Service`."""
        answer = self._ask("GetServerInfo", b"", deadline)
        return messages.server_info(pb.GetServerInfoResponse.FromString(answer))

    def close(self) -> None:
        """See `Service`."""
        self._closed.set()
        self._replicas.get().disconnect()

    def patience(self, deadline: Deadline, cancelled: Callable[[], bool] = bool) -> Patience:
        """Return what ends a wait: the deadline, a cancellation, or the closing of the client."""

        def abandoned() -> str | None:
            if self._closed.is_set():
                return "the client was closed"
            return "the call was cancelled" if cancelled() else None

        return Patience(self._settings.target or "the private server", deadline, abandoned)

    def share_out(self, jobs: Sequence[Job], patience: Patience) -> list[list[Job]]:
        """Return the jobs of each stream, with about as many bytes in each."""
        count = min(self._replicas.get().streams(patience), len(jobs)) if jobs[1:] else len(jobs)
        shares: list[list[Job]] = [[] for _ in range(count)]
        loads = [0] * count
        for job in jobs:
            lightest = loads.index(min(loads))
            shares[lightest].append(job)
            loads[lightest] += job.input.size + 1
        return shares

    def send(self, jobs: Sequence[Job], patience: Patience) -> None:
        """Send the jobs on one stream, and those that are left on another, until all are done."""
        backoff = Backoff(patience, self._settings.retry_for)
        while jobs:
            refused: set[int] = set()
            requests = functools.partial(stream.requests, jobs, refused)
            receive = functools.partial(stream.receive, jobs, refused)
            try:
                patience.glance()
                attempt(
                    self._replicas.get(), self._settings, patience, "Process", requests, receive
                )
                return
            except TryAgainError as failure:
                left = [job for job in jobs if not job.done]
                if len(left) < len(jobs):
                    backoff.reset()
                elif left:
                    backoff.wait_or_raise(failure.error)
                jobs = left

    def _ask(self, method: str, request: bytes, deadline: Deadline) -> bytes:
        patience = self.patience(deadline)
        backoff = Backoff(patience, self._settings.retry_for)
        requests = [framing.message(request)].__iter__
        while True:
            try:
                patience.glance()
                return attempt(
                    self._replicas.get(), self._settings, patience, method, requests, _one_answer
                )
            except TryAgainError as failure:
                backoff.wait_or_raise(failure.error)


def _one_answer(response: Response) -> bytes:
    length = response.next_length()
    answer = response.read(length or 0)
    if length is None or response.next_length() is not None:
        raise broken("a question did not get one answer")
    return answer
