"""How a parameter group's `layout` and `splits` turn a weight into matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

_MATRIX = 2
_AMBIGUOUS = 3


def check(name: str, weight: Tensor, group: dict[str, Any]) -> None:
    """Raise ValueError unless the group says how to read the weight."""
    layout, splits, shape = group["layout"], group["splits"], list(weight.shape)
    if layout not in (None, "conv", "experts"):
        raise ValueError(f"layout {layout!r} is not 'conv' or 'experts'")
    if weight.ndim < _MATRIX or not weight.is_floating_point():
        raise ValueError(
            f"{name} is {weight.dtype} {shape}, not a real matrix; give it to another optimizer"
        )
    if weight.ndim == _AMBIGUOUS and layout is None:
        raise ValueError(
            f"{name} has shape {shape}, which is ambiguous; set its group's layout to "
            "'conv' for [out, in, k] or 'experts' for [experts, rows, columns]"
        )
    rows = shape[-2] if layout == "experts" else shape[0]
    if splits is not None and (sum(splits) != rows or any(size < 1 for size in splits)):
        raise ValueError(f"splits {list(splits)} must be positive and sum to {name}'s {rows} rows")


def split(weight: Tensor, group: dict[str, Any]) -> list[Tensor]:
    """Return matrices, or stacks of them, in the weight's logical order whatever its strides."""
    matrix = weight if group["layout"] == "experts" else weight.flatten(1)
    return (
        [matrix]
        if group["splits"] is None
        else list(torch.split(matrix, list(group["splits"]), dim=-2))
    )


def join(parts: Sequence[Tensor], shape: torch.Size) -> Tensor:
    """Undo `split`."""
    return (parts[0] if len(parts) == 1 else torch.cat(list(parts), dim=-2)).reshape(shape)
