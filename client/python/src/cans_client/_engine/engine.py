"""The C++ engine, behind the same calls as a server."""

from __future__ import annotations

import dataclasses
import importlib.util
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from cans_client import _process
from cans_client._errors import CansError, ResourceExhaustedError, UnavailableError, named
from cans_client._jobs import Deadline, Job, Options, alike, messages
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._types import Report, Schedule, ServerInfo

AVAILABLE = importlib.util.find_spec("cans_client._engine._native") is not None
if AVAILABLE or TYPE_CHECKING:
    import cans_client._engine._native as native

_REPORT_FIELDS = [field.name for field in dataclasses.fields(Report)]


class Engine:
    """A `Service`. The calls of a process take turns, and each uses all the threads."""

    def run(self, jobs: Sequence[Job], deadline: Deadline) -> None:
        """See `Service`."""
        for together in alike(jobs) if len(jobs) != 1 else [jobs]:
            _run(together, deadline)

    def schedule(self, request: pb.GetScheduleRequest, deadline: Deadline) -> Schedule:
        """See `Service`. It waits for nothing."""
        return messages.schedule(pb.GetScheduleResponse(**_current().schedule(request)))

    def info(self, deadline: Deadline) -> ServerInfo:
        """See `Service`."""
        description = _current().description()
        limits: dict[str, float] = {
            "max_rank": native.MAX_RANK,
            "max_steps": native.MAX_STEPS,
            "max_degree": native.MAX_DEGREE,
        }
        return ServerInfo(native.VERSION, "cpu", (description,), limits)

    def close(self) -> None:
        """Do nothing: the engine serves every client of the process."""


def updater() -> native.Updater:
    """Return what runs the kernels for 16-bit weights. The first call may start threads."""
    return _current().updater()


def in_place(
    tensors: Sequence[tuple[Options, int, Sequence[int], int, str]], deadline: Deadline
) -> list[bool]:
    """Replace dense tensors by their results, and return whether each converged.

    Each comes with its options, type, shape, address and name. The caller vouches for the address.
    """
    try:
        return _current().in_place(tensors, deadline.remaining(), _process.is_main_thread())
    except MemoryError:
        raise ResourceExhaustedError("this process is out of memory") from None


def _run(together: Sequence[Job], deadline: Deadline) -> None:
    first = together[0]
    answers: Sequence[Any]
    try:
        answers = _current().run(
            first.options,
            first.input.dtype,
            first.input.shape,
            [job.input.bytes() for job in together],
            [job.step.bytes() for job in together if job.step is not None],
            [job.output.bytes() for job in together],
            deadline.remaining(),
            _process.is_main_thread(),
        )
    except CansError as error:
        answers = [error] * len(together)
    except MemoryError:
        answers = [ResourceExhaustedError("this process is out of memory")] * len(together)
    for job, answer in zip(together, answers, strict=True):
        if isinstance(answer, CansError):
            job.fail(named(job.name, answer))
        else:
            report = object.__new__(Report)  # Its constructor is a tenth of a small call.
            vars(report).update(zip(_REPORT_FIELDS, answer, strict=True))
            job.finish(report)


class _Threads:
    """The process's engine on OpenMP's threads, and its engine on threads of its own."""

    def __init__(self) -> None:
        self._turns = native.Turns()
        self._engines: dict[bool, tuple[int, native.Engine]] = {}

    def engine(self, count: int, openmp: bool) -> native.Engine:
        found = self._engines.get(openmp)
        if found is None or found[0] != count:
            with _process.all_cores():
                found = self._engines[openmp] = count, native.Engine(self._turns, count, openmp)
        return found[1]


_threads = _process.PerProcess(_Threads)


def _current() -> native.Engine:
    """On the main thread it borrows PyTorch's threads. Any other would start a new team."""
    if not AVAILABLE:
        raise UnavailableError("this cans-client has no engine; name a server, or set CANS_SERVER")
    openmp = "torch" in sys.modules and _process.is_main_thread() and not _process.is_a_fork()
    return _threads.get().engine(_process.trainer_threads(), openmp)
