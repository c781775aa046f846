"""Which arithmetic a device can be trusted with, whatever the trainer has set for its own."""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from cans_client import _process
from cans_client._proto import constants
from cans_client._types import Schedule

SCRAMBLER = constants.SCRAMBLER - (1 << 32)  # As a signed number.

_LEAST_NORMAL_F16 = 2.0**-14
_DTYPES = {"bf16": torch.bfloat16, "f16": torch.float16, "f32": torch.float32, "f64": torch.float64}
_FIRST_WITH_BF16 = (8, 0)
# Each lets cuBLAS keep sums in 16 bits. A batched product reads only the first, so where cuBLAS
# splits its sums, nothing forbids it to join the parts in the type of the result.
_SHORTCUTS = (
    "allow_fp16_accumulation",
    "allow_fp16_reduced_precision_reduction",
    "allow_bf16_reduced_precision_reduction",
)
_PRODUCTS: dict[str, Any] = {"cuda": torch.backends.cuda, "cpu": torch.backends.mkldnn}
_changing_settings = _process.PerProcess(threading.RLock)


def has_f16(device: torch.device) -> bool:
    """Return whether its f16 products are true ones.

    A TPU computes them in bf16. AMD's GPUs are "cuda" too, and some flush subnormal numbers.
    """
    return device.type == "meta" or (device.type == "cuda" and not torch.version.hip)


def has_bf16(device: torch.device) -> bool:
    """Return whether it has fast products in bf16. Most CPUs emulate them."""
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_capability(device) >= _FIRST_WITH_BF16
    return device.type != "cpu"


def rounds_f32(device_type: str) -> bool:
    """Return whether the trainer has let its products round their f32 input."""
    backend = _PRODUCTS.get(device_type)
    return backend is not None and backend.matmul.fp32_precision not in ("none", "ieee")


def dtype_of(schedule: Schedule) -> torch.dtype:
    """Return the type to run it in. An inverse needs more exact sums than PyTorch's f32 gives."""
    inverts = any(op.kind == "inverse" for each in schedule.circuits for op in each.operations)
    return torch.float64 if inverts else _DTYPES[schedule.precision]


def round_at_random(
    wide: Tensor, hashes: Sequence[Tensor], noise: Tensor, lift: Tensor | None = None
) -> None:
    """Change f32 values to ones that bf16 holds, or with a `lift`, f16, by each axis's hashes.

    The last two are i32 scratch.
    """
    dropped = 16 if lift is None else 13
    noise.copy_(hashes[0])
    for table in hashes[1:]:
        noise.bitwise_xor_(table)
    noise.mul_(SCRAMBLER).bitwise_right_shift_(32 - dropped).bitwise_and_((1 << dropped) - 1)
    if lift is not None:  # Subnormals are spaced like the least normal numbers, so they join those.
        lift = torch.abs(wide, out=lift.view(torch.float32)).lt_(_LEAST_NORMAL_F16)
        wide.add_(lift.mul_(_LEAST_NORMAL_F16).copysign_(wide))
    wide.nan_to_num_(torch.nan, torch.inf, -torch.inf)  # Noise would carry CUDA's NaN into −0.
    wide.view(torch.int32).add_(noise).bitwise_and_(-1 << dropped)
    if lift is not None:
        wide.sub_(lift)


@contextlib.contextmanager
def true_products() -> Iterator[None]:
    """Turn off PyTorch's settings for sums in 16 bits and for rounded f32, and then put them back.

    They belong to the process, so threads take turns.
    """
    settings = torch.backends.cuda.matmul
    with _changing_settings.get(), contextlib.ExitStack() as undo:
        for name in _SHORTCUTS:
            if getattr(settings, name):
                undo.callback(setattr, settings, name, True)
                setattr(settings, name, False)
        if any(map(rounds_f32, _PRODUCTS)):
            for each in _PRODUCTS.values():
                undo.callback(setattr, each.matmul, "fp32_precision", each.matmul.fp32_precision)
            # The older setting must agree with those. It cannot be read if it never did.
            with contextlib.suppress(RuntimeError):
                older = torch.get_float32_matmul_precision()
                undo.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")
        yield
