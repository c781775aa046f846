"""The C++ engine, behind the same calls as a server."""

from __future__ import annotations

import importlib.util
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from cans_client import _process
from cans_client._errors import CansError, ResourceExhaustedError, UnavailableError, named
from cans_client._jobs import Deadline, Job, messages
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._types import Report, Schedule, ServerInfo

AVAILABLE = importlib.util.find_spec("cans_client._engine._native") is not None
if AVAILABLE or TYPE_CHECKING:
    import cans_client._engine._native as native

# The process's engine on OpenMP's threads and that on its own, with their counts. They take turns.
_engines = _process.PerProcess(lambda: (native.Turns(), dict[bool, tuple[int, native.Engine]]()))


class Engine:
    """The calls of a process take turns, and each uses all the threads."""

    def run(self, jobs: Sequence[Job], deadline: Deadline) -> None:
        """Do the jobs, or raise the first error."""
        for job, answer in zip(jobs, run(list(map(_tensor, jobs)), deadline), strict=True):
            if isinstance(answer, CansError):
                job.fail(named(job.name, answer))
            else:
                report = object.__new__(Report)  # Its constructor is a tenth of a small call.
                vars(report).update(zip(messages.REPORT_FIELDS, answer, strict=True))
                job.finish(report)

    def schedule(self, request: pb.GetScheduleRequest, deadline: Deadline) -> Schedule:
        """Look a schedule up. It waits for nothing."""
        return messages.schedule(pb.GetScheduleResponse(**_current().schedule(request)))

    def info(self, deadline: Deadline) -> ServerInfo:
        description, limits = _current().description(), dict(native.LIMITS)
        return ServerInfo(native.VERSION, "cpu", (description,), limits)

    def close(self) -> None:
        """Do nothing: the engine serves every client of the process."""


def updater() -> native.Updater:
    """Return what runs the kernels for 16-bit weights. The first call may start threads."""
    return _current().updater()


def run(tensors: Sequence[native.Tensor], deadline: Deadline) -> list[native.Answer]:
    """Return the fields of each one's report, or its error. The caller vouches for an address."""
    try:
        return _current().run(tensors, deadline.remaining(), _process.is_main_thread())
    except MemoryError:
        return [ResourceExhaustedError("this process is out of memory")] * len(tensors)


def _tensor(job: Job) -> native.Tensor:
    given, (step, h) = job.input, (x.bytes() if x else None for x in (job.step, job.hermitian))
    return job.options, given.dtype, given.shape, given.bytes(), step, job.output.bytes(), h


def _current() -> native.Engine:
    """On the main thread it borrows PyTorch's threads. Any other would start a new team."""
    if not AVAILABLE:
        raise UnavailableError("this cans-client has no engine; name a server, or set CANS_SERVER")
    openmp = "torch" in sys.modules and _process.is_main_thread() and not _process.is_a_fork()
    (turns, engines), count = _engines.get(), _process.trainer_threads()
    if (found := engines.get(openmp)) is None or found[0] != count:
        with _process.all_cores():
            found = engines[openmp] = count, native.Engine(turns, count, openmp)
    return found[1]
