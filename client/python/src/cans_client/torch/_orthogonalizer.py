"""Where Muon's matrices are orthogonalized: on a server, in the engine, or on their own device."""

from __future__ import annotations

import contextlib
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from cans_client import _in_process
from cans_client._client import Client
from cans_client._deadline import Deadline
from cans_client._errors import DeadlineExceededError, UnavailableError
from cans_client._remote import Remote, Sending
from cans_client._types import Schedule
from cans_client.torch import _compute, _on_device
from cans_client.torch._layout import Part
from cans_client.torch._recipe import Recipe
from cans_client.torch._task import Task

_PROBE_SECONDS = 30  # Between tries of a lost server, once the steps have gone local.


@dataclass
class Work:
    """Parts that are being replaced by their updates."""

    tasks: dict[Task, Recipe]
    remote: bool
    sending: Sending | None = None

    def cancel(self) -> None:
        """Give them up."""
        if self.sending is not None:
            self.sending.cancel()


class Orthogonalizer:
    """Replaces matrices with their updates, in place."""

    _method = "polynomial"  # For one that an earlier release pickled.

    def __init__(
        self, client: Client, local: bool, fallback: bool, method: str = "fastest"
    ) -> None:
        """See `Muon`."""
        self._client = client
        self._local = local
        self._method = method
        self._fallback = fallback
        self._next_probe: float | None = None  # Set while the server is lost.

    def run(self, parts: Sequence[Part], deadline: Deadline) -> None:
        """Do at once what the parts' groups ask for."""
        self.finish(self.prepare(self.recipes(parts), deadline), deadline)

    def recipes(self, parts: Sequence[Part]) -> list[tuple[Part, Recipe]]:
        """Pair each part with what its group asks for."""
        groups = {id(part.group): part.group for part in parts}
        recipes = {key: Recipe.of(group, self._method) for key, group in groups.items()}
        return [(part, recipes[id(part.group)]) for part in parts]

    def prepare(self, parts: Sequence[tuple[Part, Recipe]], deadline: Deadline) -> Work:
        """Return the work, which `finish` does."""
        tasks = {
            Task(part, None if recipe.coefficients is None else _normalized(part, recipe)): recipe
            for part, recipe in parts
        }
        lost = self._next_probe is not None and time.monotonic() < self._next_probe
        work = Work(tasks, remote=not (self._local or lost))
        for task, recipe in tasks.items():
            engine = _in_process.AVAILABLE and task.matrix.is_cpu
            if recipe.servable and (work.remote or engine):
                task.make_job(recipe.options())
            if self._fallback and not _in_process.AVAILABLE and recipe.coefficients is None:
                self._schedule(recipe, task.matrix.device, deadline)  # Later may be too late.
        return work

    def start(self, work: Work) -> None:
        """Have the servers begin, if the work is theirs. Any error waits for `finish`."""
        if not work.remote:
            return
        try:
            backend = self._client._connect()
        except UnavailableError:
            return
        assert isinstance(backend, Remote)
        work.sending = backend.prepare([t.job for t in work.tasks if t.job], self._retry_for())
        work.sending.start()

    def finish(self, work: Work, deadline: Deadline) -> None:
        """Raise InvalidArgumentError, naming the parameter, if a matrix is not finite."""
        if work.remote and not self._finish_remotely(work, deadline):
            deadline = Deadline(None)
        if _in_process.AVAILABLE:
            jobs = [t.job for t in work.tasks if t.job and not t.done and t.matrix.is_cpu]
            if jobs:
                _in_process.backend().run(jobs, deadline.remaining(), 0)
        for task in work.tasks:
            if task.done:
                task.store()
        _on_device.run(
            {task: recipe for task, recipe in work.tasks.items() if not task.done},
            lambda recipe, device: self._schedule(recipe, device, deadline),
        )

    def _finish_remotely(self, work: Work, deadline: Deadline) -> bool:
        """Return False if the rest must be done here."""
        try:
            if work.sending is not None:
                # The servers may have come back since it gave up.
                with contextlib.suppress(UnavailableError):
                    work.sending.wait(deadline.remaining())
            if jobs := [task.job for task in work.tasks if task.job and not task.done]:
                self._client._connect().run(jobs, deadline.remaining(), self._retry_for())
        except (UnavailableError, DeadlineExceededError) as error:
            if not self._fallback:
                raise
            if self._next_probe is None:
                message = f"{error}; computing on this device until it is back"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._next_probe = time.monotonic() + _PROBE_SECONDS
            return False
        self._next_probe = None
        return True

    def _retry_for(self) -> float:
        return self._client._settings.retry_for if self._next_probe is None else 0

    def _schedule(self, recipe: Recipe, device: torch.device, deadline: Deadline) -> Schedule:
        asked = self._local and self._client._settings.target is not None
        client = _compute.engine() if _in_process.AVAILABLE and not asked else self._client
        return recipe.schedule(client, device, deadline.remaining())


def _normalized(part: Part, recipe: Recipe) -> Tensor:
    """Divide as PyTorch does, in place if possible. A norm that overflows gives NaN, not zeros."""
    matrix = part.matrix()
    norm = torch.linalg.vector_norm(matrix, dim=(-2, -1), keepdim=True)
    return matrix.div_(torch.where(norm.isfinite(), norm.clamp(min=recipe.min_norm), torch.nan))
