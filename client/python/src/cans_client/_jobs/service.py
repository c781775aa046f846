"""What a client needs of the engine in this process, or of the servers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from cans_client._jobs.deadline import Deadline
from cans_client._jobs.job import Job
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._types import Schedule, ServerInfo


class Service(Protocol):
    """Thread-safe, and usable on both sides of a fork."""

    def run(self, jobs: Sequence[Job], deadline: Deadline) -> None:
        """Do the jobs, or raise the first error that retrying does not cure. None goes on after."""

    def schedule(self, request: pb.GetScheduleRequest, deadline: Deadline) -> Schedule:
        """Look a schedule up."""

    def info(self, deadline: Deadline) -> ServerInfo:
        """Describe one replica."""

    def close(self) -> None:
        """Let go of connections, and fail the calls that are using them."""
