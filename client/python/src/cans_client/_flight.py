"""Jobs on their way through the servers, on streams that threads of their own look after.

The caller's thread enters no streaming call, since gRPC's locks there do not survive a Ctrl-C.
"""

from __future__ import annotations

import queue
import threading
from collections.abc import Sequence
from typing import Any

import grpc

from cans_client import _calls, _signals
from cans_client._connection import SERVICE, Backoff, Connection, Failure
from cans_client._deadline import Deadline
from cans_client._errors import DeadlineExceededError
from cans_client._job import Job


class Flight:
    """For one thread to start, and then to wait for or cancel."""

    def __init__(self, connection: Connection, retry_for: float) -> None:
        """Take the period for which a job that finds the servers down or full is sent again."""
        self._connection, self._retry_for = connection, retry_for
        self._threads: list[threading.Thread] = []
        self._calls: dict[int, Any] = {}  # The latest of each thread.
        self._cancelled = threading.Event()
        self._endings: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

    def start(self, jobs: Sequence[Job], timeout: float | None = None) -> None:
        """Spread the jobs over the connection's streams."""
        shares: list[list[Job]] = [[] for _ in range(min(self._connection.streams, len(jobs)))]
        loads = [0] * len(shares)
        for job in jobs:
            lightest = loads.index(min(loads))
            shares[lightest].append(job)
            loads[lightest] += job.tensor.data.size + 1

        def launch() -> None:
            for share in shares:
                backoff = Backoff(timeout, self._retry_for, self._cancelled)
                thread = threading.Thread(target=self._fly, args=(share, backoff), daemon=True)
                thread.start()
                self._threads.append(thread)

        if shares:
            _signals.uninterrupted(launch)

    def wait(self, timeout: float | None = None) -> None:
        """Return when every job is done, or raise. Nothing writes to them after that."""
        deadline = Deadline(timeout)
        try:
            for _ in self._threads:
                if error := self._endings.get(timeout=deadline.remaining()):
                    raise error
        except queue.Empty:
            raise DeadlineExceededError(f"{self._connection.name} did not answer in time") from None
        finally:
            self.cancel()

    def cancel(self) -> None:
        """Stop, and wait for the threads."""

        def stop() -> None:
            self._cancelled.set()
            for call in list(self._calls.values()):
                call.cancel()
            while self._threads:
                self._threads.pop().join()

        if self._threads:
            _signals.uninterrupted(stop)

    def _fly(self, jobs: list[Job], backoff: Backoff) -> None:
        try:
            while True:
                failure = self._attempt(jobs, backoff)
                unanswered = [job for job in jobs if job.report is None]
                if not unanswered:
                    break
                if len(unanswered) < len(jobs):
                    backoff.reset()
                jobs = unanswered
                backoff.wait_or_raise(failure)
        except BaseException as error:
            self._endings.put(error)
        else:
            self._endings.put(None)

    def _attempt(self, jobs: list[Job], backoff: Backoff) -> Failure:
        connection = self._connection
        route = connection.routes.next(backoff.remaining())
        call = self._calls[threading.get_ident()] = route.channel.stream_stream(
            SERVICE + "Process"
        )(_calls.requests(jobs), timeout=backoff.remaining(), metadata=connection.metadata)
        try:
            if self._cancelled.is_set():
                call.cancel()
            return _calls.receive(call, jobs)
        except grpc.RpcError as error:
            return connection.failure(route, error)
        finally:
            call.cancel()
