"""`polar`, which hands a tensor to PyTorch's side of the package."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast, overload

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
    Both have the kind, type and device of `a`, but integers give float64. Tensors get gradients,
    which are NaN for a matrix that is singular to within rounding.

    Args:
        a: A NumPy array or a tensor, real or complex.
        side: "right" for a = U @ H, or "left" for a = H @ U.
        server: A target or a `Client`. By default CANS_SERVER, or else this process.
    """
    if not (server is None or isinstance(server, Client | str)):
        server = ",".join(server)
    if isinstance(a, getattr(sys.modules.get("torch"), "Tensor", ())):
        from cans_client.torch._polar import tensor_polar  # noqa: PLC0415 (torch is optional)

        return tensor_polar(cast("Tensor", a), side, server)
    array = _as_array(a)
    _decomposition.check(array.shape, side)
    client = server if isinstance(server, Client) else shared_client(server)
    wide = array.astype(np.promote_types(array.dtype, np.float32), copy=False)
    u, h = _decomposition.decompose(wide, side, client)
    return u.astype(array.dtype, copy=False), h.astype(array.dtype, copy=False)


def _as_array(a: object) -> npt.NDArray[Any]:
    array = as_ndarray(a)
    if array.dtype.char not in "efdFD":
        raise InvalidArgumentError(
            f"type {array.dtype} is not supported; use float16, 32 or 64, or complex64 or 128"
        )
    return array
