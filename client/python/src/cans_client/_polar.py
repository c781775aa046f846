"""`polar` and `nearest_rotation`, which hand a tensor to PyTorch's side of the package."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any, cast, overload

import numpy as np
import numpy.typing as npt

from cans_client import _decomposition
from cans_client._client import Client, Server, shared_client
from cans_client._errors import InvalidArgumentError
from cans_client._jobs import as_ndarray

if TYPE_CHECKING:
    from torch import Tensor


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
    if side not in ("right", "left"):
        raise InvalidArgumentError(f"side {side!r} is not 'right' or 'left'")
    return _factors(a, side, server)


@overload
def nearest_rotation(a: Tensor, *, server: Server = None) -> Tensor: ...
@overload
def nearest_rotation(a: npt.ArrayLike, *, server: Server = None) -> npt.NDArray[Any]: ...
def nearest_rotation(a: Any, *, server: Server = None) -> Any:
    """Return the orthogonal matrix with determinant +1 that is nearest to each square matrix.

    Where several are equally near it is one of them, and always the same. `a` must be real.
    Otherwise the arguments, the result's kind and the derivatives are as for `polar`.
    """
    return _factors(a, _decomposition.ROTATION, server)[0]


def _factors(a: Any, side: str, server: Server) -> tuple[Any, Any]:  # noqa: ANN401
    named = server if server is None or isinstance(server, Client | str) else ",".join(server)
    if isinstance(a, getattr(sys.modules.get("torch"), "Tensor", ())):
        import cans_client.torch._polar.functions as tensors  # noqa: PLC0415 (torch is optional)

        return tensors.factors(cast("Tensor", a), side, named)
    a = as_ndarray(a)
    if a.dtype.char not in "efdFD" and a.dtype.name != "bfloat16":
        raise InvalidArgumentError(
            f"type {a.dtype} is not supported; use floats of 16 to 64 bits, or complex ones"
        )
    _decomposition.check(a.shape, side, a.dtype.kind == "c")
    wide = a if a.dtype.char in "fdFD" else a.astype(np.float32)
    client = named if isinstance(named, Client) else shared_client(named)
    u, h = _decomposition.decompose(wide, side, client)
    return u.astype(a.dtype, copy=False), h.astype(a.dtype, copy=False)
