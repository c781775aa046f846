"""The public client."""

from __future__ import annotations

import dataclasses
import os
import threading
import warnings
import weakref
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from typing import Any

from typing_extensions import Self, Unpack

from cans_client import _credentials, _in_process, _messages
from cans_client._arrays import Packed, pack
from cans_client._connection import Settings
from cans_client._errors import (
    CansError,
    InvalidArgumentError,
    NotConvergedError,
    ZeroMatrixWarning,
)
from cans_client._job import Backend, Job
from cans_client._messages import OrthogonalizeOptions, RetractOptions
from cans_client._remote import Remote
from cans_client._submissions import Submissions
from cans_client._types import ArrayT, Report, Result, Schedule, ServerInfo, Tls

_MAX_CACHED_SCHEDULES = 1024


class Client:
    """The engine in this process, or a connection to one or more replicas of cansd.

    Thread-safe. It can be pickled, and used on both sides of a fork. It connects at its first call.
    Calls take NumPy arrays or torch tensors, leave them unchanged, and return the same kind.
    """

    def __init__(
        self,
        target: str | Sequence[str] | None = None,
        *,
        tls: Tls | bool | None = None,
        token: str | None = None,
        retry_for: float = 30.0,
        streams: int | None = None,
    ) -> None:
        """Remember where and how to connect.

        Args:
            target: HOST:PORT, a list of them, or unix:PATH. By default CANS_SERVER, or else the
                engine in this process. If a CANSD_* variable is set, or the package was built
                without the engine, a private cansd is started from PATH instead.
            tls: True trusts the system's authorities. By default, the CANS_TLS* variables.
            token: A bearer token. By default, the first line of the file CANS_TOKEN_FILE.
            retry_for: Seconds to go on resending a call that finds the servers down or full.
            streams: How many streams share one call's matrices. By default, one for each address.
        """
        if target is None:
            target = os.environ.get("CANS_SERVER") or None
        elif not isinstance(target, str):
            target = ",".join(target)
        if target == "":
            raise InvalidArgumentError("the server's address is empty")
        if streams is not None and streams < 1:
            raise InvalidArgumentError(f"streams must be at least 1, not {streams}")
        if target is None:
            configured = any(name.startswith("CANSD_") for name in os.environ)
            in_process = _in_process.AVAILABLE and not configured
            self.__setstate__(Settings(None, None, None, retry_for, streams, in_process))
        else:
            self.__setstate__(
                Settings(
                    target, _credentials.tls(tls), _credentials.token(token), retry_for, streams
                )
            )

    def orthogonalize(
        self,
        tensor: ArrayT,
        *,
        name: str = "",
        timeout: float | None = None,
        **options: Unpack[OrthogonalizeOptions],
    ) -> ArrayT:
        """Return the polar factor of each matrix in the last two dimensions.

        The options choose the mode. `precision` goes with any of them, and `method`
        ("polynomial" or "fastest") with the first two.

        - exact, the default: `tolerance`, `interval`, `degree`.
        - budget, if `steps` or `delta` is given: those, `degree`, `normalization` and `min_norm`.
        - `preset`, with `steps`.
        - `coefficients`, with `normalization`, `safety_factor` and `min_norm`.

        Raises:
            NotConvergedError: In exact mode, a matrix missed the tolerance.
            CansError: Anything else went wrong. The message begins with `name`.
        """
        job = Job(name, _messages.orthogonalize_options(options), pack(tensor))
        value: ArrayT = self._run([job], timeout)[0].value
        return value

    def orthogonalize_many(
        self,
        tensors: Iterable[ArrayT],
        *,
        names: Sequence[str] | None = None,
        timeout: float | None = None,
        **options: Unpack[OrthogonalizeOptions],
    ) -> list[ArrayT]:
        """Orthogonalize tensors of any shapes, all in flight at once and spread over replicas."""
        message = _messages.orthogonalize_options(options)
        packed = [pack(tensor) for tensor in tensors]
        if names is None:
            names = [f"tensors[{i}]" for i in range(len(packed))]
        jobs = [Job(name, message, each) for name, each in zip(names, packed, strict=True)]
        return [result.value for result in self._run(jobs, timeout)]

    def retract(
        self,
        point: ArrayT,
        step: ArrayT | None = None,
        *,
        name: str = "",
        timeout: float | None = None,
        **options: Unpack[RetractOptions],
    ) -> ArrayT:
        """Return the polar factor of `point + step_size * step`.

        Without a step, `point` is that sum already. `project=True` projects the step onto the
        tangent space first. `tolerance`, `precision` and `method` are as for `orthogonalize`.
        """
        value: ArrayT = self._run([_retraction(name, point, step, options)], timeout)[0].value
        return value

    def submit_orthogonalize(
        self,
        tensor: ArrayT,
        *,
        name: str = "",
        timeout: float | None = None,
        **options: Unpack[OrthogonalizeOptions],
    ) -> Future[Result[ArrayT]]:
        """Start `orthogonalize` on a copy of `tensor`. The result comes with its report."""
        job = Job(name, _messages.orthogonalize_options(options), pack(tensor))
        return self._submit(job, timeout)

    def submit_retract(
        self,
        point: ArrayT,
        step: ArrayT | None = None,
        *,
        name: str = "",
        timeout: float | None = None,
        **options: Unpack[RetractOptions],
    ) -> Future[Result[ArrayT]]:
        """Start `retract` on copies of its operands. The result comes with its report."""
        return self._submit(_retraction(name, point, step, options), timeout)

    def schedule(
        self,
        *,
        interval: tuple[float, float] | None = None,
        steps: int | None = None,
        delta: float | None = None,
        degree: int | Sequence[int] | None = None,
        precision: str = "auto",
        method: str | None = None,
        timeout: float | None = None,
    ) -> Schedule:
        """Return a schedule, given two of `interval`, `steps` and `delta`. Answers are cached."""
        request = _messages.schedule_request(interval, steps, delta, degree, precision, method)
        key = request.SerializeToString()
        schedule = self._schedules.get(key)
        if schedule is None:
            schedule = _messages.schedule(self._connect().schedule(request, timeout))
            if len(self._schedules) >= _MAX_CACHED_SCHEDULES:
                self._schedules.clear()
            self._schedules[key] = schedule
        return schedule

    def info(self, *, timeout: float | None = None) -> ServerInfo:
        """Return one replica's version, devices and limits."""
        return self._connect().info(timeout)

    def close(self) -> None:
        """Wait for the futures already submitted, then disconnect."""
        if self._pool is not None:
            self._pool.shutdown()
        with self._lock:
            self._closed = True
            if self._backend is not None:
                self._backend.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getstate__(self) -> Settings:
        return self._settings

    def __setstate__(self, settings: Settings) -> None:
        self._settings = settings
        self._schedules: dict[bytes, Schedule] = {}
        self._closed = False
        self._disconnect()
        _clients.add(self)

    def _disconnect(self) -> None:
        self._lock = threading.Lock()
        self._backend: Backend | None = None
        self._pool: Submissions | None = None

    def _connect(self) -> Backend:
        with self._lock:
            if self._closed:
                raise CansError("the client was closed")
            if self._backend is None:
                local = self._settings.in_process
                self._backend = _in_process.backend() if local else Remote(self._settings)
            return self._backend

    def _run(self, jobs: Sequence[Job], timeout: float | None) -> list[Result[Any]]:
        self._connect().run(jobs, timeout, self._settings.retry_for)
        results = [job.result() for job in jobs]
        for job, result in zip(jobs, results, strict=True):
            _check_converged(job, result.report)
        return results

    def _submit(self, job: Job, timeout: float | None) -> Future[Result[Any]]:
        def snapshot(packed: Packed) -> Packed:
            return dataclasses.replace(packed, data=packed.data.copy())

        job.tensor = snapshot(job.tensor)
        job.step = None if job.step is None else snapshot(job.step)
        self._connect()
        with self._lock:
            if self._pool is None:
                self._pool = Submissions()
            return self._pool.submit(lambda left: self._run([job], left)[0], job.name, timeout)


def _retraction(name: str, point: object, step: object, options: RetractOptions) -> Job:
    job = Job(name, _messages.retract_options(options), pack(point))
    if step is not None:
        job.step = pack(step)
        kinds = [
            f"{each.dtype.removeprefix('DTYPE_').lower()} {list(each.shape)}"
            for each in (job.tensor, job.step)
        ]
        if kinds[0] != kinds[1]:
            raise InvalidArgumentError(
                f"the point is {kinds[0]} but the step is {kinds[1]}; they must match"
            )
    return job


def _check_converged(job: Job, report: Report) -> None:
    name = job.name or "the tensor"
    if report.unconverged_matrices > report.zero_matrices:
        cause = f"residual {report.residual:.3g} is above tolerance {report.tolerance:.3g}"
        if (report.residual or 0) <= (report.tolerance or 0):
            cause = f"the projected sum is too small for {report.precision}"
        raise NotConvergedError(f"{name}: it did not converge: {cause}", job.result())
    if not report.converged:
        message = f"{name}: a zero matrix has no polar factor, and gives zeros"
        warnings.warn(message, ZeroMatrixWarning, stacklevel=4)


_clients: weakref.WeakSet[Client] = weakref.WeakSet()
_inherited: list[object] = []


def _after_fork() -> None:
    """Have each client connect anew. The parent's channel is kept, since closing it could hang."""
    for client in _clients:
        _inherited.append(client._backend)
        client._disconnect()


os.register_at_fork(after_in_child=_after_fork)
