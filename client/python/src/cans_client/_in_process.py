"""The engine in this process, behind the same calls as a server."""

from __future__ import annotations

import ctypes
import importlib.util
import os
import sys
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

from cans_client._deadline import Deadline
from cans_client._errors import CansError, DeadlineExceededError
from cans_client._job import Job, alike
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._types import Report, ServerInfo

AVAILABLE = importlib.util.find_spec("cans_client._engine") is not None
if AVAILABLE or TYPE_CHECKING:
    from cans_client import _engine

_T = TypeVar("_T")


def trainer_threads() -> int:
    """Return how many threads this process computes with, or 0 if it has not said."""
    if torch := sys.modules.get("torch"):
        return int(torch.get_num_threads())
    first = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(first) if first.isdecimal() else 0


class InProcess:
    """Calls take turns, and each uses all the threads."""

    def __init__(self, *, forked: bool) -> None:
        """OpenMP's threads do not survive a fork, and a loop that waits for them hangs."""
        self._may_use_openmp = not forked
        self._lock = threading.RLock()
        self._busy = False
        self._engines: dict[bool, tuple[int, _engine.Engine]] = {}

    def run(self, jobs: Sequence[Job], timeout: float | None, retry_for: float) -> None:
        """See `Backend`."""
        deadline = Deadline(timeout)

        def run_all(engine: _engine.Engine) -> None:
            for batch in alike(jobs):
                first = batch[0]
                try:
                    answers = engine.run(
                        first.options,
                        pb.DType.Value(first.tensor.dtype),
                        first.tensor.shape,
                        [job.tensor.data for job in batch],
                        [job.step.data for job in batch if job.step is not None],
                        [job.make_output() for job in batch],
                        deadline.remaining(),
                    )
                except CansError as error:
                    raise _named(first, error) from None
                for job, answer in zip(batch, answers, strict=True):
                    if isinstance(answer, CansError):
                        raise _named(job, answer)
                    job.report = Report(*answer)

        self._take_turn(deadline, run_all)

    def schedule(
        self, request: pb.GetScheduleRequest, timeout: float | None
    ) -> pb.GetScheduleResponse:
        """See `Backend`."""
        fields = self._take_turn(Deadline(timeout), lambda engine: engine.schedule(request))
        return pb.GetScheduleResponse(**fields)

    def info(self, timeout: float | None) -> ServerInfo:
        """See `Backend`."""
        limits: dict[str, float] = {
            "max_rank": _engine.MAX_RANK,
            "max_steps": _engine.MAX_STEPS,
            "max_degree": _engine.MAX_DEGREE,
        }
        description = self._take_turn(Deadline(timeout), _engine.Engine.description)
        return ServerInfo(_engine.VERSION, "cpu", (description,), limits)

    def close(self) -> None:
        """Do nothing: the engine serves every client of the process."""

    def _take_turn(self, deadline: Deadline, call: Callable[[_engine.Engine], _T]) -> _T:
        # Only a plain `with` is sure to release the lock, wherever a Ctrl-C lands.
        with self._lock:
            if self._busy:
                raise CansError("a signal handler called the engine while it was running")
            if deadline.remaining() == 0:
                raise DeadlineExceededError("the timeout passed")
            try:
                self._busy = True
                return call(self._current())
            finally:
                self._busy = False

    def _current(self) -> _engine.Engine:
        """On the main thread it borrows PyTorch's threads. Any other would start a new team."""
        main = threading.current_thread() is threading.main_thread()
        openmp = self._may_use_openmp and main and "torch" in sys.modules
        threads = trainer_threads()
        if openmp not in self._engines or self._engines[openmp][0] != threads:
            self._engines[openmp] = threads, _engine.Engine(threads, openmp)
        return self._engines[openmp][1]


def _named(job: Job, error: CansError) -> CansError:
    return type(error)(f"{job.name}: {error}") if job.name else error


_instance = InProcess(forked=False)


def _after_fork() -> None:
    """Leak the parent's engine, at exit too: stopping threads that the child lacks would hang."""
    global _instance  # noqa: PLW0603
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(_instance))
    _instance = InProcess(forked=True)


os.register_at_fork(after_in_child=_after_fork)


def backend() -> InProcess:
    """Return this process's engine. Requires AVAILABLE."""
    return _instance
