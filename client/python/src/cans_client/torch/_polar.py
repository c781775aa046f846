"""`cans_client.polar` on tensors: an operator that PyTorch can compile and map, with gradients."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import torch
from torch import Tensor

from cans_client import _decomposition
from cans_client._client import Client, client_of, number_of, shared_client
from cans_client._errors import InvalidArgumentError
from cans_client._jobs import check_dense
from cans_client.torch._device import precision

_COMPUTED_IN = {
    torch.bfloat16: torch.float32,
    torch.float16: torch.float32,
    **{each: each for each in (torch.float32, torch.float64, torch.cfloat, torch.cdouble)},
}
_LEAST_NOISE = 4  # In H's eigenvalues, as a multiple of the largest one's last place.


def tensor_polar(a: Tensor, side: str, server: Client | str | None) -> tuple[Tensor, Tensor]:
    """See `cans_client.polar`."""
    check_dense(a)
    _decomposition.check(a.shape, side)
    if not (a.is_floating_point() or a.is_complex()):
        a = a.double()
    if a.dtype not in _COMPUTED_IN:
        raise InvalidArgumentError(f"type {a.dtype} is not supported")
    # An operator takes only plain values.
    where = (None, number_of(server)) if isinstance(server, Client) else (server, 0)
    u, h = _Polar.apply(a.to(_COMPUTED_IN[a.dtype]), side, *where)
    return u.to(a.dtype), h.to(a.dtype)


@torch.library.custom_op("cans::polar", mutates_args=(), tags=[torch.Tag.cudagraph_unsafe])
def _operator(a: Tensor, side: str, target: str | None, number: int) -> tuple[Tensor, Tensor]:
    client = client_of(number) if number else shared_client(target)
    with torch.device("cpu"), torch.autocast("cpu", enabled=False):
        u, h = _decomposition.decompose(_exactly_multiplied(a.detach().cpu()), side, client)
    return u.to(a).contiguous(), h.to(a).contiguous()


@_operator.register_fake
def _(a: Tensor, side: str, target: str | None, number: int) -> tuple[Tensor, Tensor]:
    n = a.shape[-1] if side == "right" else a.shape[-2]
    return a.new_empty(a.shape), a.new_empty((*a.shape[:-2], n, n))


@_operator.register_vmap
def _(info: object, axes: Any, a: Tensor, *rest: Any) -> Any:  # noqa: ANN401
    return _operator(a.movedim(axes[0], 0), *rest), (0, 0)


def _exactly_multiplied(a: Tensor) -> Tensor:
    """Widen it, if the trainer has let products of its type round their input."""
    return a.to(torch.promote_types(a.dtype, torch.float64)) if _rounds(a.device) else a


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _rounds(device: torch.device) -> bool:
    return precision.at_least(torch.float32, device) != torch.float32


def _without_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    if device.type == "meta":  # It has none.
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)


class _Polar(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, side: str, target: str | None, number: int) -> Any:  # noqa: ANN401
        return _operator(a, side, target, number)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:  # noqa: ANN401
        ctx.save_for_backward(inputs[0], *output)
        ctx.right = inputs[1] == "right"

    @staticmethod
    def backward(ctx: Any, of_u: Tensor, of_h: Tensor) -> Any:  # noqa: ANN401
        given = [_exactly_multiplied(each) for each in (*ctx.saved_tensors, of_u, of_h)]
        with _without_autocast(of_u.device):
            if ctx.right:
                gradient = _gradient(*given)
            else:  # Aᴴ = UᴴH
                gradient = _gradient(*(each.mH for each in given)).mH
        return gradient.to(of_u.dtype), None, None, None


def _gradient(a: Tensor, u: Tensor, h: Tensor, of_u: Tensor, of_h: Tensor) -> Tensor:
    """H is the Hermitian part of UᴴA, so its gradient goes partly to A and partly to U."""
    if a.numel() == 0:
        return torch.zeros_like(a)
    of_h = (of_h + of_h.mH) / 2
    of_u = of_u + a @ of_h
    if a.shape[-2] >= a.shape[-1]:
        return u @ of_h + _through_u(u, h, of_u)
    small = a @ u.mH
    return u @ of_h + _through_u(u.mH, (small + small.mH) / 2, of_u.mH).mH


def _through_u(u: Tensor, h: Tensor, d: Tensor) -> Tensor:
    """For a tall A it is U·Z + (D − U·UᴴD)·H⁻¹, where H·Z + Z·H = UᴴD − DᴴU."""
    values, vectors = _spectrum(h.detach())
    inner = u.mH @ d
    z = _solve(h, inner - inner.mH, values, vectors)
    gradient = u @ ((z - z.mH) / 2)  # Z is skew, but its rounding was divided by the least σ.
    if u.shape[-2] == u.shape[-1]:
        return gradient
    two = 2 * torch.eye(h.shape[-1], dtype=h.dtype, device=h.device).expand_as(h)
    return gradient + (d - u @ inner) @ _solve(h, two, values, vectors)


def _spectrum(h: Tensor) -> tuple[Tensor, Tensor]:
    """Return H's eigenvalues, or NaNs if the least is lost in rounding, and its eigenvectors."""
    values, vectors = torch.linalg.eigh(h)
    noise = max(_LEAST_NOISE, math.sqrt(h.shape[-1])) * torch.finfo(values.dtype).eps
    return values.where(values[..., :1] > noise * values[..., -1:], torch.nan), vectors


def _solve(h: Tensor, c: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
    """Return the Z of H·Z + Z·H = C. It divides by σᵢ + σⱼ, and never by their difference."""
    if torch.is_grad_enabled():
        z: Tensor = _Solve.apply(h, c, values, vectors)
        return z
    return _Solve.forward(h, c, values, vectors)


class _Solve(torch.autograd.Function):
    """Keeps second derivatives away from that of the eigenvectors, which has those differences."""

    generate_vmap_rule = True

    @staticmethod
    def forward(h: Tensor, c: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
        sums = values[..., :, None] + values[..., None, :]
        return vectors @ (vectors.mH @ c @ vectors / sums) @ vectors.mH

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:  # noqa: ANN401
        ctx.save_for_backward(inputs[0], output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, of_z: Tensor) -> Any:  # noqa: ANN401
        h, z, values, vectors = ctx.saved_tensors
        of_c = _solve(h, of_z, values, vectors)
        return -(of_c @ z.mH + z.mH @ of_c), of_c, None, None
