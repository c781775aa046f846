"""Sends small jobs of one shape as one, since each job on the wire has a fixed cost."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from cans_client._jobs import Array, Job

_MAX_MEMBER_BYTES = 1 << 17
_MAX_BUNDLE_BYTES = 1 << 19  # Small enough that one uploads while another is computed.
_RANKS = range(2, 9)


def send(jobs: Sequence[Job], to: Callable[[Sequence[Job]], None]) -> None:
    """Members get their bundle's report. If it has not converged they are left, to go alone."""
    alike: dict[object, list[Job]] = {}
    for job in jobs:
        small = 0 < job.input.size <= _MAX_MEMBER_BYTES and len(job.input.shape) in _RANKS
        kind = type(job.options), job.options.SerializeToString(), job.input.dtype, job.input.shape
        alike.setdefault(kind if small and not (job.step or job.apart) else job, []).append(job)
    bundles: dict[Job, list[Job]] = {}
    for together in alike.values():
        count = _MAX_BUNDLE_BYTES // together[0].input.size if together[1:] else 1
        for members in (together[i : i + count] for i in range(0, len(together), count)):
            bundles[_bundle(members) if members[1:] else members[0]] = members
    to(list(bundles))
    for bundle, members in bundles.items():
        if members[1:] and bundle.report and bundle.report.converged:
            results = bundle.output.bytes().reshape(len(members), -1)
            for job, result in zip(members, results, strict=True):
                job.output.bytes()[:] = result
                job.finish(bundle.report)


def _bundle(members: list[Job]) -> Job:
    first, data = members[0], np.concatenate([job.input.bytes() for job in members])
    *batch, rows, cols = first.input.shape
    array = Array(data, first.input.type_name, (len(members) * math.prod(batch), rows, cols))
    return Job(first.name, first.options, array, array, apart=True)
