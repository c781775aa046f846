"""Where Muon's matrices are orthogonalized: on the server, or on the trainer's device."""

from __future__ import annotations

import numbers
import time
import warnings
from typing import Any

import torch
from torch import Tensor

from cans_client import _messages
from cans_client._arrays import pack
from cans_client._client import Client
from cans_client._errors import InvalidArgumentError, UnavailableError
from cans_client._jobs import Job
from cans_client._types import Schedule
from cans_client.torch import _local
from cans_client.torch._base import Part

_PROBE_SECONDS = 30  # Between tries of a lost server, once the steps have gone local.


def explicit_steps(group: dict[str, Any]) -> list[tuple[float, ...]]:
    """Return a group's `ns_coefficients` as one tuple for each step."""
    given = group["ns_coefficients"]
    if len(given) > 0 and isinstance(given[0], numbers.Real):
        return [tuple(given)] * int(group["ns_steps"])
    return [tuple(step) for step in given]


class Orthogonalizer:
    """Turns bf16 matrices into their updates, as each one's group asks."""

    def __init__(self, client: Client, compute: str, fallback: bool) -> None:
        """`compute` is "server" or "local"."""
        if compute not in ("server", "local"):
            raise ValueError(f"compute {compute!r} is not 'server' or 'local'")
        self._client = client
        self._local = compute == "local"
        self._fallback = fallback
        self._next_probe: float | None = None  # Set while the server is lost.

    def __call__(self, parts: list[Part]) -> list[Tensor]:
        """Raise InvalidArgumentError, naming the parameter, if a matrix is not finite."""
        if self._local or (self._next_probe is not None and time.monotonic() < self._next_probe):
            return self._run_locally(parts)
        if not self._fallback:
            return self._run_remotely(parts, None)
        for part in parts:  # Once the server is lost, it is too late to ask.
            if part.item.group["use_cans"]:
                self._schedule(part)
        try:
            results = self._run_remotely(parts, None if self._next_probe is None else 0)
        except UnavailableError as error:
            if self._next_probe is None:
                message = f"{error}; computing on this device until it is back"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._next_probe = time.monotonic() + _PROBE_SECONDS
            return self._run_locally(parts)
        self._next_probe = None
        return results

    def _run_remotely(self, parts: list[Part], retry_for: float | None) -> list[Tensor]:
        jobs = []
        for part in parts:
            group, matrix = part.item.group, part.matrix
            options: _messages.OrthogonalizeOptions
            if group["use_cans"]:
                options = {
                    "steps": group["ns_steps"],
                    "delta": group["delta"],
                    "degree": group["degree"],
                }
            else:
                matrix = _normalize_as_torch_does(part)
                steps = explicit_steps(group)
                options = {"coefficients": steps, "normalization": "none", "precision": "bf16"}
            jobs.append(Job(part.item.name, _messages.orthogonalize_options(options), pack(matrix)))
        return [result.value for result in self._client._run(jobs, None, retry_for)]

    def _run_locally(self, parts: list[Part]) -> list[Tensor]:
        results = [
            _local.run_schedule(part.matrix, self._schedule(part))
            if part.item.group["use_cans"]
            else _local.run_coefficients(
                _normalize_as_torch_does(part), explicit_steps(part.item.group)
            )
            for part in parts
        ]
        # Checked after all the work is queued, so that a GPU is not made to wait in between.
        for part, finite in zip(
            parts, [result.isfinite().all() for result in results], strict=True
        ):
            if not finite:
                raise InvalidArgumentError(f"{part.item.name}: the update holds NaN or Inf")
        return results

    def _schedule(self, part: Part) -> Schedule:
        group = part.item.group
        return self._client.schedule(
            steps=group["ns_steps"],
            delta=group["delta"],
            degree=group["degree"],
            precision=_local.precision_for(part.matrix.device),
        )


def _normalize_as_torch_does(part: Part) -> Tensor:
    norm: Tensor = torch.linalg.vector_norm(part.matrix, dim=(-2, -1), keepdim=True)
    if not norm.isfinite().all():
        raise InvalidArgumentError(
            f"{part.item.name}: the update holds NaN or Inf, or its norm overflows"
        )
    return part.matrix / norm.clamp(min=part.item.group["eps"])
