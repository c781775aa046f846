"""Solves the equations of solve.py. As an operator, it may look at its values under any transform.

Each matrix is first solved quickly, in its own type. One that is nearly singular is solved again in
f64, from H's eigenvectors, where a term divides by σᵢ + σⱼ or by σⱼ.
"""

import math
from typing import Any

import torch
from torch import Tensor

from cans_client.torch._operators import plain_arithmetic

_SPACE = 3
_ROUNDOFFS = 4  # By so many an entry may be off, from the sums that made it.
_MARGIN = 16  # Between a quick solution's least divisor and its rounding.
_LEAST_DETERMINANT = 1e-4  # For the closed form, which loses digits when two divisors are small.
_F32_EPS, _F64_EPS = torch.finfo(torch.float32).eps, torch.finfo(torch.float64).eps


def solution(
    h: Tensor, c: Tensor, a: Tensor, u: Tensor, size: Tensor, eps: float, skew: bool
) -> tuple[Tensor, Tensor]:
    """Return Z, and for each matrix whether a term that it leaves out was not zero.

    Args:
        h: The Hermitian factor of a tall A.
        c: The right side. Its batch may be broadcast against the others'.
        a: That A.
        u: Its other factor.
        size: C has rounding errors of about eps times this.
        eps: That of the type in which A was given.
        skew: Whether the equation is H·Z + Z·H = C, and not Z·H = C.
    """
    with plain_arithmetic():
        trace = h.diagonal(0, -2, -1).sum(-1)[..., None, None].real
        quickly = _skew if skew else _by_the_inverse
        scaled, sure = quickly(h / trace, c, max(_MARGIN * _noise(h, eps), 2 * eps))
        z, undefined = _empty(h, c, a, u, size, eps, skew)
        torch.div(scaled.expand_as(z), trace, out=z)
        if not (sure := sure & (trace < math.inf)).all():
            doubtful = ~sure.expand_as(undefined)[..., 0, 0]
            own: Any = (x.expand(*z.shape[:-2], -1, -1)[doubtful].cpu() for x in (c, a, u, size))
            again, flags = _term_by_term(*own, eps=eps, skew=skew)
            z[doubtful], undefined[doubtful] = again.to(z), flags.to(z.device)
        return z, undefined


operator = torch.library.custom_op(
    "cans::solve", solution, mutates_args=(), tags=[torch.Tag.cudagraph_unsafe]
)


@operator.register_fake
def _empty(
    h: Tensor, c: Tensor, a: Tensor, u: Tensor, size: Tensor, eps: float, skew: bool
) -> tuple[Tensor, Tensor]:
    batch, *others = (each.shape[:-2] for each in (h, c, a, u, size))
    if others != [batch] * len(others):  # This call is slow.
        batch = torch.broadcast_shapes(batch, *others)  # type: ignore[no-untyped-call]
    return c.new_empty((*batch, *c.shape[-2:])), c.new_zeros((*batch, 1, 1), dtype=torch.bool)


def _noise(h: Tensor, eps: float) -> float:
    """In H's eigenvalues, over the largest, from the sums that made it."""
    return max(_ROUNDOFFS, math.sqrt(h.shape[-1])) * min(eps, _F32_EPS)


def _by_the_inverse(h: Tensor, c: Tensor, least: float) -> tuple[Tensor, Tensor]:
    inverse, failure = torch.linalg.inv_ex(h)
    size = inverse.abs().sum(-1, True).amax(-2, True)
    condition = torch.linalg.matrix_norm(h, keepdim=True) * size
    return c @ inverse, (failure == 0)[..., None, None] & (condition * least < 1)


def _skew(h: Tensor, c: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """H has the trace 1, or is not finite. A real Z has no diagonal, so one σ may be zero."""
    if h.is_complex() or h.shape[-1] > _SPACE:
        values, vectors = torch.linalg.eigh(h.nan_to_num(0, 0, 0))
        sums = _sums(values, h.is_complex())
        z = vectors @ (vectors.mH @ c @ vectors / sums) @ vectors.mH
        # Z is skew, but its rounding was divided by the least σ.
        return (z - z.mH) / 2, sums.amin((-2, -1), True) > least * values[..., -1:, None]
    if h.shape[-1] == _SPACE:
        return _skew_in_space(h, c, max(least, _LEAST_DETERMINANT))
    return c, h.abs().amax((-2, -1), True) * least < 1  # The only divisor is the trace.


def _skew_in_space(h: Tensor, c: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """For axial vectors, the equation is M·z = c with M = I − H. So Z is M·C·M over det M."""
    m = torch.eye(_SPACE, dtype=h.dtype, device=h.device) - h
    first, second, third = m.split(1, -2)  # type: ignore[no-untyped-call]
    determinant = torch.linalg.cross(first, second) @ third.mT
    z = m @ c @ m
    return (z - z.mT) / (2 * determinant), determinant > least


def _sums(values: Tensor, with_diagonal: bool) -> Tensor:
    sums = values[..., :, None] + values[..., None, :]
    if not with_diagonal:
        sums.diagonal(0, -2, -1).fill_(math.inf)
    return sums


def _term_by_term(
    c: Tensor, a: Tensor, u: Tensor, size: Tensor, *, eps: float, skew: bool
) -> tuple[Tensor, Tensor]:
    """A divisor counts as zero if rounding A's entries could make it so, and then 0/0 is 0."""
    c, a, u = (each.to(torch.promote_types(each.dtype, torch.float64)) for each in (c, a, u))
    unit = a.abs().amax((-2, -1), True).clamp(min=torch.finfo(torch.float64).tiny)
    a = a / unit
    values, vectors = torch.linalg.eigh((h := u.mH @ a / 2) + h.mH)
    fine = min(eps, _F32_EPS)
    noise = _ROUNDOFFS * fine * torch.linalg.vector_norm(a.abs() @ vectors.abs(), 2, -2)
    noise += _noise(h, _F64_EPS + fine**2) * values[..., -1:]  # From this function, and from U.
    if eps > fine:  # In 16 bits, that worst case would call most large matrices singular.
        spare_rows = a.shape[-2] - a.shape[-1] + 1
        weights = (spare_rows * (u @ vectors).square()).clamp(max=1)
        noise += eps * (weights * (a.square() @ vectors.square())).sum(-2).sqrt()
    if skew:
        terms, divisors = vectors.mH @ c @ vectors, _sums(values, h.is_complex())
        singular = divisors <= _sums(noise, True)
    else:
        terms, divisors = c @ vectors, values[..., None, :]
        singular = divisors <= noise[..., None, :]
    wanted = terms.abs() > max(_ROUNDOFFS * _noise(h, eps), 2 * eps) * size.nan_to_num(0, 0)
    z = torch.where(singular, 0, terms / divisors) @ vectors.mH / unit
    if skew:
        z = ((z := vectors @ z) - z.mH) / 2
    return z, (singular & wanted).any((-2, -1), True)
