"""Changes to 16-bit weights on the CPU, each in one pass of the engine that rounds at random."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from cans_client import _engine
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client.torch._device import has_values, is_dense
from cans_client.torch._optimizers.plan import Batch

_TYPES = {torch.bfloat16: pb.DTYPE_BF16, torch.float16: pb.DTYPE_F16, torch.float32: pb.DTYPE_F32}


@dataclass(frozen=True)
class EngineUpdate:
    """`apply` allocates no tensor and checks nothing."""

    run: Callable[[], None]
    operands: Sequence[Sequence[Tensor]]  # It holds their memory.
    written: list[Tensor]

    def apply(self) -> None:
        """Change the weights, and any moments."""
        self.run()
        torch.autograd.graph.increment_version(self.written)


def prepare(
    kernel: str,
    batch: Batch,
    counts: Tensor,
    operands: Sequence[Sequence[Tensor]],
    *numbers: object,
) -> EngineUpdate | None:
    """Return the call of one of the engine's kernels, or None where that cannot serve.

    The counts are those that `rounding.tables` would take. The second operand is only read.
    """
    axes = [(own.start, len(own)) for own in batch.spread.indices if isinstance(own, range)]
    if not (_engine.AVAILABLE and len(axes) == len(batch.spread.indices)):
        return None
    if not all(_is_usable(each, own[0].dtype) for own in operands for each in own):
        return None
    places = [(_TYPES[own[0].dtype], [each.data_ptr() for each in own]) for own in operands]
    members = list(zip(map(int, counts.tolist()), batch.places, strict=True))
    run = functools.partial(getattr(_engine.updater(), kernel), places, members, axes, *numbers)
    return EngineUpdate(
        run, operands, [each for own in (operands[0], *operands[2:]) for each in own]
    )


def _is_usable(tensor: Tensor, dtype: torch.dtype) -> bool:
    if not (tensor.is_cpu and dtype in _TYPES and has_values(tensor) and is_dense(tensor, dtype)):
        return False
    end = tensor.storage_offset() * dtype.itemsize + tensor.nbytes
    return tensor.untyped_storage().nbytes() >= end  # FSDP frees a storage, and keeps its tensor.
