"""Hands the matrices of some stacks to a backend, which replaces them with their results."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

from torch import Tensor

from cans_client._jobs import Backend, Deadline, Job, Options, wrap
from cans_client.torch._optimizers.plan import Batch, Group


class Recipe(Protocol):
    """What a rule wants done with its matrices."""

    @property
    def options(self) -> Options:
        """Those of its jobs. Equal recipes share one object, so that their jobs run together."""

    def prepare(self, matrices: Tensor) -> None:
        """Change whole matrices in place, before they become a job."""

    def verify(self, job: Job, names: Sequence[str]) -> None:
        """Raise unless the result will do. The job's first axis counts the weights."""


class Matrices:
    """A `Call`. Each part of a stack is a job, on the stack's own memory if the strides allow."""

    def __init__(
        self,
        backend: Backend,
        stacks: Iterable[tuple[Batch, Tensor]],
        recipe_of: Callable[[Group], Recipe | None],
    ) -> None:
        """Take stacks of whole weights. A group without a recipe is left as it is."""
        self._jobs = []
        for batch, stack in stacks:
            layout, names, recipe = batch.layout, batch.names, recipe_of(batch.group)
            if layout is None or recipe is None:
                continue
            name = names[0] if len(names) == 1 else f"{names[0]}, or a weight like it"
            for part in layout.parts(stack) if stack.numel() > 0 else ():
                matrices = layout.matrices(part)
                recipe.prepare(matrices)
                # The polar factor of a transpose is the transpose of the polar factor.
                array = wrap(
                    matrices.mT if matrices.stride(-2) == 1 != matrices.stride(-1) else matrices
                )
                job = Job(name, recipe.options, array, array)
                self._jobs.append((job, layout, part, matrices, recipe, names))
        self._call = backend.submit([job for job, *_ in self._jobs])
        self.start, self.cancel = self._call.start, self._call.cancel

    def wait(self, deadline: Deadline) -> None:
        """See `Call`."""
        self._call.wait(deadline)
        for job, layout, part, matrices, recipe, names in self._jobs:
            recipe.verify(job, names)
            layout.store(part, matrices)
