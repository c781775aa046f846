"""A job: one tensor to orthogonalize or retract, wherever that is done."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from cans_client._arrays import Bytes, Packed
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._types import Report, Result, ServerInfo


@dataclass(eq=False)
class Job:
    """With `in_place`, the result replaces the tensor's data, and only once it is whole."""

    name: str
    options: pb.OrthogonalizeOptions | pb.RetractOptions
    tensor: Packed
    step: Packed | None = None
    in_place: bool = False
    output: Bytes | None = None
    report: Report | None = None  # Set when the job is done.

    def make_output(self) -> Bytes:
        """Return where the result goes."""
        self.output = self.tensor.data if self.in_place else np.empty_like(self.tensor.data)
        return self.output

    def result(self) -> Result[Any]:
        """Return the result of a job that is done."""
        assert self.output is not None
        assert self.report is not None
        return Result(self.tensor.unpack(self.output), self.report)


def alike(jobs: Iterable[Job]) -> list[list[Job]]:
    """Group the jobs that can run as one batch. They share one options object."""
    groups: dict[object, list[Job]] = {}
    for job in jobs:
        key = id(job.options), job.tensor.dtype, job.tensor.shape, job.step is None
        groups.setdefault(key, []).append(job)
    return list(groups.values())


class Backend(Protocol):
    """Servers, or the engine in this process. Thread-safe. A timeout is in seconds."""

    def run(self, jobs: Sequence[Job], timeout: float | None, retry_for: float) -> None:
        """Do every job, or raise the first error that retrying does not cure."""

    def schedule(
        self, request: pb.GetScheduleRequest, timeout: float | None
    ) -> pb.GetScheduleResponse:
        """Answer a schedule query."""

    def info(self, timeout: float | None) -> ServerInfo:
        """Describe one replica."""

    def close(self) -> None:
        """Fail the calls in flight."""
