"""`polar` and `nearest_rotation`, which hand a tensor to PyTorch's side of the package."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import numpy.typing as npt

from cans_client import _decomposition
from cans_client._client import Client, shared_client
from cans_client._errors import InvalidArgumentError
from cans_client._jobs import as_ndarray

if TYPE_CHECKING:
    from torch import Tensor

Server = Client | str | Sequence[str] | None


@overload
def polar(a: Tensor, side: str = "right", *, server: Server = None) -> tuple[Tensor, Tensor]: ...
@overload
def polar(
    a: npt.ArrayLike, side: str = "right", *, server: Server = None
) -> tuple[npt.NDArray[Any], npt.NDArray[Any]]: ...
def polar(a: Any, side: str = "right", *, server: Server = None) -> tuple[Any, Any]:
    """Return the polar decomposition (U, H) of each matrix in the last two dimensions.

    U has orthonormal columns, or rows if `a` is wide. H is Hermitian and positive semidefinite.
    Both have the kind, type and device of `a`, but integers give float64. Tensors get derivatives
    in both modes. Where U has none, that matrix's is NaN, if the loss depends on it.

    Args:
        a: A NumPy array or a tensor, real or complex.
        side: "right" for a = U @ H, or "left" for a = H @ U.
        server: A target or a `Client`. By default CANS_SERVER, or else this process.
    """
    if _is_a_tensor(a):
        import cans_client.torch._polar.functions as tensors  # noqa: PLC0415 (torch is optional)

        return tensors.tensor_polar(a, side, _named(server))
    array = _as_array(a)
    _decomposition.check(array.shape, side)
    u, h = _decomposition.decompose(_widened(array), side, _client(server))
    return u.astype(array.dtype, copy=False), h.astype(array.dtype, copy=False)


@overload
def nearest_rotation(a: Tensor, *, server: Server = None) -> Tensor: ...
@overload
def nearest_rotation(a: npt.ArrayLike, *, server: Server = None) -> npt.NDArray[Any]: ...
def nearest_rotation(a: Any, *, server: Server = None) -> Any:
    """Return the orthogonal matrix with determinant +1 that is nearest to each square matrix.

    Where several are equally near it is one of them, and always the same. It has the kind, type and
    device of `a`, but integers give float64. Tensors get derivatives, as from `polar`.

    Args:
        a: A real NumPy array or tensor, with its matrices in the last two dimensions.
        server: A target or a `Client`. By default CANS_SERVER, or else this process.
    """
    if _is_a_tensor(a):
        import cans_client.torch._polar.functions as tensors  # noqa: PLC0415

        return tensors.tensor_rotation(a, _named(server))
    array = _as_array(a)
    _decomposition.check_for_rotation(array.shape, array.dtype.kind == "c")
    return _decomposition.rotation(_widened(array), _client(server)).astype(array.dtype, copy=False)


def _is_a_tensor(a: object) -> bool:
    return isinstance(a, getattr(sys.modules.get("torch"), "Tensor", ()))


def _named(server: Server) -> Client | str | None:
    return server if server is None or isinstance(server, Client | str) else ",".join(server)


def _client(server: Server) -> Client:
    return named if isinstance(named := _named(server), Client) else shared_client(named)


def _as_array(a: object) -> npt.NDArray[Any]:
    array = as_ndarray(a)
    if array.dtype.char not in "efdFD" and array.dtype.name != "bfloat16":
        raise InvalidArgumentError(
            f"type {array.dtype} is not supported; use floats of 16 to 64 bits, or complex ones"
        )
    return array


def _widened(array: npt.NDArray[Any]) -> npt.NDArray[Any]:
    return array if array.dtype.char in "fdFD" else array.astype(np.float32)
