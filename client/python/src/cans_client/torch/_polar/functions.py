"""The two functions as operators that PyTorch can compile and map, and their rules for autograd."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from cans_client import _decomposition
from cans_client._client import Client, client_of, number_of, shared_client
from cans_client._errors import InvalidArgumentError
from cans_client._jobs import check_dense, wrap
from cans_client.torch._operators import plain_arithmetic
from cans_client.torch._polar import derivatives, solve

_COMPUTED_IN = {
    torch.bfloat16: torch.float32,
    torch.float16: torch.float32,
    **{each: each for each in (torch.float32, torch.float64, torch.cfloat, torch.cdouble)},
}
_NUMPY_TYPES = {torch.float32: "f", torch.float64: "d"}
_FEW_ENTRIES = 1 << 10  # For so few, NumPy's calls are quicker than PyTorch's.
_LISTED_ENTRIES = 32  # And for so few, a list is the quickest way there.
_ROTATION = "rotation"  # In place of a side.


def tensor_polar(a: Tensor, side: str, server: Client | str | None) -> tuple[Tensor, Tensor]:
    """See `cans_client.polar`."""
    check_dense(a)
    _decomposition.check(a.shape, side)
    return _factors(a, side, server)


def tensor_rotation(a: Tensor, server: Client | str | None) -> Tensor:
    """See `cans_client.nearest_rotation`."""
    check_dense(a)
    _decomposition.check_for_rotation(a.shape, a.is_complex())
    return _factors(a, _ROTATION, server)[0]


def _factors(a: Tensor, side: str, server: Client | str | None) -> tuple[Tensor, Tensor]:
    # An operator takes only plain values.
    where = (None, number_of(server)) if isinstance(server, Client) else (server, 0)
    if _is_unwatched(a):
        return _through_numpy(a, side, _client(*where))
    if not (a.is_floating_point() or a.is_complex()):
        a = a.double()
    if a.dtype not in _COMPUTED_IN:
        raise InvalidArgumentError(f"type {a.dtype} is not supported")
    u, h = _differentiably(a.to(_COMPUTED_IN[a.dtype]), side, *where)
    return u.to(a.dtype), h.to(a.dtype)


def _is_unwatched(a: Tensor) -> bool:
    """Return whether it is small, and nothing records, maps or differentiates what is done to it.

    Then it can skip the operator and autograd, which would take most of its time.
    """
    return not (
        torch.compiler.is_compiling()
        or type(a) not in (Tensor, torch.nn.Parameter)
        or (a.requires_grad and torch.is_grad_enabled())
        or forward_ad._current_level >= 0
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._len_torch_function_stack()
        or torch._C._is_tracing()
    ) and (a.is_cpu and a.dtype in _NUMPY_TYPES and a.numel() <= _FEW_ENTRIES)


def _client(target: str | None, number: int) -> Client:
    return client_of(number) if number else shared_client(target)


def _through_numpy(a: Tensor, side: str, client: Client) -> tuple[Tensor, Tensor]:
    if a.numel() <= _LISTED_ENTRIES and a.untyped_storage().nbytes() >= a.nbytes > 0:  # Not freed.
        array = np.array(a.tolist(), _NUMPY_TYPES[a.dtype])
    else:
        array = wrap(a).bytes().view(_NUMPY_TYPES[a.dtype]).reshape(a.shape)
    if side == _ROTATION:
        return _own(_decomposition.rotation(array, client)), a.new_empty((*a.shape[:-2], 0, 0))
    u, h = _decomposition.decompose(array, side, client)
    return _own(u), _own(h)


def _own(array: Any) -> Tensor:  # noqa: ANN401
    """A tensor on NumPy's memory could never be resized."""
    return torch.from_numpy(array).clone()


# It waits for the host, so the tag keeps it out of CUDA graphs. A rotation's H is empty.
@torch.library.custom_op("cans::polar", mutates_args=(), tags=[torch.Tag.cudagraph_unsafe])
def _operator(a: Tensor, side: str, target: str | None, number: int) -> tuple[Tensor, Tensor]:
    with plain_arithmetic(), torch.device("cpu"):
        host, client = a.detach().cpu(), _client(target, number)
        if side == _ROTATION or (a.dtype in _NUMPY_TYPES and a.numel() <= _FEW_ENTRIES):
            u, h = _through_numpy(host, side, client)
        else:
            u, h = _decomposition.decompose(derivatives.exactly_multiplied(host), side, client)
        return u.to(a).contiguous(), h.to(a).contiguous()


@_operator.register_fake
def _(a: Tensor, side: str, target: str | None, number: int) -> tuple[Tensor, Tensor]:
    n = {"right": a.shape[-1], "left": a.shape[-2], _ROTATION: 0}[side]
    return a.new_empty(a.shape), a.new_empty((*a.shape[:-2], n, n))


class _Polar(torch.autograd.Function):
    @staticmethod
    def forward(a: Tensor, side: str, target: str | None, number: int) -> Any:  # noqa: ANN401
        return _operator(a, side, target, number)

    @staticmethod
    def vmap(info: object, axes: Any, a: Tensor, *rest: Any) -> Any:  # noqa: ANN401
        return _Polar.apply(a.movedim(axes[0], 0), *rest), (0, 0)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:  # noqa: ANN401
        ctx.save_for_backward(inputs[0], *output)
        ctx.save_for_forward(inputs[0], *output)
        ctx.side = inputs[1]

    @staticmethod
    def backward(ctx: Any, of_u: Tensor, of_h: Tensor) -> Any:  # noqa: ANN401
        a, u, h = ctx.saved_tensors
        if ctx.side == _ROTATION:
            return derivatives.gradient(a, u, None, of_u, None), None, None, None
        if ctx.side == "left":  # Aᴴ = Uᴴ·H
            return derivatives.gradient(a.mH, u.mH, h, of_u.mH, of_h).mH, None, None, None
        return derivatives.gradient(a, u, h, of_u, of_h), None, None, None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, *others: None) -> Any:  # noqa: ANN401
        with solve.differentiable(ctx.saved_tensors) as (a, u, h):
            if ctx.side == _ROTATION:
                return derivatives.changes(a, u, None, change)[0], torch.zeros_like(h)
            if ctx.side == "left":
                of_u, of_h = derivatives.changes(a.mH, u.mH, h, change.mH)
                return of_u.mH, of_h
            return derivatives.changes(a, u, h, change)


_operator.register_autograd(_Polar.backward, setup_context=_Polar.setup_context)
_operator.register_vmap(_Polar.vmap)


# torch.compile's first stage refuses a Function that has a forward mode. Its second does not.
@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def _differentiably(a: Tensor, side: str, target: str | None, number: int) -> Any:  # noqa: ANN401
    return _Polar.apply(a, side, target, number)
