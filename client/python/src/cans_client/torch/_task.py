"""A part of a tensor that is to be replaced by its result."""

from __future__ import annotations

from torch import Tensor

from cans_client._arrays import pack
from cans_client._job import Job
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client.torch._layout import Part


class Task:
    """Lends the part's own memory to a job, if that is dense and on the CPU."""

    def __init__(self, part: Part, matrix: Tensor | None = None) -> None:
        """`matrix` stands in for the part's own."""
        self.part = part
        self.matrix = part.matrix() if matrix is None else matrix
        self.job: Job | None = None
        # The polar factor of a transpose is the transpose of the polar factor.
        self._flipped = not self.matrix.is_contiguous() and self.matrix.mT.is_contiguous()

    def make_job(self, options: pb.OrthogonalizeOptions | pb.RetractOptions) -> Job:
        """Return a job that works in place."""
        packed = pack(self.matrix.mT if self._flipped else self.matrix)
        self.job = Job(self.part.name, options, packed, in_place=True)
        return self.job

    @property
    def done(self) -> bool:
        """Whether its job has a result."""
        return self.job is not None and self.job.report is not None

    def store(self) -> None:
        """Put the job's result in the part."""
        assert self.job is not None
        dense = self._flipped or self.matrix.is_contiguous()
        if not (
            dense and self.matrix.is_cpu and self.matrix.data_ptr() == self.part.view.data_ptr()
        ):
            result = self.job.result().value
            self.part.store(result.mT if self._flipped else result)
