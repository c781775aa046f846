"""The derivatives of A = U·H, in operations that can be differentiated again.

For a tall A and a change dA, let H·Z + Z·H = Uᴴ·dA − dAᴴ·U. Then

    dU = U·Z + (dA − U·Uᴴ·dA)·H⁻¹,

which is its own adjoint, so it serves both modes. H is the Hermitian part of UᴴA, and takes its
derivative from U's. The nearest rotation obeys the same, with an H whose least eigenvalue may be
negative. A caller gives None for that H.

Where U has no derivative, the terms without one are left out, so that all stays finite. NaN is
added last, and only to a matrix for which such a term was not zero.
"""

import torch
from torch import Tensor

from cans_client.torch._device import precision
from cans_client.torch._polar import solve
from cans_client.torch._polar.solve import hermitian, norms, with_nan


def exactly_multiplied(a: Tensor) -> Tensor:
    """Widen it, if the trainer has let products of its type round their input."""
    rounds = precision.rounds_f32(a.device.type)
    return a.to(torch.promote_types(a.dtype, torch.float64)) if rounds else a


def gradient(
    a: Tensor, u: Tensor, h: Tensor | None, of_u: Tensor, of_h: Tensor | None, eps: float
) -> Tensor:
    """Return A's, given those of U and H. `eps` is that of the type in which A was given."""
    dtype, of_h = a.dtype, None if h is None else of_h
    if a.numel() == 0:
        return torch.zeros_like(a)
    with torch._C._DisableAutocast():
        a, u, of_u = map(exactly_multiplied, (a, u, of_u))
        size = norms(of_u)
        if of_h is not None:
            of_h = hermitian(exactly_multiplied(of_h))
            size = size + norms(a) * norms(of_h)
        if torch.is_grad_enabled() or torch.autograd.forward_ad._current_level >= 0:
            # A matrix that the loss leaves out must not bring its NaN into a second derivative.
            used = (of_u != 0).any((-2, -1), True)
            used = used if of_h is None else used | (of_h != 0).any((-2, -1), True)
            a, u = (torch.where(used, each, each.detach()) for each in (a, u))
            h = None if h is None else torch.where(used, h, h.detach())
        of_a, undefined = _through_u(a, u, h, of_u if of_h is None else of_u + a @ of_h, size, eps)
        return with_nan(of_a if of_h is None else of_a + u @ of_h, undefined).to(dtype)


def changes(
    a: Tensor, u: Tensor, h: Tensor | None, change: Tensor, eps: float
) -> tuple[Tensor, Tensor]:
    """Return those of U and H, given A's."""
    dtype = a.dtype
    with torch._C._DisableAutocast():
        a, u, change = map(exactly_multiplied, (a, u, change))
        if a.numel() == 0:
            return change.to(dtype), (u.mH @ change).to(dtype)
        of_u, undefined = _through_u(a, u, h, change, norms(change), eps)
        of_h = hermitian(of_u.mH @ a + u.mH @ change)
        return with_nan(of_u, undefined).to(dtype), of_h.to(dtype)


def _through_u(
    a: Tensor, u: Tensor, h: Tensor | None, d: Tensor, size: Tensor, eps: float
) -> tuple[Tensor, Tensor]:
    """Return dU for the change d, and where it is undefined. d has rounding errors of eps·size."""
    if a.shape[-2] < a.shape[-1]:
        of_u, undefined = _through_u(a.mH, u.mH, None, d.mH, size, eps)
        return of_u.mH, undefined
    h, inner = hermitian(u.mH @ a) if h is None else h.to(a.dtype), u.mH @ d
    z, undefined = solve.solve(h, inner - inner.mH, a, u, size, eps, skew=True)
    if a.shape[-2] == a.shape[-1]:
        return u @ z, undefined
    outside, more = solve.solve(h, d - u @ inner, a, u, size, eps, skew=False)
    return u @ z + outside, undefined | more
