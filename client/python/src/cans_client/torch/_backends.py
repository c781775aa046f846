"""Chooses, once, where an optimizer's matrices are orthogonalized."""

from __future__ import annotations

import copy
import time
import warnings
from collections.abc import Callable, Sequence

from cans_client import _engine
from cans_client._client import Client, has_a_server, names_a_server, on_a_server, service_of
from cans_client._errors import (
    DeadlineExceededError,
    InvalidArgumentError,
    UnavailableError,
    reason_of,
)
from cans_client._jobs import Backend, Call, Deadline, Job, Options, run
from cans_client._proto import constants
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._rpc import Servers
from cans_client.torch import _device

Server = str | Sequence[str] | Client | None

_PROBE_SECONDS = 30  # Between tries of a lost server, once the steps have gone local.


def as_client(server: Server) -> Client:
    """Return the client that an optimizer's `server` argument stands for."""
    return server if isinstance(server, Client) else Client(server)


def choose(client: Client, compute: str = "auto", fallback: bool = False) -> tuple[Backend, bool]:
    """Return the backend, and whether its jobs leave this process. `Muon` has the arguments."""
    if compute not in ("auto", "server", "local"):
        raise ValueError(f"compute {compute!r} is not 'auto', 'server' or 'local'")
    service = service_of(on_a_server(client) if compute == "server" else client)
    servers = service if compute == "server" or has_a_server(client) else None
    here: Backend
    if _engine.AVAILABLE:
        asks_the_server = compute == "local" and names_a_server(client)
        device = _device.Device(service if asks_the_server else _engine.Engine())
        here = _Either(_device.suits_the_engine, _engine.Engine(), device)
    else:
        here = device = _device.Device(_device.Shipped(servers))
    if compute == "local" or not isinstance(servers, Servers):
        return here, False
    there: Backend = servers
    if fallback:
        there = _Fallback(servers, here, None if _engine.AVAILABLE else device.look_up)
    return _Either(_device.is_servable, _AnyPrecision(there), device), True


class _Either:
    """Gives each job to one of two backends."""

    def __init__(self, suits_first: Callable[[Job], bool], first: Backend, second: Backend) -> None:
        self._suits_first, self._first, self._second = suits_first, first, second

    def submit(self, jobs: Sequence[Job]) -> Call:
        first: list[Job] = []
        second: list[Job] = []
        for job in jobs:
            (first if self._suits_first(job) else second).append(job)
        if not second:
            return self._first.submit(first)
        return _Both(self._first.submit(first), self._second.submit(second))


class _Both:
    def __init__(self, *calls: Call) -> None:
        self._calls = calls

    def start(self) -> None:
        for call in self._calls:
            call.start()

    def wait(self, deadline: Deadline) -> None:
        for call in self._calls:
            call.wait(deadline)

    def cancel(self) -> None:
        for call in self._calls:
            call.cancel()


class _AnyPrecision:
    """Given coefficients ask for bf16, as in PyTorch. A server that lacks it may then choose."""

    def __init__(self, backend: Backend) -> None:
        self._backend, self.lacks_bf16 = backend, False

    def submit(self, jobs: Sequence[Job]) -> Call:
        if not self.lacks_bf16:
            return _InBf16(self, self._backend.submit(jobs), jobs)
        for job in jobs:
            if isinstance(job.options, pb.OrthogonalizeOptions):
                job.options = _without_precision(job.options)
        return self._backend.submit(jobs)


class _InBf16:
    def __init__(self, backend: _AnyPrecision, call: Call, jobs: Sequence[Job]) -> None:
        self._backend, self._call, self._jobs = backend, call, jobs
        self.start, self.cancel = call.start, call.cancel

    def wait(self, deadline: Deadline) -> None:
        try:
            self._call.wait(deadline)
        except InvalidArgumentError as error:
            if reason_of(error) != constants.REASON_PRECISION:
                raise
            self._backend.lacks_bf16 = True
            run(self._backend.submit([job for job in self._jobs if not job.done]), deadline)


def _without_precision(given: Options) -> Options:
    options = copy.copy(given)
    options.ClearField("precision")
    return options


class _Fallback:
    """The servers, or another backend while they are lost or late."""

    def __init__(
        self,
        servers: Servers,
        here: Backend,
        prepare: Callable[[Sequence[Job], Deadline], None] | None,
    ) -> None:
        """`prepare` fetches from the servers what the other backend would need without them."""
        self._servers, self.here, self.prepare = servers, here, prepare
        self.next_probe: float | None = None  # Set while they are lost.

    def submit(self, jobs: Sequence[Job]) -> Call:
        if self.next_probe is None:
            return _Attempt(self, self._servers.submit(jobs), jobs)
        if time.monotonic() < self.next_probe:
            return self.here.submit(jobs)
        return _Attempt(self, self._servers.without_retries().submit(jobs), jobs)


class _Attempt:
    def __init__(self, fallback: _Fallback, remote: Call, jobs: Sequence[Job]) -> None:
        self._fallback, self._remote, self._jobs = fallback, remote, jobs
        self.start, self.cancel = remote.start, remote.cancel

    def wait(self, deadline: Deadline) -> None:
        fallback = self._fallback
        try:
            if fallback.prepare is not None:
                fallback.prepare(self._jobs, deadline)
            self._remote.wait(deadline)
        except (UnavailableError, DeadlineExceededError) as error:
            self._remote.cancel()
            if fallback.next_probe is None:
                message = f"{error}; computing on this device until it is back"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            fallback.next_probe = time.monotonic() + _PROBE_SECONDS
            run(fallback.here.submit([job for job in self._jobs if not job.done]), Deadline(None))
        else:
            if self._jobs:
                fallback.next_probe = None
