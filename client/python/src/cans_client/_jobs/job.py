"""A job: one array of matrices to orthogonalize or retract, wherever that is done."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from cans_client._errors import CansError
from cans_client._jobs import no_gradient
from cans_client._jobs.arrays import Array
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._types import Report, Result

Options = pb.OrthogonalizeOptions | pb.RetractOptions


@dataclass(eq=False, slots=True)
class Job:
    """A backend writes `output`, and then calls `finish`, or else `fail`."""

    name: str  # Begins its errors.
    options: Options
    input: Array
    output: Array  # It may be the input itself.
    step: Array | None = None  # Of a retraction.
    apart: bool = False  # Its report is its own, and its error does not end the call.
    tracked: Sequence[Any] = ()  # Its tensors whose derivatives are being recorded.
    done: bool = False
    report: Report | None = None  # The engine and the servers give one.
    error: CansError | None = None

    def finish(self, report: Report | None) -> None:
        """Record that the output is whole."""
        self.report, self.done = report, True

    def fail(self, error: CansError) -> None:
        """Raise the error, unless the job stands apart."""
        if not self.apart:
            raise error
        self.error, self.done = error, True

    def result(self) -> Result[Any]:
        """Return the result of a job that the engine or a server has finished."""
        assert self.report is not None
        value = self.output.result()
        if self.tracked:
            value = no_gradient.attach(value, self.tracked)
        return Result(value, self.report)


def alike(jobs: Iterable[Job]) -> list[list[Job]]:
    """Group the jobs that can run together."""
    groups: dict[object, list[Job]] = {}
    for job in jobs:
        options = type(job.options), job.options.SerializeToString()
        key = options, job.input.dtype, job.input.shape, job.step is None, job.apart
        groups.setdefault(key, []).append(job)
    return list(groups.values())
