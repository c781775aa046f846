"""The servers as a backend: jobs and questions are sent, and sent again, until answered."""

from __future__ import annotations

import copy
import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence

from google.protobuf.message import DecodeError

from cans_client import _errors, _process
from cans_client._jobs import Deadline, Job, messages
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._rpc import framing, stream
from cans_client._rpc.background import in_background
from cans_client._rpc.call import RemoteCall
from cans_client._rpc.credentials import Credentials
from cans_client._rpc.patience import Backoff, Patience, TryAgainError
from cans_client._rpc.replica import Receive, Send, T
from cans_client._rpc.replicas import Replicas
from cans_client._rpc.response import broken
from cans_client._types import Schedule, ServerInfo, Settings

_SERVICE = "/cans.v1.Orthogonalizer/"


class Servers:
    """It connects at its first call, and anew in a forked child."""

    def __init__(self, settings: Settings) -> None:
        credentials = Credentials(settings)
        self._settings, self._credentials = settings, credentials
        self._replicas = _process.PerProcess(lambda: Replicas(settings, credentials))
        self._closed = threading.Event()

    def without_retries(self) -> Servers:
        """Return a backend on the same connections that gives up at the first failure."""
        other = copy.copy(self)
        other._settings = dataclasses.replace(self._settings, retry_for=0)
        return other

    def run(self, jobs: Sequence[Job], deadline: Deadline) -> None:
        """Do the jobs, or raise the first error that retrying does not cure. None goes on after."""
        RemoteCall(self, jobs).wait(deadline)

    def schedule(self, request: pb.GetScheduleRequest, deadline: Deadline) -> Schedule:
        question, parse = request.SerializeToString(), pb.GetScheduleResponse.FromString
        return messages.schedule(self._ask("GetSchedule", question, parse, deadline))

    def info(self, deadline: Deadline) -> ServerInfo:
        parse = pb.GetServerInfoResponse.FromString
        return messages.server_info(self._ask("GetServerInfo", b"", parse, deadline))

    def close(self) -> None:
        """Let go of the connections, and fail the calls that are using them."""
        self._closed.set()
        self._replicas.get().disconnect()

    def patience(self, deadline: Deadline, cancelled: Callable[[], bool] = bool) -> Patience:
        """Return what ends a wait: the deadline, a cancellation, or the closing of the client."""

        def abandoned() -> str:
            if self._closed.is_set():
                return "the client was closed"
            return "the call was cancelled" if cancelled() else ""

        return Patience(str(self._settings.target), deadline, abandoned)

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
        """Send the jobs on one stream, and those that are left on another, until all are done.

        A full server reads the jobs that it refuses. So after a refusal a stream carries only as
        many as the last one had answered, and then each carries twice as many.
        """
        backoff, most = Backoff(patience, self._settings.retry_for), len(jobs)
        while jobs:
            sent, refused = jobs[:most], set[int]()
            requests = functools.partial(stream.requests, sent, refused)
            receive = functools.partial(stream.receive, sent, refused)
            try:
                self._attempt(patience, "Process", requests, receive)
                backoff.reset()
                jobs, most = jobs[most:], 2 * most
            except TryAgainError as failure:
                left = [job for job in jobs if not job.done]
                if isinstance(failure.error, _errors.ResourceExhaustedError):
                    most = max(1, len(jobs) - len(left))
                if len(left) < len(jobs):
                    backoff.reset()
                elif left:
                    backoff.wait_or_raise(failure.error)
                jobs = left

    def _ask(self, method: str, request: bytes, parse: Callable[[bytes], T], by: Deadline) -> T:
        patience = self.patience(by)
        backoff = Backoff(patience, self._settings.retry_for)
        requests = [framing.message(request)].__iter__
        while True:
            try:
                return self._attempt(patience, method, requests, lambda r: parse(r.only_message()))
            except TryAgainError as failure:
                backoff.wait_or_raise(failure.error)

    def _attempt(self, patience: Patience, method: str, send: Send, receive: Receive[T]) -> T:
        """If it fails, and the token or the certificates have been replaced, it is made again."""
        while True:
            patience.glance()
            if self._credentials.known is None:
                patience.wait_for(in_background(self._credentials.current))
            secrets = self._credentials.current()
            try:
                return self._replicas.get().attempt(patience, _SERVICE + method, send, receive)
            except DecodeError:
                raise broken("a message that does not parse") from None
            except (_errors.InvalidArgumentError, _errors.DeadlineExceededError):
                raise
            except (_errors.CansError, TryAgainError) as error:
                for_its_token = isinstance(error, _errors.AuthenticationError)
                if not self._credentials.are_newer_than(secrets, for_its_token):
                    raise
