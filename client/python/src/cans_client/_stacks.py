"""Sends small tensors of one shape as one, since each job on the wire has a fixed cost."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from cans_client._arrays import Packed
from cans_client._job import Job, alike

_MAX_MEMBER_BYTES = 1 << 17
_MAX_STACK_BYTES = 1 << 19  # Small enough that one stack uploads while another is computed.
_RANKS = range(2, 9)


class Stacks:
    """Stands in for some jobs. A member of a stack gets the whole stack's report."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        """Make `self.jobs`, which are to be run in their place."""
        self.jobs: list[Job] = []
        self._members: dict[Job, list[Job]] = {}
        for batch in alike(jobs):
            first = batch[0].tensor
            small = 0 < first.data.size <= _MAX_MEMBER_BYTES and len(first.shape) in _RANKS
            count = _MAX_STACK_BYTES // first.data.size if small and not batch[0].step else 1
            for members in (batch[i : i + count] for i in range(0, len(batch), count)):
                self.jobs.append(members[0] if len(members) == 1 else self._stack(members))

    @property
    def used(self) -> bool:
        """Whether any job is in a stack."""
        return bool(self._members)

    def unstack(self) -> None:
        """Give the members of each converged stack their results. The others stay undone."""
        for stack, members in self._members.items():
            if stack.report is None or not stack.report.converged:
                continue
            for job, data in zip(members, stack.tensor.data.reshape(len(members), -1), strict=True):
                job.make_output()[:] = data
                job.report = stack.report

    def _stack(self, members: list[Job]) -> Job:
        first = members[0]
        data = np.concatenate([job.tensor.data for job in members])
        *batch, rows, cols = first.tensor.shape
        shape = (len(members) * math.prod(batch), rows, cols)
        stack = Job(
            first.name,
            first.options,
            Packed(first.tensor.dtype, shape, data, np.asarray),
            in_place=True,
        )
        self._members[stack] = members
        return stack
