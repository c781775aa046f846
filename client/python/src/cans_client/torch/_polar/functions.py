"""The two functions as operators that PyTorch can compile and map, and their rules for autograd."""

from typing import Any

import torch
from torch import Tensor

from cans_client._client import Client, by_number, shared_client
from cans_client._decomposition import ROTATION, check, decompose, hermitian_shape
from cans_client._errors import InvalidArgumentError
from cans_client._jobs import check_dense
from cans_client.torch._operators import is_unwatched, plain_arithmetic
from cans_client.torch._polar import derivatives, solve
from cans_client.torch._tasks import TYPES


def factors(a: Tensor, side: str, server: Client | str | None) -> tuple[Tensor, Tensor]:
    """See `cans_client.polar`. The side may also be `ROTATION`."""
    check_dense(a)
    check(a.shape, side, a.is_complex())
    # An operator takes only plain values.
    where = (None, server._number) if isinstance(server, Client) else (server, 0)
    if is_unwatched(a) and a.is_cpu and a.dtype in (torch.float32, torch.float64):
        recorded = a.requires_grad and torch.is_grad_enabled()
        found: Any = _Direct.apply(a, side, *where, 0.0) if recorded else _compute(a, side, *where)
        return found[0], found[1]
    if not (a.is_floating_point() or a.is_complex()):
        a = a.double()
    if a.dtype not in (*TYPES, torch.cfloat, torch.cdouble):
        raise InvalidArgumentError(f"type {a.dtype} is not supported")
    wide = a.to(torch.promote_types(a.dtype, torch.float32))
    u, h = _differentiably(wide, side, *where, torch.finfo(a.dtype).eps)
    return u.to(a.dtype), h.to(a.dtype)


def _compute(a: Tensor, side: str, target: str | None, number: int) -> tuple[Tensor, Tensor]:
    return decompose(a, side, by_number[number] if number else shared_client(target))


# It waits for the host, so the tag keeps it out of CUDA graphs. Only its derivative reads `eps`,
# which is that of the type that `a` was widened from.
@torch.library.custom_op("cans::polar", mutates_args=(), tags=[torch.Tag.cudagraph_unsafe])
def _operator(
    a: Tensor, side: str, target: str | None, number: int, eps: float = 0.0
) -> tuple[Tensor, Tensor]:
    with plain_arithmetic(), torch.device("cpu"):
        host = a.detach().cpu()  # Only a complex one is multiplied here.
        host = derivatives.exactly_multiplied(host) if a.is_complex() else host
        u, h = _compute(host, side, target, number)
        return u.to(a).contiguous(), h.to(a).contiguous()


@_operator.register_fake
def _(a: Tensor, side: str, *others: object) -> tuple[Tensor, Tensor]:
    return a.new_empty(a.shape), a.new_empty(hermitian_shape(a.shape, side))


class _Polar(torch.autograd.Function):
    @staticmethod
    def forward(a: Tensor, side: str, target: str | None, number: int, eps: float) -> Any:  # noqa: ANN401
        return _operator(a, side, target, number, eps)

    @staticmethod
    def vmap(info: object, axes: Any, a: Tensor, *rest: Any) -> Any:  # noqa: ANN401
        return _Polar.apply(a.movedim(axes[0], 0), *rest), (0, 0)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:  # noqa: ANN401
        a, ctx.side, _, _, eps = inputs
        ctx.eps = max(eps, torch.finfo(a.dtype).eps)
        ctx.save_for_backward(a, *output)
        ctx.save_for_forward(a, *output)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, of_u: Tensor | None, of_h: Tensor | None) -> Any:  # noqa: ANN401
        a, u, h = ctx.saved_tensors
        of_u = torch.zeros_like(u) if of_u is None else of_u
        if ctx.side == "left":  # Aᴴ = Uᴴ·H
            of_a = derivatives.gradient(a.mH, u.mH, h, of_u.mH, of_h, ctx.eps).mH
        else:
            h = None if ctx.side == ROTATION else h
            of_a = derivatives.gradient(a, u, h, of_u, of_h, ctx.eps)
        return of_a, None, None, None, None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, *others: None) -> Any:  # noqa: ANN401
        with solve.differentiable(ctx.saved_tensors) as (a, u, h):
            if ctx.side == ROTATION:
                return derivatives.changes(a, u, None, change, ctx.eps)[0], torch.zeros_like(h)
            if ctx.side == "left":
                of_u, of_h = derivatives.changes(a.mH, u.mH, h, change.mH, ctx.eps)
                return of_u.mH, of_h
            return derivatives.changes(a, u, h, change, ctx.eps)


class _Direct(torch.autograd.Function):
    """The same for a tensor that is unwatched. This older form costs less to call."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Any:  # noqa: ANN401
        _Polar.setup_context(ctx, inputs, output := _compute(*inputs[:-1]))
        return output

    backward = staticmethod(_Polar.backward)


_operator.register_autograd(_Polar.backward, setup_context=_Polar.setup_context)
_operator.register_vmap(_Polar.vmap)


# torch.compile's first stage refuses a Function that has a forward mode. Its second does not.
@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def _differentiably(a: Tensor, side: str, target: str | None, number: int, eps: float) -> Any:  # noqa: ANN401
    return _Polar.apply(a, side, target, number, eps)
