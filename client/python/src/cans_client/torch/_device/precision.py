"""Which arithmetic a device can be trusted with, whatever the trainer has set for its own."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from cans_client._types import Schedule

SCRAMBLER = (0x9E3779B9 | 1) - (1 << 32)  # The golden ratio's bits, as an odd and signed number.

_LOW_BITS = (1 << 16) - 1
_DTYPES = {"bf16": torch.bfloat16, "f16": torch.float16, "f32": torch.float32, "f64": torch.float64}
_FIRST_WITH_BF16 = (8, 0)
# Each lets cuBLAS keep sums in 16 bits. A batched product reads only the first, so where cuBLAS
# splits its sums, nothing forbids it to join the parts in the type of the result.
_SHORTCUTS = (
    "allow_fp16_accumulation",
    "allow_fp16_reduced_precision_reduction",
    "allow_bf16_reduced_precision_reduction",
)


def has_f16(device: torch.device) -> bool:
    """Return whether its f16 products are true ones. A TPU computes them in bf16."""
    return device.type in ("cuda", "meta")


def has_bf16(device: torch.device) -> bool:
    """Return whether it has fast products in bf16. Most CPUs emulate them."""
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_capability(device) >= _FIRST_WITH_BF16
    return device.type != "cpu"


def at_least(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Return the type, or f64 for f32 where the trainer has let products round their input."""
    backend = {"cuda": torch.backends.cuda, "cpu": torch.backends.mkldnn}.get(device.type)
    rounds = backend is not None and backend.matmul.fp32_precision not in ("none", "ieee")
    return torch.float64 if dtype == torch.float32 and rounds else dtype


def dtype_of(schedule: Schedule, device: torch.device) -> torch.dtype:
    """Return the type to run it in. An inverse needs more exact sums than PyTorch's f32 gives."""
    inverts = any(op.kind == "inverse" for each in schedule.circuits for op in each.operations)
    return torch.float64 if inverts else at_least(_DTYPES[schedule.precision], device)


def round_at_random(wide: Tensor, hashes: Sequence[Tensor], noise: Tensor) -> None:
    """Change f32 values to ones that bf16 holds, by each axis's hashes. `noise` is i32 scratch."""
    noise.copy_(hashes[0])
    for table in hashes[1:]:
        noise.bitwise_xor_(table)
    noise.mul_(SCRAMBLER).bitwise_right_shift_(16).bitwise_and_(_LOW_BITS)
    wide.view(torch.int32).add_(noise).bitwise_and_(~_LOW_BITS)


@contextlib.contextmanager
def whole_sums() -> Iterator[None]:
    """Turn off PyTorch's settings for sums in 16 bits, and then put them back."""
    settings = torch.backends.cuda.matmul
    allowed = [name for name in _SHORTCUTS if getattr(settings, name)]
    try:
        for name in allowed:
            setattr(settings, name, False)
        yield
    finally:
        for name in allowed:
            setattr(settings, name, True)
