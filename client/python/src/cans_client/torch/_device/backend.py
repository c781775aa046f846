"""Does an optimizer's jobs where their tensors are. Nothing here waits for that device."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor

from cans_client._errors import InvalidArgumentError
from cans_client._jobs import Call, Deadline, Deferred, Job, Service, messages
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._types import Circuit, Operation, Schedule
from cans_client.torch._device import interpreter

MAX_SERVED_STEPS = 64

_MIN_DELTA_IN_F16 = 0.003
_MAX_DEGREE_IN_F16 = 5


def has_values(tensor: Tensor) -> bool:
    """Return False for the meta and fake tensors that memory estimators step."""
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


def is_servable(job: Job) -> bool:
    """Return whether a server or the engine could do it."""
    options = job.options
    if isinstance(options, pb.OrthogonalizeOptions) and options.HasField("custom"):
        return 0 < len(options.custom.steps) <= MAX_SERVED_STEPS and has_values(job.input.value)
    return has_values(job.input.value)


def suits_the_engine(job: Job) -> bool:
    """Return whether the engine is the place for it in this process."""
    retraction = isinstance(job.options, pb.RetractOptions)
    return (job.input.value.is_cpu or retraction) and is_servable(job)


class Device:
    """A `Backend` for jobs in place. It leaves NaN for NaN, and their caller must look."""

    def __init__(self, schedules: Service) -> None:
        """Take what is asked for the circuits."""
        self._source = schedules
        self._schedules: dict[tuple[bytes, str], Schedule] = {}

    def submit(self, jobs: Sequence[Job]) -> Call:
        """See `Backend`."""
        return Deferred(functools.partial(self._run, jobs))

    def look_up(self, jobs: Sequence[Job], deadline: Deadline) -> None:
        """Fetch what these jobs would need, while their source still answers."""
        for job in jobs:
            if isinstance(job.options, pb.OrthogonalizeOptions) and job.options.HasField("budget"):
                self.schedule(job.options, job.input.value.device, deadline)

    def schedule(
        self, options: pb.OrthogonalizeOptions, device: torch.device, deadline: Deadline
    ) -> Schedule:
        """Return the circuits that keep budget mode's promise on that kind of device."""
        key = options.SerializeToString(), device.type
        if key not in self._schedules:
            self._schedules[key] = self._choose(options, device, deadline)
        return self._schedules[key]

    def _choose(
        self, options: pb.OrthogonalizeOptions, device: torch.device, deadline: Deadline
    ) -> Schedule:
        """A GPU has fast 16-bit products, and most CPUs emulate them."""
        budget, fastest = options.budget, options.method == pb.METHOD_FASTEST

        def ask(precision: str, fastest: bool) -> Schedule:
            method = "fastest" if fastest else None
            query = None, budget.steps, budget.delta, budget.degrees, precision, method
            return self._source.schedule(messages.schedule_request(*query), deadline)

        if device.type == "cpu":
            try:
                return ask("f32", fastest)
            except InvalidArgumentError:
                return ask("f64", fastest)
        fits_f16 = budget.delta >= _MIN_DELTA_IN_F16 and max(budget.degrees) <= _MAX_DEGREE_IN_F16
        return ask("f16", True) if fastest and fits_f16 else ask("auto", False)

    def _run(self, jobs: Sequence[Job], deadline: Deadline) -> None:
        for job in jobs:
            matrices, options = job.input.value, job.options
            assert isinstance(options, pb.OrthogonalizeOptions)
            stack = matrices.reshape(-1, *matrices.shape[-2:])
            with torch.autocast(stack.device.type, enabled=False):
                if options.HasField("budget"):
                    schedule = self.schedule(options, stack.device, deadline)
                    stack = interpreter.run_schedule(stack, schedule, options.budget.min_norm)
                else:
                    stack = interpreter.run_as_given(stack, _circuits(options.custom))
            matrices.copy_(stack.reshape(matrices.shape))
            job.finish(None)


def _circuits(custom: pb.Custom) -> list[Circuit]:
    return [
        Circuit((Operation("product", 0, 0, 0, fifth, third, 0, 0),), 1, linear)
        for linear, third, fifth in (step.coefficients for step in custom.steps)
    ]
