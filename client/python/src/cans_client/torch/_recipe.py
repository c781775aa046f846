"""What a parameter group asks to be done with its matrices."""

from __future__ import annotations

import functools
import numbers
from dataclasses import dataclass
from typing import Any

import torch

from cans_client import _messages
from cans_client._client import Client
from cans_client._errors import InvalidArgumentError
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._types import Circuit, Operation, Schedule

_MAX_SERVED_STEPS = 64
_MIN_DELTA_IN_F16 = 0.003
_MAX_DEGREE_IN_F16 = 5


def explicit_steps(group: dict[str, Any]) -> tuple[tuple[float, ...], ...]:
    """Return a group's `ns_coefficients` as one tuple for each step."""
    given = group["ns_coefficients"]
    given = [each.tolist() if hasattr(each, "tolist") else each for each in given]
    if given and isinstance(given[0], numbers.Real):
        return (tuple(given),) * int(group["ns_steps"])
    return tuple(tuple(map(float, step)) for step in given)


@dataclass(frozen=True)
class Recipe:
    """Budget mode, or else `coefficients` on a matrix that is normalized as PyTorch does it."""

    min_norm: float
    coefficients: tuple[tuple[float, ...], ...] | None = None
    steps: int = 5
    delta: float = 0.1
    degrees: tuple[int, ...] = (5,)
    method: str = "fastest"

    @staticmethod
    def of(group: dict[str, Any], method: str) -> Recipe:
        """Read a group of Muon's."""
        eps, steps = float(group["eps"]), int(group["ns_steps"])
        if not group["use_cans"]:
            return Recipe(eps, explicit_steps(group))
        if steps == 0:
            return Recipe(eps, ())
        degrees = tuple(_messages.degree_list(group["degree"]))
        # That many steps already lift every singular value that a float can hold.
        return Recipe(eps, None, min(steps, _MAX_SERVED_STEPS), group["delta"], degrees, method)

    @property
    def servable(self) -> bool:
        """Whether the engine takes it. The others are interpreted."""
        return self.coefficients is None or 0 < len(self.coefficients) <= _MAX_SERVED_STEPS

    def options(self) -> pb.OrthogonalizeOptions:
        """Return the request. Equal recipes share one, so that their matrices share batches."""
        return _options(self)

    def circuits(self) -> list[Circuit]:
        """Return those of the coefficients."""
        return [
            Circuit((Operation("product", 0, 0, 0, fifth, third, 0, 0),), 1, linear)
            for linear, third, fifth in self.coefficients or ()
        ]

    def schedule(self, client: Client, device: torch.device, timeout: float | None) -> Schedule:
        """Look budget mode's up. A GPU has fast 16-bit products, and most CPUs emulate them."""
        lookup = functools.partial(
            client.schedule,
            steps=self.steps,
            delta=self.delta,
            degree=self.degrees,
            timeout=timeout,
        )
        if device.type == "cpu":
            try:
                return lookup(precision="f32", method=self.method)
            except InvalidArgumentError:
                return lookup(precision="f64", method=self.method)
        fits_f16 = self.delta >= _MIN_DELTA_IN_F16 and max(self.degrees) <= _MAX_DEGREE_IN_F16
        if self.method == "fastest" and fits_f16:
            return lookup(precision="f16", method="fastest")
        return lookup()


@functools.lru_cache(256)
def _options(recipe: Recipe) -> pb.OrthogonalizeOptions:
    if recipe.coefficients is not None:
        return _messages.orthogonalize_options(
            {"coefficients": recipe.coefficients, "normalization": "none", "precision": "bf16"}
        )
    return _messages.orthogonalize_options(
        {
            "steps": recipe.steps,
            "delta": recipe.delta,
            "degree": recipe.degrees,
            "min_norm": recipe.min_norm,
            "method": recipe.method,
        }
    )
