"""Products whose result is symmetric. A large one computes only a triangle of blocks.

Such a result is a list of strips: each is a band of rows, from the first column to the diagonal.
A small one is a single strip, the whole matrix.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Strips = Sequence[Tensor]

# As in the server: 4 × 4 blocks are 10/16 of the work, if each keeps the whole device busy.
_BLOCKS = 4
_MIN_BLOCK_WORK = 1 << 29
_ALIGNMENT = 8
_LONGEST_SUM = 1 << 14  # A longer sum of alike terms is biased, even in f32.


def bands(side: int) -> list[slice]:
    """Return the rows of each strip of a matrix with that side."""
    block = -(-side // (_BLOCKS * _ALIGNMENT)) * _ALIGNMENT
    if block * block * side < _MIN_BLOCK_WORK:
        return [slice(0, side)]
    return [slice(at, min(at + block, side)) for at in range(0, side, block)]


def cut(whole: Tensor) -> Strips:
    """Return views of a stack's lower strips."""
    return [whole[:, rows, : rows.stop] for rows in bands(whole.shape[-1])]


def diagonals(strips: Strips) -> list[Tensor]:
    """Return views of each strip's stretch of the diagonal."""
    return [each.diagonal(each.shape[2] - each.shape[1], 1, 2) for each in strips]


def trace(strips: Strips) -> Tensor:
    """Return [count, 1, 1]."""
    return functools.reduce(torch.add, (each.sum(1) for each in diagonals(strips))).view(-1, 1, 1)


def frobenius_norm(strips: Strips) -> Tensor:
    """Return [count, 1, 1]. What is left of the diagonal's blocks counts twice."""
    norms = []
    for strip in strips:
        left = strip.shape[2] - strip.shape[1]
        norms.append(torch.linalg.matrix_norm(strip[..., left:], keepdim=True))
        if left:
            norms.append(torch.linalg.matrix_norm(strip[..., :left], keepdim=True) * 2**0.5)
    total: Tensor = functools.reduce(torch.hypot, norms)
    return total


def unrounded_product(a: Tensor, b: Tensor) -> Strips:
    """Return the strips of a·b, in at least f32."""
    if a.shape[2] > _LONGEST_SUM:
        runs = zip(torch.split(a, _LONGEST_SUM, 2), torch.split(b, _LONGEST_SUM, 1), strict=True)
        parts = (unrounded_product(*run) for run in runs)
        return functools.reduce(lambda sums, more: list(map(Tensor.add_, sums, more)), parts)
    return [_wide_product(a[:, rows], b[:, :, : rows.stop]) for rows in bands(a.shape[1])]


def assemble(like: Tensor, write: Callable[[int, Tensor], object]) -> Tensor:
    """Return a new stack. `write` fills each strip, given its number, and the rest is mirrored."""
    whole = like.new_empty(like.shape)
    for number, strip in enumerate(cut(whole)):
        write(number, strip)
        if left := strip.shape[2] - strip.shape[1]:
            whole[:, :left, left : strip.shape[2]].copy_(strip[..., :left].mT)
    return whole


def fused_product(addend: Tensor, a: Tensor, b: Tensor, beta: float, alpha: float) -> Tensor:
    """Return alpha·a·b + beta·addend, which is rounded once."""
    addends, rows = cut(addend), bands(a.shape[1])

    def write(i: int, out: Tensor) -> None:
        factors = a[:, rows[i]], b[:, :, : rows[i].stop]
        torch.baddbmm(addends[i], *factors, beta=beta, alpha=alpha, out=out)

    return assemble(addend, write)


def _wide_product(a: Tensor, b: Tensor) -> Tensor:
    if a.dtype not in (torch.float16, torch.bfloat16):
        return a @ b
    if a.is_cuda or a.is_meta:
        return torch.bmm(a, b, out_dtype=torch.float32)
    return a.float() @ b.float()  # No other device has that call.
