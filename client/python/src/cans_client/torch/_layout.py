"""How a parameter group's `layout` and `splits` turn a weight into matrices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

_MATRIX = 2
_AMBIGUOUS = 3
# The axis that holds a layer's outputs, which are its matrix's rows.
_OUTPUT_AXES = {None: 0, "conv": 0, "transposed": 1, "experts": -2, "experts_transposed": -1}


def check(name: str, weight: Tensor, group: dict[str, Any]) -> None:
    """Raise ValueError unless the group says how to read the weight."""
    layout, splits, shape = group["layout"], group["splits"], list(weight.shape)
    if layout not in _OUTPUT_AXES:
        raise ValueError(f"layout {layout!r} is not one of {list(_OUTPUT_AXES)}")
    if weight.ndim < _MATRIX or not weight.is_floating_point():
        raise ValueError(
            f"{name} is {weight.dtype} {shape}, not a real matrix; give it to another optimizer"
        )
    if weight.ndim == _AMBIGUOUS and layout is None:
        raise ValueError(
            f"{name} has shape {shape}, which is ambiguous; set its group's layout to "
            "'conv' for [out, in, k] or 'experts' for [experts, rows, columns]"
        )
    rows = shape[output_axis(group)]
    if splits is not None and (sum(splits) != rows or any(size < 1 for size in splits)):
        raise ValueError(f"splits {list(splits)} must be positive and sum to {name}'s {rows} rows")


def output_axis(group: dict[str, Any]) -> int:
    """Return the axis that `splits` divides."""
    return _OUTPUT_AXES[group["layout"]]


def stack_axes(ndim: int, group: dict[str, Any]) -> int:
    """Return how many leading axes only count independent matrices."""
    return ndim - _MATRIX if output_axis(group) < 0 else 0


def sizes(shape: Sequence[int], group: dict[str, Any]) -> list[tuple[int, int]]:
    """Return the outputs and inputs of each part of a weight."""
    rows = shape[output_axis(group)]
    cols = math.prod(shape[stack_axes(len(shape), group) :]) // rows
    return [(size, cols) for size in group["splits"] or [rows]]


@dataclass(frozen=True)
class Part:
    """A matrix of a tensor, or a stack of them."""

    name: str
    group: dict[str, Any]
    view: Tensor  # Of the tensor, with the outputs before the inputs, which may have several axes.

    def matrix(self) -> Tensor:
        """Return a view if the strides allow one, and otherwise a copy."""
        if self.view.ndim == _MATRIX:
            return self.view
        return self.view.flatten(stack_axes(self.view.ndim, self.group) + 1)

    def store(self, matrix: Tensor) -> None:
        """Write a new value of `matrix()` to the tensor, unless it is there already."""
        if matrix.data_ptr() != self.view.data_ptr():
            self.view.copy_(matrix.reshape(self.view.shape))


def parts(name: str, tensor: Tensor, group: dict[str, Any]) -> list[Part]:
    """Divide a whole tensor, in its logical order whatever its strides."""
    axis, rows_at = output_axis(group) % tensor.ndim, stack_axes(tensor.ndim, group)
    view = tensor if axis == rows_at else tensor.movedim(axis, rows_at)
    if group["splits"] is None:
        return [Part(name, group, view)]
    return [Part(name, group, each) for each in view.split_with_sizes(group["splits"], rows_at)]
