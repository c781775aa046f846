"""The kernels as PyTorch operators. `choice` says what may be given to them.

Their tiles are fixed. An autotuner could choose differently on two ranks, and then their copies
of a weight would drift apart.
"""

import functools
import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from cans_client.torch._device.precision import SCRAMBLER

MULTIPLE = 8  # Of a product's sides. A thread then moves 16 bytes at once.
TILE = 128
MAX_SIDE = (1 << 31) // TILE - MULTIPLE  # So that offsets within a tile fit 32 bits.
BLEND_ROWS, BLEND_COLUMNS = 8, 256

_Tensors = Sequence[Tensor]
_STEP = 64  # The terms that a tile adds to its sums at a time.
_TILING = SCRAMBLER, BLEND_ROWS, BLEND_COLUMNS
_LAUNCH = {"num_warps": 8, "num_stages": 3, "enable_fp_fusion": True}


def lower_tiles(side: int) -> int:
    """Return how many tiles of one symmetric matrix are computed."""
    tiles = -(-side // TILE)
    return tiles * (tiles + 1) // 2


def _operator(empty: Callable[..., object], *written: str) -> Callable[..., Callable[..., Tensor]]:
    """Do as `torch.library.custom_op`, whose wrappers take longer than a launch."""

    def define(body: Any) -> Any:  # noqa: ANN401
        name = f"cans::{body.__name__}"
        torch.library.define(name, torch.library.infer_schema(body, mutates_args=written))
        torch.library.impl(name, ("cpu", "cuda"), body)
        torch.library.register_fake(name, empty)
        return getattr(torch.ops.cans, body.__name__).default

    return define


def _empty_gram(x: Tensor) -> Tensor:
    return x.new_empty((x.shape[0], x.shape[2], x.shape[2]), dtype=torch.float32)


@_operator(_empty_gram)
def gram(x: Tensor) -> Tensor:
    """Return each XᵀX in f32, for a 16-bit stack that lies by rows or by columns."""
    _product(x.mT, x.mT, None, None, out := _empty_gram(x), 1, 0, 0)
    return out


@_operator(lambda left, *_: left.new_empty(left.shape))
def symmetric_product(
    left: Tensor, right: Tensor, addend: Tensor, scale: Tensor | None, a: float, b: float, c: float
) -> Tensor:
    """Return a·L·R + b·scale·D + c·I, rounded once to L's type. All are symmetric, and commute.

    Either D has L's type, or it is f32 and comes with a scale for each matrix.
    """
    out = left.new_empty(left.shape)
    _product(left.contiguous(), right.contiguous(), addend.contiguous(), scale, out, a, b, c)
    return out


@_operator(lambda *_: None, "targets")
def blend(targets: _Tensors, terms: _Tensors, keep: Tensor, take: Tensor, hashes: _Tensors) -> None:
    """Replace each T by keep·T + take·S, computed in f32. Where take is zero, S may hold NaN.

    All are contiguous. Given `folded` hashes, 16-bit targets are rounded at random.
    """
    _for_each("blend", [targets, terms], (keep, take, *(hashes or (None, None))), hashes)
    torch.autograd.graph.increment_version(targets)


@_operator(lambda *_: None, "weights", "firsts", "seconds")
def adamw(
    weights: _Tensors,
    gradients: _Tensors,
    firsts: _Tensors,
    seconds: _Tensors,
    factors: Tensor,
    numbers: Sequence[float],
    hashes: _Tensors,
) -> None:
    """Advance the moments, and replace each W by keep·W + take·M / (correction·√V + ε).

    `factors` has those three for each weight, and one whose correction is zero is skipped. The
    `numbers` are β₁, β₂ and ε. The hashes are the weights', and then those of any bf16 moments.
    """
    beta1, beta2, eps = numbers
    shared = factors, *[*hashes, *[None] * 4][:6], 1 - beta1, 1 - beta2, beta2, eps
    _for_each("adamw", [weights, gradients, firsts, seconds], shared, hashes)
    torch.autograd.graph.increment_version([*weights, *firsts, *seconds])


def folded(hashes: _Tensors) -> list[Tensor]:
    """Return the hashes of any number of axes as those of a matrix's rows and columns."""
    count = len(hashes[0])
    if len(hashes) == 1:
        hashes = [hashes[0].new_zeros([count] + [1] * (hashes[0].ndim - 1)), hashes[0]]
    lengths = [each.numel() // count for each in hashes]
    at = min(range(1, len(hashes)), key=lambda i: math.prod(lengths[:i]) + math.prod(lengths[i:]))
    rows, cols = (functools.reduce(torch.bitwise_xor, each) for each in (hashes[:at], hashes[at:]))
    return [rows.contiguous().view(count, -1, 1), cols.contiguous().view(count, 1, -1)]


def _for_each(kernel: str, lists: list[_Tensors], rest: Sequence[object], hashes: _Tensors) -> None:
    like = lists[0][0]
    width = like.numel() // (height := hashes[0].shape[1] if hashes else len(like))
    launch = getattr(_source(), kernel)[(-(-height // BLEND_ROWS) * -(-width // BLEND_COLUMNS),)]
    with _on_the_device_of(like):
        for member, own in enumerate(zip(*lists, strict=True)):
            launch(*own, *rest, member, height, width, *_TILING, **_LAUNCH)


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
    if any(n % MULTIPLE for n in sizes) or 1 not in left.stride()[1:] or max(sizes[:3]) > MAX_SIDE:
        raise ValueError(
            f"the sides and strides of {list(left.shape)}, {list(left.stride())} must be multiples "
            f"of {MULTIPLE} up to {MAX_SIDE}, with one stride of 1"
        )
    pointers, tiles = (left, right, addend, scale, out), count * (-(-side // TILE)) ** 2
    arguments = *pointers, *(size // MULTIPLE for size in sizes), *map(float, numbers)
    # Two tiles then fit a multiprocessor, and one's stores overlap the other's sums. With an f32
    # addend, or on another generation, so few registers would spill.
    launch = _LAUNCH | ({"maxnreg": 128} if scale is None and _is_hopper(out.device) else {})
    with _on_the_device_of(out):
        _source().product[(tiles,)](*arguments, by_rows, MULTIPLE, TILE, _STEP, **launch)


@functools.cache
def _is_hopper(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.get_device_capability(device) == (9, 0)


def _on_the_device_of(tensor: Tensor) -> torch.cuda.device:
    """Triton launches on the current device. For the CPU, where it is interpreted, that stays."""
    return torch.cuda.device(tensor.get_device())


def _source() -> Any:  # noqa: ANN401 (Triton has no types)
    """Triton is imported by the first launch."""
    return importlib.import_module("cans_client.torch._device.kernels.source")
