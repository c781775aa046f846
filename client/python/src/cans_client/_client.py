"""The public client."""

from __future__ import annotations

import functools
import itertools
import os
import weakref
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from typing import Any

from typing_extensions import Self, Unpack

from cans_client import _engine, _process, _released
from cans_client._errors import CansError, InvalidArgumentError, NotConvergedError
from cans_client._futures import Submissions
from cans_client._jobs import Deadline, Job, Options, messages, no_gradient, wrap
from cans_client._jobs.messages import OrthogonalizeOptions, RetractOptions
from cans_client._rpc import Servers, credentials
from cans_client._types import ArrayT, Result, Schedule, ServerInfo, Settings, Tls

# Both have `run`, `schedule`, `info` and `close`, for any thread and on both sides of a fork.
Service = Servers | _engine.Engine

_MAX_CACHED_SCHEDULES = 1024

_numbers = itertools.count(1)
by_number = weakref.WeakValueDictionary[int, "Client"]()  # For an operator's arguments. None has 0.


class Client:
    """The engine in this process, or a connection to one or more replicas of cansd.

    Thread-safe, and usable on both sides of a fork. It connects at its first call. Calls take NumPy
    arrays or torch tensors, leave them unchanged, and return the same kind. A pickle of it holds no
    token: whoever loads it uses their own CANS_TOKEN_FILE.
    """

    def __init__(
        self,
        target: str | Sequence[str] | None = None,
        *,
        tls: Tls | bool | None = None,
        token: str | None = None,
        retry_for: float = 30.0,
        streams: int | None = None,
        insecure: bool | None = None,
        name: str | None = None,
    ) -> None:
        """Remember where and how to connect.

        Args:
            target: HOST:PORT, a list of them, or unix:PATH. By default CANS_SERVER, or else the
                engine in this process.
            tls: True trusts the system's authorities. By default, the CANS_TLS* variables.
            token: A bearer token. By default, the first in the file CANS_TOKEN_FILE, which is read
                again if a server refuses it.
            retry_for: Seconds to go on resending a call that finds the servers down or full.
            streams: How many streams share one call's matrices. By default, one for each address.
            insecure: Let a token go beyond loopback without TLS. By default, CANS_INSECURE.
            name: What the servers' logs call it. By default CANS_NAME, or else HOST[PROCESS ID].
        """
        if target is None:
            target = os.environ.get("CANS_SERVER") or None
        elif not isinstance(target, str):
            target = ",".join(target)
        if target == "":
            raise InvalidArgumentError("the server's address is empty")
        if streams is not None and streams < 1:
            raise InvalidArgumentError(f"streams must be at least 1, not {streams}")
        if not retry_for >= 0:
            raise InvalidArgumentError(f"retry_for must be 0 or more, not {retry_for}")
        if target is None:
            self._open(Settings(None, None, None, retry_for, streams))
        else:
            secure, (token, path) = credentials.tls(tls), credentials.token(token)
            allowed = credentials.insecure(insecure)
            credentials.name(name)
            self._open(Settings(target, secure, token, retry_for, streams, path, allowed, name))
            credentials.check_exposure(self._settings, token)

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
        - budget, if `steps` or `delta` is given: those, `degree`, `normalization`, `min_norm`,
          `max_gain`, and `compress`, for 8 bits a value to and from a server.
        - `preset`, with `steps`.
        - `coefficients`, with `normalization`, `safety_factor` and `min_norm`.

        Raises:
            NotConvergedError: In exact mode, a matrix is zero or missed the tolerance.
            CansError: Anything else went wrong. The message begins with `name`.
        """
        job = _job(name, messages.orthogonalize_options(options), tensor)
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
        message = messages.orthogonalize_options(options)
        listed = list(tensors)
        if names is None:
            names = [f"tensors[{i}]" for i in range(len(listed))]
        jobs = [_job(name, message, each) for name, each in zip(names, listed, strict=True)]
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
        job = _job(name, messages.orthogonalize_options(options), tensor)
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
        request = messages.schedule_request(interval, steps, delta, degree, precision, method)
        key = request.SerializeToString()
        schedule = self._schedules.get(key)
        if schedule is None:
            schedule = service_of(self).schedule(request, Deadline(timeout))
            if len(self._schedules) >= _MAX_CACHED_SCHEDULES:
                self._schedules.clear()
            self._schedules[key] = schedule
        return schedule

    def info(self, *, timeout: float | None = None) -> ServerInfo:
        """Return one replica's version, devices, limits and load."""
        return service_of(self).info(Deadline(timeout))

    def close(self) -> None:
        """Wait for the futures already submitted, then disconnect."""
        self._submissions.get().close()
        self._closed = True
        self._service.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self._settings), "token": None, "token_file": None}

    def __setstate__(self, state: dict[str, Any] | Settings) -> None:
        self._open(credentials.of_this_process(_released.settings(state)))

    def __deepcopy__(self, memo: object = None) -> Client:
        """Unlike a pickle, a copy keeps the token."""
        other = object.__new__(Client)
        other._open(self._settings)
        return other

    __copy__ = __deepcopy__

    def _open(self, settings: Settings) -> None:
        """Choose where the jobs go. Nothing else here knows."""
        self._settings, self._closed = settings, False
        self._service: Service = Servers(settings) if settings.target else _engine.Engine()
        submissions = functools.partial(Submissions, self._service.run, checked_result)
        self._submissions: _process.PerProcess[Submissions] = _process.PerProcess(submissions)
        self._schedules: dict[bytes, Schedule] = {}
        self._number = next(_numbers)
        by_number[self._number] = self

    def _run(self, jobs: Sequence[Job], timeout: float | None) -> list[Result[Any]]:
        service_of(self).run(jobs, Deadline(timeout))
        return list(map(checked_result, jobs))

    def _submit(self, job: Job, timeout: float | None) -> Future[Result[Any]]:
        deadline, job.apart = Deadline(timeout), True
        service_of(self)  # It must be open.
        job.input.snapshot()
        if job.step is not None:
            job.step.snapshot()
        return self._submissions.get().submit(job, deadline)


Server = Client | str | Sequence[str] | None


def service_of(client: Client) -> Service:
    if client._closed:
        raise CansError("the client was closed")
    return client._service


def shared_client(target: str | None) -> Client:
    """Return the client that the package's functions use for a target, or for none."""
    return _shared_client((os.environ.get("CANS_SERVER") or None) if target is None else target)


_shared_client = functools.lru_cache(8)(Client)


def checked_result(job: Job) -> Result[Any]:
    """Return a finished job's result, unless it missed its tolerance."""
    result = job.result()
    name, report = job.name or "the tensor", result.report
    if report.unconverged_matrices > report.zero_matrices:
        residual, tolerance = report.residual or 0, report.tolerance or 0
        cause = f"residual {residual:.3g} is above tolerance {tolerance:.3g}"
        if residual <= tolerance:
            cause = f"the projected sum is too small for {report.precision}"
        raise NotConvergedError(f"{name}: it did not converge: {cause}", result)
    if not report.converged:
        cause = "a zero matrix has no polar factor of its own; cans_client.polar chooses one"
        raise NotConvergedError(f"{name}: {cause}", result)
    return result


def _job(name: str, options: Options, tensor: object) -> Job:
    array = wrap(tensor)
    return Job(name, options, array, array.blank(), tracked=no_gradient.tracked(tensor))


def _retraction(name: str, point: object, step: object, options: RetractOptions) -> Job:
    job = _job(name, messages.retract_options(options), point)
    if step is not None:
        job.step = wrap(step)
        if type(job.step) is type(job.input):  # An array cannot carry a gradient.
            job.tracked = no_gradient.tracked(point, step)
        if (job.step.dtype, job.step.shape) != (job.input.dtype, job.input.shape):
            kinds = [f"{each.type_name} {list(each.shape)}" for each in (job.input, job.step)]
            raise InvalidArgumentError(
                f"the point is {kinds[0]} but the step is {kinds[1]}; they must match"
            )
    return job
