"""NumPy arrays and torch tensors as row-major little-endian bytes, and back."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from cans_client._errors import InvalidArgumentError

Bytes = npt.NDArray[np.uint8]

_WIRE_TYPES = {
    "bfloat16": "DTYPE_BF16",
    "float16": "DTYPE_F16",
    "float32": "DTYPE_F32",
    "float64": "DTYPE_F64",
}


@dataclass(frozen=True)
class Packed:
    """A tensor ready to send. `data` may be the caller's own memory."""

    dtype: str
    shape: tuple[int, ...]
    data: Bytes
    unpack: Callable[[Bytes], Any]


def pack(array: object) -> Packed:
    """Take any stride, byte order and device. Integers and booleans become float64."""
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(array, torch.Tensor):
        return _pack_tensor(torch, array)
    if np.ma.is_masked(array):
        raise InvalidArgumentError("the array has masked values; fill them first")
    source = np.asarray(array)
    dtype = np.dtype(np.float64) if source.dtype.kind in "iub" else source.dtype
    wire_type = _wire_type(dtype.name)
    little = dtype.newbyteorder("<") if dtype.byteorder == ">" else dtype
    data = np.require(source, little, ["C", "A"]).reshape(-1).view(np.uint8)
    shape = source.shape
    return Packed(wire_type, shape, data, lambda out: out.view(little).reshape(shape))


def _pack_tensor(torch: Any, tensor: Any) -> Packed:  # noqa: ANN401 (torch is optional)
    if tensor.layout != torch.strided or hasattr(tensor, "placements"):
        raise InvalidArgumentError("sparse and sharded tensors must be made dense and whole first")
    exact = not (tensor.is_floating_point() or tensor.is_complex())
    dtype = torch.float64 if exact else tensor.dtype
    wire_type = _wire_type(_torch_name(dtype))
    shape, device = tuple(tensor.shape), tensor.device
    if tensor.numel() == 0:
        empty = np.empty(0, np.uint8)
        return Packed(wire_type, shape, empty, lambda _: tensor.new_empty(shape, dtype=dtype))
    dense = tensor
    if (
        not (tensor.is_cpu and tensor.is_contiguous())
        or exact
        or tensor.requires_grad
        or tensor.is_neg()
    ):
        dense = tensor.detach().resolve_neg().to("cpu", dtype).contiguous()
    if dense.data_ptr() % dense.element_size() != 0:
        dense = dense.clone()
    if not shape or dense.stride(-1) != 1:  # A contiguous tensor's last axis may be of length 1.
        dense = dense.as_strided((dense.numel(),), (1,))
    data = dense.view(torch.uint8).numpy().reshape(-1)
    return Packed(
        wire_type, shape, data, lambda out: torch.from_numpy(out).view(dtype).view(shape).to(device)
    )


@functools.cache
def _torch_name(dtype: object) -> str:
    return str(dtype).removeprefix("torch.")


def _wire_type(name: str) -> str:
    if name not in _WIRE_TYPES:
        raise InvalidArgumentError(f"type {name} is not supported; use {', '.join(_WIRE_TYPES)}")
    return _WIRE_TYPES[name]
