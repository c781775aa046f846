"""Chooses between our kernels and PyTorch's operations, by shapes and devices and never by time.

Tensors without values are given the kernels, so that counts and estimates are those of a GPU.
"""

import functools
import os
import warnings
from collections.abc import Callable, Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from cans_client._errors import CansError, InvalidArgumentError
from cans_client.torch._device.kernels import operators, trials
from cans_client.torch._tasks import has_values, is_dense

# A product needs three tiles along its side to save a third of the work, and about one tile for
# each of a large GPU's multiprocessors. The GPU kit times the sizes around these.
MIN_SIDE, MIN_TILES = 2 * operators.TILE + 1, 120
# Smaller weights cost more in launches than in bytes, and narrower ones leave a tile mostly empty.
MIN_BLENDED, MIN_WIDTH = (1 << 18) + 1, operators.BLEND_COLUMNS // 2

_FIRST_CAPABILITY = (8, 0)
_SHORT = (torch.float16, torch.bfloat16)

_passed: set[tuple[object, ...]] = set()  # Each trial, with its arguments.
_failed: set[torch.device] = set()


def can_multiply(stack: Tensor, dtype: torch.dtype) -> bool:
    """Return whether the symmetric products for this stack, in that type, go to the kernel."""
    count, side = len(stack), min(stack.shape[1:])
    pays = side >= MIN_SIDE and count * operators.lower_tiles(side) >= MIN_TILES
    fits = dtype in _SHORT and max(stack.shape[1:]) <= operators.MAX_SIDE
    return pays and fits and _is_ready(stack, trials.products, dtype)


def can_blend(targets: list[Tensor], sources: Tensor | Sequence[Tensor], at_random: bool) -> bool:
    """Return whether `blend` takes these, which have one shape. If so, it has been compiled."""
    if not _pays(targets[0]):
        return False
    target, source = targets[0].dtype, sources[0].dtype
    known = target in (torch.float32, *_SHORT) and source in (target, torch.bfloat16)
    return known and _can_run([targets, sources], trials.blends, target, source, at_random)


def can_adamw(operands: Sequence[Sequence[Tensor]]) -> bool:
    """Return whether `adamw` takes these 16-bit weights, their gradients and their moments."""
    weight, gradient, *moments = dtypes = [each[0].dtype for each in operands]
    known = gradient in (torch.float32, *_SHORT)
    known &= set(moments) in ({torch.float32}, {torch.bfloat16, weight})
    return known and _pays(operands[0][0]) and _can_run(operands, trials.adamws, *dtypes)


def _pays(like: Tensor) -> bool:
    is_large = run_on(like.device) and like.numel() >= MIN_BLENDED and like.ndim > 0
    return is_large and like.numel() >= MIN_WIDTH * len(like)


def _can_run(
    operands: Sequence[Tensor | Sequence[Tensor]], trial: Callable[..., None], *variant: object
) -> bool:
    dense = all(is_dense(each, own[0].dtype) for own in operands for each in own)
    return dense and _is_ready(operands[0][0], trial, *variant)


def _is_ready(tensor: Tensor, trial: Callable[..., None], *variant: object) -> bool:
    """Return whether the variant may run on the tensor's device. The first call tries it there."""
    device = tensor.device
    if not (run_on(device) and _is_turned_on()) or device in _failed:
        return False
    if not has_values(tensor) or (trial, device, *variant) in _passed:
        return True
    if _is_recording(device):  # A trial waits for its result, which a graph cannot record.
        _go_without(device, "take one step before you record a graph, so that they can be checked")
        return False
    try:
        trial(device, *variant)
    except torch.OutOfMemoryError:  # It says nothing about the kernel.
        raise
    except Exception as error:
        _go_without(device, f"{type(error).__name__}: {error}")
        _failed.add(device)
        return False
    _passed.add((trial, device, *variant))
    return True


def _is_turned_on() -> bool:
    setting = os.environ.get("CANS_GPU_KERNELS") or "on"
    if setting not in ("on", "off"):
        raise InvalidArgumentError(f"CANS_GPU_KERNELS={setting} is not 'on' or 'off'")
    return setting == "on"


@functools.cache
def run_on(device: torch.device) -> bool:
    """Return whether it is one of NVIDIA's GPUs with bf16. PyTorch calls AMD's "cuda" too."""
    if device.type != "cuda" or torch.version.hip:
        return device.type == "meta"
    is_fake = not torch.cuda.is_available()
    return is_fake or torch.cuda.get_device_capability(device) >= _FIRST_CAPABILITY


def _is_recording(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def _go_without(device: torch.device, reason: str) -> None:
    """The two ways round differently, so one rank that changed over would drift from the others."""
    if dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
        raise CansError(
            f"CANS cannot use its Triton kernels on {device}: {reason}. Mend that, or set "
            "CANS_GPU_KERNELS=off on all ranks"
        )
    warnings.warn(
        f"CANS is using PyTorch's operations on {device} in place of its Triton kernels: {reason}. "
        "CANS_GPU_KERNELS=off ends this warning.",
        RuntimeWarning,
        stacklevel=1,
    )
