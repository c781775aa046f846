"""Products whose result is symmetric: by our kernel, or by PyTorch's batched ones."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from cans_client.torch._device import kernels

_LONGEST_SUM = 1 << 14  # A longer sum of alike terms is biased, even in f32.


@dataclass(frozen=True)
class Terms:
    """What is added to a product: b·scale·D + c·I. Only an unrounded D has a scale."""

    addend: Tensor
    scale: Tensor | None  # For each matrix.
    b: float
    c: float


def gram(x: Tensor, by_kernel: bool) -> Tensor:
    """Return each XᵀX, in at least f32."""
    runs = torch.split(x, _LONGEST_SUM, 1)
    parts = (kernels.gram(run) if by_kernel else _unrounded(run.mT, run) for run in runs)
    return functools.reduce(Tensor.add_, parts)


def product(left: Tensor, right: Tensor, terms: Terms, by_kernel: bool) -> Tensor:
    """Return L·R and the terms, with only their sum rounded to L's type."""
    if not by_kernel:
        return rounded_sum(_unrounded(left, right), terms, left.dtype)
    return quick_product(left, right, 1, terms, by_kernel)


def quick_product(left: Tensor, right: Tensor, a: float, terms: Terms, by_kernel: bool) -> Tensor:
    """Return a·L·R and the terms. PyTorch takes no scale, and rounds the diagonal twice."""
    if not by_kernel:
        return shifted(torch.baddbmm(terms.addend, left, right, beta=terms.b, alpha=a), terms.c)
    return kernels.symmetric_product(left, right, terms.addend, terms.scale, a, terms.b, terms.c)


def rounded_sum(unrounded: Tensor, terms: Terms, dtype: torch.dtype) -> Tensor:
    """Return a product and the terms in that type. The product's diagonal is overwritten."""
    out = torch.empty_like(shifted(unrounded, terms.c), dtype=dtype)
    if terms.scale is None:
        return torch.add(unrounded, terms.addend, alpha=terms.b, out=out)
    return torch.addcmul(unrounded, terms.addend, terms.scale, value=terms.b, out=out)


def shifted(stack: Tensor, c: float) -> Tensor:
    """Add c·I in place."""
    if c != 0:
        stack.diagonal(0, 1, 2).add_(c)
    return stack


def _unrounded(a: Tensor, b: Tensor) -> Tensor:
    if a.dtype not in (torch.float16, torch.bfloat16):
        return a @ b
    if a.is_cuda or a.is_meta:
        return torch.bmm(a, b, out_dtype=torch.float32)
    return a.float() @ b.float()  # No other device has that call.
