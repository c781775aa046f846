"""How a group's `layout`, and its `splits` or `num_heads`, turn a weight into matrices."""

from __future__ import annotations

import contextlib
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

# The axis that holds a layer's outputs, which are its matrix's rows.
_OUTPUT_AXES = {None: 0, "conv": 0, "transposed": 1, "experts": -2, "experts_transposed": -1}


@dataclass(frozen=True)
class Layout:
    """The axes of one weight. A stack of such weights has one more, in front."""

    expert_axes: int  # The leading ones, which only count independent matrices.
    output_axis: int  # The others are its inputs.
    rows: tuple[int, ...]  # Of each part of a fused weight.
    cols: int

    @staticmethod
    def of(name: str, weight: Tensor, group: dict[str, Any]) -> Layout:
        """Raise ValueError unless the group says how to read the weight."""
        layout, splits, shape = group["layout"], group["splits"], list(weight.shape)
        if layout not in _OUTPUT_AXES:
            raise ValueError(f"layout {layout!r} is not one of {list(_OUTPUT_AXES)}")
        if weight.ndim < 2 and hasattr(weight, "_fsdp_flattened"):
            raise ValueError(flattened(name))
        if weight.ndim < 2 or not weight.is_floating_point():
            raise ValueError(
                f"{name} is {weight.dtype} {shape}, not a real matrix; give it to another optimizer"
            )
        if weight.ndim == 3 and layout is None:
            raise ValueError(ambiguous(name, weight))
        axis = _OUTPUT_AXES[layout]
        experts, rows = weight.ndim - 2 if axis < 0 else 0, shape[axis]
        if (heads := group.get("num_heads")) is not None:
            splits = _equal_parts(name, rows, heads, splits)
        parts: tuple[int, ...] = ()
        with contextlib.suppress(TypeError):
            parts = (rows,) if splits is None else tuple(map(operator.index, splits))
        if splits is not None and (sum(parts) != rows or min(parts, default=0) < 1):
            raise ValueError(f"splits {splits} must be positive and sum to {name}'s {rows} rows")
        cols = math.prod(shape[experts:]) // max(rows, 1)
        return Layout(experts, axis % weight.ndim, parts, cols)

    def parts(self, stack: Tensor) -> Sequence[Tensor]:
        """Return views of a stack of whole weights: [weights, experts..., outputs, inputs...]."""
        rows_at = self.expert_axes + 1
        if self.output_axis != self.expert_axes:
            stack = stack.movedim(self.output_axis + 1, rows_at)
        return stack.split_with_sizes(self.rows, rows_at) if len(self.rows) > 1 else [stack]

    def matrices(self, part: Tensor) -> Tensor:
        """Return a part with one axis of inputs: a view if the strides allow, and else a copy."""
        inputs_at = self.expert_axes + 2
        return part if part.ndim == inputs_at + 1 else part.flatten(inputs_at)

    def store(self, part: Tensor, matrices: Tensor) -> None:
        """Write to a part what `matrices` gave for it, if that was a copy."""
        if matrices is not part and matrices.untyped_storage() is not part.untyped_storage():
            part.copy_(matrices.view(part.shape))


def ambiguous(name: str, weight: Tensor) -> str:
    """Return the error for a weight that needs a layout."""
    return (
        f"{name} has shape {list(weight.shape)}, which is ambiguous; set its layout to 'conv' for "
        "[out, in, ...] or 'experts' for [..., rows, columns]"
    )


def flattened(name: str) -> str:
    """Return the error for a weight that has lost its shape."""
    return (
        f"{name} has been flattened, as FullyShardedDataParallel and DeepSpeed's ZeRO do, so its "
        "matrices cannot be found; shard the model with torch.distributed.fsdp.fully_shard, or "
        "give DeepSpeed's own Muon our orthogonalize, as docs/frameworks.md shows"
    )


def _equal_parts(name: str, rows: int, heads: object, splits: object) -> list[int]:
    if splits is not None:
        raise ValueError(f"{name} has both num_heads and splits; give one of them")
    if type(heads) is not int or heads < 1 or rows % heads:
        raise ValueError(f"num_heads {heads!r} must be a count that divides {name}'s {rows} rows")
    return [rows // heads] * heads
