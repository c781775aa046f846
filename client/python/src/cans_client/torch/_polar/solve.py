"""The two equations in H that the derivatives need, and the derivatives of their solutions.

One is H·Z + Z·H = C, for a skew C and Z. The other is Z·H = C. Their derivatives are equations of
the same kind. So nothing differentiates H's eigenvectors, which would divide by σᵢ − σⱼ.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from cans_client.torch._operators import is_unwatched
from cans_client.torch._polar import solver


def solve(
    h: Tensor, c: Tensor, a: Tensor, u: Tensor, size: Tensor, eps: float, skew: bool
) -> tuple[Tensor, Tensor]:
    """Return Z, and whether each is undefined. `solver.operator` has the arguments."""
    if not torch.is_grad_enabled() and is_unwatched(c):
        return solver.solution(h, c, a, u, size, eps, skew)
    solved: tuple[Tensor, Tensor] = _Solve.apply(h, c, a.detach(), u.detach(), size, eps, skew)
    return solved


def hermitian(m: Tensor) -> Tensor:
    return (half := m / 2) + half.mH


def norms(m: Tensor) -> Tensor:
    """Return the Frobenius norms, without a derivative. Their squares may be out of range."""
    sizes = m.detach().abs()
    largest = sizes.amax((-2, -1), True).clamp(min=torch.finfo(m.dtype).tiny)
    found: Tensor = torch.linalg.vector_norm(sizes / largest, 2, (-2, -1), True) * largest
    return found


def with_nan(m: Tensor, where: Tensor) -> Tensor:
    """Make those matrices NaN. A sum, unlike a product, keeps a gradient of zero at zero."""
    return m + torch.where(where, torch.nan, 0).to(m.dtype)


@contextlib.contextmanager
def differentiable(saved: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """Yield a `jvp`'s saved tensors, and let an outer forward mode see what is done with them.

    PyTorch turns forward mode off in there, so `jacfwd` of `jacfwd` would silently be zero. The
    tensors must not be batched, so each Function here has its own rule for `vmap`.
    """
    with forward_ad._set_fwd_grad_enabled(True):
        yield [torch._unpack_dual(each, 0)[0] for each in saved]


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        h: Tensor, c: Tensor, a: Tensor, u: Tensor, size: Tensor, eps: float, skew: bool
    ) -> Any:  # noqa: ANN401
        return solver.operator(h, c, a, u, size, eps, skew)

    @staticmethod
    def vmap(info: object, axes: Any, *arguments: Any) -> Any:  # noqa: ANN401
        *tensors, eps, skew = arguments
        pairs = zip(tensors, axes, strict=False)
        stacked = (each[None] if axis is None else each.movedim(axis, 0) for each, axis in pairs)
        return _Solve.apply(*stacked, eps, skew), (0, 0)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:  # noqa: ANN401
        h, _, a, u, _, ctx.eps, ctx.skew = inputs
        ctx.save_for_backward(h, output[0], a, u)
        ctx.save_for_forward(h, output[0], a, u)
        ctx.mark_non_differentiable(output[1])

    @staticmethod
    def backward(ctx: Any, of_z: Tensor, _: object) -> Any:  # noqa: ANN401
        h, z, a, u = ctx.saved_tensors
        with torch._C._DisableAutocast():
            c = (of_z - of_z.mH) / 2 if ctx.skew else of_z
            of_c, undefined = solve(h, c, a, u, norms(of_z), ctx.eps, ctx.skew)
            of_h = -(z.mH @ of_c + of_c @ z.mH if ctx.skew else z.mH @ of_c)
        return with_nan(of_h, undefined), with_nan(of_c, undefined), *[None] * 5

    @staticmethod
    def jvp(ctx: Any, of_h: Tensor, of_c: Tensor, *others: object) -> Any:  # noqa: ANN401
        with differentiable(ctx.saved_tensors) as (h, z, a, u), torch._C._DisableAutocast():
            c = of_c - (z @ of_h + of_h @ z if ctx.skew else z @ of_h)
            size = norms(of_c) + norms(z) * norms(of_h)
            return with_nan(*solve(h, c, a, u, size, ctx.eps, ctx.skew)), None
