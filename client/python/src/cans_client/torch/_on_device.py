"""Batches Muon's matrices for the interpreter."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from cans_client._errors import InvalidArgumentError
from cans_client._types import Schedule
from cans_client.torch import _interpreter
from cans_client.torch._recipe import Recipe
from cans_client.torch._task import Task

_MAX_BATCH_ELEMENTS = 1 << 24  # Enough to fill a GPU. Its working copies take about 0.3 GB.


def run(tasks: dict[Task, Recipe], schedule: Callable[[Recipe, torch.device], Schedule]) -> None:
    """Replace each part with its update. Waits once for each device, to see that all are finite."""
    groups: dict[tuple[Recipe, torch.device, object], list[Task]] = {}
    for task, recipe in tasks.items():
        matrix = task.matrix
        groups.setdefault((recipe, matrix.device, (matrix.dtype, matrix.shape)), []).append(task)

    finite: dict[torch.device, list[tuple[list[Task], Tensor]]] = {}
    for (recipe, device, _), members in groups.items():
        shape = members[0].matrix.shape
        count = max(1, _MAX_BATCH_ELEMENTS // shape.numel())
        for batch in (members[i : i + count] for i in range(0, len(members), count)):
            stack = torch.stack([task.matrix for task in batch]).reshape(-1, *shape[-2:])
            if recipe.coefficients is None:
                stack = _interpreter.run_schedule(stack, schedule(recipe, device), recipe.min_norm)
            else:
                stack = _interpreter.run_as_given(stack, recipe.circuits())
            results = stack.reshape(len(batch), *shape)
            finite.setdefault(device, []).append((batch, results.isfinite().flatten(1).all(1)))
            for task, result in zip(batch, results, strict=True):
                task.part.view.copy_(result.reshape(task.part.view.shape))

    for batches in finite.values():
        flags = torch.cat([flags for _, flags in batches]).tolist()
        for task, flag in zip((t for batch, _ in batches for t in batch), flags, strict=True):
            if not flag:
                raise InvalidArgumentError(f"{task.part.name}: the update holds NaN or Inf")
