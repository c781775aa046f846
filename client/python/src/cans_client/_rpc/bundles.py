"""Sends small jobs of one shape as one, since each job on the wire has a fixed cost."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from cans_client._jobs import Job, alike
from cans_client._jobs.arrays import Raw

_MAX_MEMBER_BYTES = 1 << 17
_MAX_BUNDLE_BYTES = 1 << 19  # Small enough that one uploads while another is computed.
_RANKS = range(2, 9)


class Bundles:
    """Stands in for some jobs. A member of a bundle gets the whole bundle's report."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        """Make `self.jobs`, which are to be run in their place."""
        self.jobs: list[Job] = []
        self._members: dict[Job, list[Job]] = {}
        for together in alike(jobs):
            first = together[0]
            small = 0 < first.input.size <= _MAX_MEMBER_BYTES and len(first.input.shape) in _RANKS
            plain = first.step is None and not first.apart
            count = _MAX_BUNDLE_BYTES // first.input.size if small and plain else 1
            for members in (together[i : i + count] for i in range(0, len(together), count)):
                self.jobs.append(members[0] if len(members) == 1 else self._bundle(members))

    def unbundle(self) -> None:
        """Finish the members of each converged bundle. The others go alone, for their errors."""
        for bundle, members in self._members.items():
            if bundle.report is None or not bundle.report.converged:
                continue
            results = bundle.output.bytes().reshape(len(members), -1)
            for job, result in zip(members, results, strict=True):
                job.output.bytes()[:] = result
                job.finish(bundle.report)

    def _bundle(self, members: list[Job]) -> Job:
        first = members[0]
        *batch, rows, cols = first.input.shape
        data = np.concatenate([job.input.bytes() for job in members])
        array = Raw(data, first.input.type_name, (len(members) * math.prod(batch), rows, cols))
        bundle = Job(first.name, first.options, array, array, apart=True)
        self._members[bundle] = members
        return bundle
