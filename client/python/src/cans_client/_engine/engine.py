"""The C++ engine, behind the same calls as a server."""

from __future__ import annotations

import dataclasses
import functools
import importlib.util
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from cans_client import _process
from cans_client._errors import CansError, ResourceExhaustedError, named
from cans_client._jobs import Call, Deadline, Deferred, Job, alike, messages
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._types import Report, Schedule, ServerInfo

AVAILABLE = importlib.util.find_spec("cans_client._engine._native") is not None
if AVAILABLE or TYPE_CHECKING:
    import cans_client._engine._native as native

_REPORT_FIELDS = [field.name for field in dataclasses.fields(Report)]


class Engine:
    """A `Service`. The calls of a process take turns, and each uses all the threads."""

    def submit(self, jobs: Sequence[Job]) -> Call:
        """See `Backend`."""
        return Deferred(functools.partial(_run, jobs))

    def schedule(self, request: pb.GetScheduleRequest, deadline: Deadline) -> Schedule:
        """See `Service`. It waits for nothing."""
        return messages.schedule(pb.GetScheduleResponse(**_current().schedule(request)))

    def info(self, deadline: Deadline) -> ServerInfo:
        """See `Service`."""
        limits: dict[str, float] = {
            "max_rank": native.MAX_RANK,
            "max_steps": native.MAX_STEPS,
            "max_degree": native.MAX_DEGREE,
        }
        return ServerInfo(native.VERSION, "cpu", (_current().description(),), limits)

    def close(self) -> None:
        """Do nothing: the engine serves every client of the process."""


def updater() -> native.Updater:
    """Return what runs the kernels for 16-bit weights. The first call may start threads."""
    return _current().updater()


def _run(jobs: Sequence[Job], deadline: Deadline) -> None:
    for together in alike(jobs) if len(jobs) != 1 else [jobs]:
        first = together[0]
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
                job.output.store()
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
    openmp = "torch" in sys.modules and _process.is_main_thread() and not _process.is_a_fork()
    return _threads.get().engine(_process.trainer_threads(), openmp)
