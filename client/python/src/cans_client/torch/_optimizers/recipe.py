"""What a group of Muon's asks to be done with its matrices."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from cans_client._jobs import Job, Options, messages
from cans_client.torch._device.backend import MAX_SERVED_STEPS
from cans_client.torch._optimizers.plan import Group


def explicit_steps(group: Group) -> tuple[tuple[float, ...], ...]:
    """Return a group's `ns_coefficients` as one tuple for each step."""
    given = group["ns_coefficients"]
    given = [each.tolist() if hasattr(each, "tolist") else each for each in given]
    if given and isinstance(given[0], numbers.Real):
        return (tuple(given),) * int(group["ns_steps"])
    return tuple(tuple(map(float, step)) for step in given)


@dataclass(frozen=True)
class MuonRecipe:
    """Budget mode, or else `coefficients` on a matrix that is normalized as PyTorch does it."""

    min_norm: float
    coefficients: tuple[tuple[float, ...], ...] | None = None
    steps: int = 5
    delta: float = 0.1
    degrees: tuple[int, ...] = (5,)
    method: str = "fastest"
    compress: bool = False

    @staticmethod
    def of(group: Group, method: str, compress: bool) -> MuonRecipe:
        """Read a group."""
        eps, steps = float(group["eps"]), int(group["ns_steps"])
        if not group["use_cans"]:
            return MuonRecipe(eps, explicit_steps(group))
        if steps == 0:
            return MuonRecipe(eps, ())
        degrees = tuple(messages.degree_list(group["degree"]))
        # That many steps already lift every singular value that a float can hold.
        steps = min(steps, MAX_SERVED_STEPS)
        return MuonRecipe(eps, None, steps, group["delta"], degrees, method, compress)

    @property
    def options(self) -> Options:
        """See `Recipe`."""
        return _options(self)

    def prepare(self, matrices: Tensor) -> None:
        """Divide as PyTorch does. A norm that overflows gives NaN, and not zeros."""
        if self.coefficients is not None:
            norm = torch.linalg.vector_norm(matrices, dim=(-2, -1), keepdim=True)
            matrices.div_(torch.where(norm.isfinite(), norm.clamp(min=self.min_norm), torch.nan))

    def verify(self, job: Job, names: Sequence[str]) -> None:
        """See `Recipe`. Any finite result will do."""


@functools.lru_cache(256)
def _options(recipe: MuonRecipe) -> Options:
    if recipe.coefficients is not None:
        return messages.orthogonalize_options(
            {"coefficients": recipe.coefficients, "normalization": "none", "precision": "bf16"}
        )
    return messages.orthogonalize_options(
        {
            "steps": recipe.steps,
            "delta": recipe.delta,
            "degree": recipe.degrees,
            "min_norm": recipe.min_norm,
            "method": recipe.method,
            "compress": recipe.compress,
        }
    )
