"""Does an optimizer's tasks where their tensors are. Only a retraction waits for that device."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from cans_client._jobs import Deadline, Options
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._types import Schedule
from cans_client.torch._device import interpreter, precision, retraction, schedules
from cans_client.torch._tasks import Task, has_values

# The entries that are worked on at a time, those of the Gram matrices counted five times over. Each
# takes about four bytes of temporaries.
_SLICE_ELEMENTS, _GRAM_COPIES = 3 << 26, 5
_ALLOWANCE = 1.03  # Over the promise's bound, for 16-bit products and a result in bf16.


class Device:
    """A `Backend`. It leaves NaN for NaN, and its caller must look at the tasks' norms."""

    def __init__(self, source: schedules.Source) -> None:
        self._source, self._known = source, dict[tuple[bytes, torch.device], Schedule]()

    def schedule(self, options: Options, device: torch.device, deadline: Deadline) -> Schedule:
        """Return the circuits for that device. The source is asked once."""
        if (key := (options.SerializeToString(), device)) not in self._known:
            self._known[key] = schedules.find(self._source, options, device, deadline)
        return self._known[key]

    def look_up(self, tasks: Sequence[Task], deadline: Deadline) -> None:
        """Fetch what these would need, while their source still answers."""
        for task in tasks:
            if isinstance(task.options, pb.RetractOptions) or task.options.HasField("budget"):
                self.schedule(task.options, task.matrices.device, deadline)

    def __call__(self, tasks: Sequence[Task], deadline: Deadline) -> None:
        attempts = []
        with torch._C._DisableAutocast(), precision.true_products():
            for task in tasks:
                options, matrices, task.converged = task.options, task.matrices, True
                if isinstance(options, pb.OrthogonalizeOptions) and options.HasField("custom"):
                    steps = [step.coefficients for step in options.custom.steps]
                    for stack in _slices(matrices):
                        stack.copy_(interpreter.run_as_given(stack, steps))
                    continue
                schedule = self.schedule(options, matrices.device, deadline)
                if isinstance(options, pb.RetractOptions):
                    attempts.append((task, *retraction.attempt(matrices.flatten(0, -3), schedule)))
                    continue
                for stack in _slices(matrices):
                    interpreter.run_schedule(stack, schedule, options.budget.max_gain, out=stack)
                wide = torch.promote_types(matrices.dtype, torch.float32)
                norms = torch.linalg.vector_norm(matrices, dim=(-2, -1), dtype=wide).contiguous()
                most = (1 + options.budget.delta) * math.sqrt(min(matrices.shape[-2:]))
                task.norms.append((norms, most * _ALLOWANCE))
            _finish_retractions(attempts)


def _slices(matrices: Tensor) -> list[Tensor]:
    """Return views of [count, rows, columns] that together are all of the matrices."""
    *_, rows, cols = matrices.shape
    try:
        stack = matrices.view(-1, rows, cols)
    except (RuntimeError, ValueError):  # Its strides do not allow it.
        return [each for member in matrices for each in _slices(member)]
    most = max(1, _SLICE_ELEMENTS // (rows * cols + _GRAM_COPIES * min(rows, cols) ** 2))
    return list(stack.tensor_split(-(-len(stack) // most)))


def _finish_retractions(attempts: Sequence[tuple[Task, Tensor, Tensor]]) -> None:
    """One wait for each device shows which have failed."""
    flags: dict[torch.device, list[Tensor]] = {}
    for _, _, good in attempts:
        if has_values(good):
            flags.setdefault(good.device, []).append(good.all())
    passed = {device: iter(torch.stack(each).tolist()) for device, each in flags.items()}
    for task, factors, good in attempts:
        matrices, zeros = task.matrices, 0
        if has_values(good) and not next(passed[good.device]):
            redone, zeros = retraction.by_svd(matrices.flatten(0, -3)[~good].to(factors.dtype))
            factors[~good] = redone
        matrices.copy_(factors.reshape(matrices.shape))
        task.converged = not zeros
