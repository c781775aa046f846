"""The kernels as PyTorch operators. `choice` says what may be given to them.

Their tiles are fixed. An autotuner could choose differently on two ranks, and then their copies
of a weight would drift apart.
"""

import functools
import importlib
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from cans_client.torch._device.precision import SCRAMBLER

MULTIPLE = 8  # Of a product's sides. A thread then moves 16 bytes at once.
TILE = 128
BLEND_ROWS, BLEND_COLUMNS = 8, 256

_STEP = 64  # The terms that a tile adds to its sums at a time.
_TILING = SCRAMBLER, BLEND_ROWS, BLEND_COLUMNS
_LAUNCH = {"num_warps": 8, "num_stages": 3, "enable_fp_fusion": True}


def lower_tiles(side: int) -> int:
    """Return how many tiles of one symmetric matrix are computed."""
    tiles = -(-side // TILE)
    return tiles * (tiles + 1) // 2


@torch.library.custom_op("cans::gram", mutates_args=())
def gram(x: Tensor) -> Tensor:
    """Return each XᵀX in f32, for a 16-bit stack that lies by rows or by columns."""
    out: Tensor = _empty_gram(x)
    _product(x.mT, x.mT, None, None, out, 1, 0, 0)
    return out


@gram.register_fake
def _empty_gram(x: Tensor) -> Tensor:
    return x.new_empty((x.shape[0], x.shape[2], x.shape[2]), dtype=torch.float32)


@torch.library.custom_op("cans::symmetric_product", mutates_args=())
def symmetric_product(
    left: Tensor, right: Tensor, addend: Tensor, scale: Tensor | None, a: float, b: float, c: float
) -> Tensor:
    """Return a·L·R + b·scale·D + c·I, rounded once to L's type. All are symmetric, and commute.

    Either D has L's type, or it is f32 and comes with a scale for each matrix.
    """
    out = left.new_empty(left.shape)
    _product(left.contiguous(), right.contiguous(), addend.contiguous(), scale, out, a, b, c)
    return out


@symmetric_product.register_fake
def _(left: Tensor, *rest: object) -> Tensor:
    return left.new_empty(left.shape)


@torch.library.custom_op("cans::blend", mutates_args=["targets"])
def blend(
    targets: Sequence[Tensor],
    sources: Sequence[Tensor],
    keep: Tensor,
    take: Tensor,
    hashes: Sequence[Tensor],
) -> None:
    """Replace each T by keep·T + take·S, computed in f32. Where take is zero, S may hold NaN.

    All are contiguous. Given `folded` hashes, 16-bit targets are rounded at random.
    """
    sides = _sides(targets[0], hashes)
    shared = keep, take, *(hashes or (None, None))
    with _on_the_device_of(keep):
        for member, pair in enumerate(zip(targets, sources, strict=True)):
            _source().blend[_tiles(*sides)](*pair, *shared, member, *sides, *_TILING, **_LAUNCH)


@torch.library.custom_op("cans::adamw", mutates_args=["weights", "firsts", "seconds"])
def adamw(
    weights: Sequence[Tensor],
    gradients: Sequence[Tensor],
    firsts: Sequence[Tensor],
    seconds: Sequence[Tensor],
    factors: Tensor,
    numbers: Sequence[float],
    hashes: Sequence[Tensor],
) -> None:
    """Advance the moments, and replace each W by keep·W + take·M / (correction·√V + ε).

    `factors` has those three for each weight, and one whose correction is zero is skipped. The
    `numbers` are β₁, β₂ and ε. The hashes are the weights', and then those of any bf16 moments.
    """
    tensors = weights, gradients, firsts, seconds
    (beta1, beta2, eps), sides = numbers, _sides(weights[0], hashes)
    shared = factors, *[*hashes, *[None] * 4][:6], 1 - beta1, 1 - beta2, beta2, eps
    with _on_the_device_of(factors):
        for member, own in enumerate(zip(*tensors, strict=True)):
            _source().adamw[_tiles(*sides)](*own, *shared, member, *sides, *_TILING, **_LAUNCH)


def folded(hashes: Sequence[Tensor]) -> list[Tensor]:
    """Return the hashes of any number of axes as those of a matrix's rows and columns."""
    count = len(hashes[0])
    if len(hashes) == 1:
        hashes = [hashes[0].new_zeros([count] + [1] * (hashes[0].ndim - 1)), hashes[0]]
    lengths = [each.numel() // count for each in hashes]
    at = min(range(1, len(hashes)), key=lambda i: math.prod(lengths[:i]) + math.prod(lengths[i:]))
    rows, cols = (functools.reduce(torch.bitwise_xor, each) for each in (hashes[:at], hashes[at:]))
    return [rows.contiguous().view(count, -1, 1), cols.contiguous().view(count, 1, -1)]


def _sides(like: Tensor, hashes: Sequence[Tensor]) -> tuple[int, int]:
    height = hashes[0].shape[1] if hashes else len(like)
    return height, like.numel() // height


def _tiles(height: int, width: int) -> tuple[int]:
    return (-(-height // BLEND_ROWS) * -(-width // BLEND_COLUMNS),)


def _product(
    left: Tensor,
    right: Tensor,
    addend: Tensor | None,
    scale: Tensor | None,
    out: Tensor,
    *numbers: float,
) -> None:
    count, side, depth = left.shape
    by_rows = left.stride(2) == 1
    stride = left.stride(0) if count > 1 else 0
    sizes = side, depth, left.stride(1 if by_rows else 2), stride
    if any(size % MULTIPLE for size in sizes) or 1 not in left.stride()[1:]:
        raise ValueError(
            f"the sides and strides of {list(left.shape)}, {list(left.stride())} must be multiples "
            f"of {MULTIPLE}, with one stride of 1"
        )
    pointers, tiles = (left, right, addend, scale, out), count * (-(-side // TILE)) ** 2
    arguments = *pointers, *(size // MULTIPLE for size in sizes), *map(float, numbers)
    with _on_the_device_of(out):
        _source().product[(tiles,)](*arguments, by_rows, MULTIPLE, TILE, _STEP, **_LAUNCH)


def _on_the_device_of(tensor: Tensor) -> torch.cuda.device:
    """Triton launches on the current device. For the CPU, where it is interpreted, that stays."""
    return torch.cuda.device(tensor.get_device())


def _source() -> Any:  # noqa: ANN401 (Triton has no types)
    """Triton is imported by the first launch."""
    return importlib.import_module("cans_client.torch._device.kernels.source")
