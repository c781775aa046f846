"""Does an optimizer's jobs where their tensors are. Only a retraction waits for that device."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from cans_client._jobs import Call, Deadline, Deferred, Job, messages
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._proto.constants import MAX_STEPS
from cans_client.torch._device import interpreter, precision, retraction
from cans_client.torch._device.schedules import Schedules, Source
from cans_client.torch._device.values import has_values

# The entries that are worked on at a time, those of the Gram matrices counted five times over. Each
# takes about four bytes of temporaries.
_SLICE_ELEMENTS, _GRAM_COPIES = 3 << 26, 5


def is_servable(job: Job) -> bool:
    """Return whether a server or the engine could do it."""
    steps = _custom_steps(job)
    return has_values(job.input.value) and (steps is None or 0 < len(steps) <= MAX_STEPS)


def suits_the_engine(job: Job) -> bool:
    """Return whether the engine is the place for it in this process."""
    return bool(job.input.value.is_cpu) and is_servable(job)


class Device:
    """A `Backend` for jobs in place. It leaves NaN for NaN, and their caller must look."""

    def __init__(self, source: Source) -> None:
        """Take what is asked for the circuits."""
        self.schedule = Schedules(source).get

    def submit(self, jobs: Sequence[Job]) -> Call:
        """See `Backend`."""
        return Deferred(functools.partial(self._run, jobs))

    def look_up(self, jobs: Sequence[Job], deadline: Deadline) -> None:
        """Fetch what these jobs would need, while their source still answers."""
        for job in jobs:
            if _custom_steps(job) is None:
                self.schedule(job.options, job.input.value.device, deadline)

    def _run(self, jobs: Sequence[Job], deadline: Deadline) -> None:
        attempts = []
        with torch._C._DisableAutocast(), precision.true_products():
            for job in jobs:
                if isinstance(job.options, pb.RetractOptions):
                    matrices = job.input.value
                    schedule = self.schedule(job.options, matrices.device, deadline)
                    attempts.append((job, *retraction.attempt(matrices.flatten(0, -3), schedule)))
                else:
                    self._orthogonalize(job, deadline)
            _finish_retractions(attempts)

    def _orthogonalize(self, job: Job, deadline: Deadline) -> None:
        steps, options = _custom_steps(job), job.options
        assert isinstance(options, pb.OrthogonalizeOptions)
        for stack in _slices(job.input.value):
            if steps is None:
                schedule = self.schedule(options, stack.device, deadline)
                interpreter.run_schedule(stack, schedule, options.budget.max_gain, out=stack)
            else:
                stack.copy_(interpreter.run_as_given(stack, steps))
        job.finish(None)


def _custom_steps(job: Job) -> list[Sequence[float]] | None:
    if isinstance(job.options, pb.RetractOptions) or not job.options.HasField("custom"):
        return None
    return [step.coefficients for step in job.options.custom.steps]


def _slices(matrices: Tensor) -> list[Tensor]:
    """Return views of [count, rows, columns] that together are all of the matrices."""
    *_, rows, cols = matrices.shape
    try:
        stack = matrices.view(-1, rows, cols)
    except (RuntimeError, ValueError):  # Its strides do not allow it.
        return [each for member in matrices for each in _slices(member)]
    most = max(1, _SLICE_ELEMENTS // (rows * cols + _GRAM_COPIES * min(rows, cols) ** 2))
    return list(stack.tensor_split(-(-len(stack) // most)))


def _finish_retractions(attempts: Sequence[tuple[Job, Tensor, Tensor]]) -> None:
    """One wait for each device shows which have failed."""
    flags: dict[torch.device, list[Tensor]] = {}
    for _, _, good in attempts:
        if has_values(good):
            flags.setdefault(good.device, []).append(good.all())
    passed = {device: iter(torch.stack(each).tolist()) for device, each in flags.items()}
    for job, factors, good in attempts:
        matrices, zeros = job.input.value, 0
        if has_values(good) and not next(passed[good.device]):
            redone, zeros = retraction.by_svd(matrices.flatten(0, -3)[~good].to(factors.dtype))
            factors[~good] = redone
        matrices.copy_(factors.reshape(matrices.shape))
        counts = pb.Report(converged=not zeros, unconverged_matrices=zeros, zero_matrices=zeros)
        job.finish(messages.report(counts))
