"""NumPy arrays and torch tensors, seen as row-major little-endian bytes."""

from __future__ import annotations

import contextlib
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from cans_client._errors import InvalidArgumentError, ResourceExhaustedError
from cans_client._jobs.pinned import Pinned
from cans_client._proto import orthogonalizer_pb2 as pb

Bytes = npt.NDArray[np.uint8]

_TYPES = {
    "bfloat16": (pb.DTYPE_BF16, 2),
    "float16": (pb.DTYPE_F16, 2),
    "float32": (pb.DTYPE_F32, 4),
    "float64": (pb.DTYPE_F64, 8),
}
_NAMES = ", ".join(_TYPES)
_SMALL_BYTES = 1 << 17
_NUMPY_NAMES = {"e": "float16", "f": "float32", "d": "float64"}  # `dtype.name` is slow.


class Array:
    """A NumPy array whose bytes are of that type and shape. Making one copies nothing."""

    def __init__(self, value: Any, type_name: str, shape: Sequence[int]) -> None:  # noqa: ANN401
        if type_name not in _TYPES:
            raise InvalidArgumentError(f"type {type_name} is not supported; use {_NAMES}")
        self.value, self.type_name, self.shape = value, type_name, tuple(shape)
        self.dtype, item_size = _TYPES[type_name]
        self.size = math.prod(shape) * item_size  # In bytes.
        self._bytes: Bytes | None = None

    def bytes(self) -> Bytes:
        """Return the value's own memory, if that is dense and on the host, and else a copy."""
        if self._bytes is None:
            values = self._on_host()
            self._bytes = _flat(
                values if values.flags.c_contiguous and values.flags.aligned else values.copy()
            )
        return self._bytes

    def fetch(self) -> None:
        """On the caller's thread, start any copy from a device. `bytes` then serves any thread."""
        self.bytes()

    def snapshot(self) -> None:
        """Keep the bytes as they are now, whatever the caller does with the value."""
        values = self._on_host()
        # NumPy's own copy lets go of the GIL, which costs more than a small copy does.
        small = self.size <= _SMALL_BYTES
        self._bytes = np.frombuffer(values.tobytes(), np.uint8) if small else _flat(values.copy())

    def blank(self, shape: Sequence[int] | None = None) -> Array:
        """Return an array of this kind and type for a result, by default of this shape too."""
        try:
            return self._blank(shape)
        except (MemoryError, ValueError, RuntimeError) as error:  # The last is PyTorch's.
            raise ResourceExhaustedError(f"no memory for the result: {error}") from None

    def store(self) -> None:
        """Make the value what its bytes now hold."""

    def result(self) -> Any:  # noqa: ANN401
        """Return the value of a `blank` array, on the device of the one that it was made from."""
        return self.value

    def _on_host(self) -> npt.NDArray[Any]:
        return np.asarray(self.value)

    def _blank(self, shape: Sequence[int] | None) -> Array:
        value = np.empty(shape or self.value.shape, self.value.dtype)
        return Array(value, self.type_name, shape or self.shape)


def _flat(dense: npt.NDArray[Any]) -> Bytes:
    return dense if dense.dtype == np.uint8 else dense.reshape(-1).view(np.uint8)


def wrap(value: Any) -> Array:  # noqa: ANN401
    """Take any stride, byte order and device. Integers and booleans become float64."""
    if isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ())):
        return _Tensor(value)
    array = as_ndarray(value)
    return Array(array, _NUMPY_NAMES.get(array.dtype.char) or array.dtype.name, array.shape)


def as_ndarray(value: Any) -> npt.NDArray[Any]:  # noqa: ANN401
    """Return a plain, little-endian array. Integers and booleans become float64."""
    if type(value) is not np.ndarray:
        if np.ma.is_masked(value):
            raise InvalidArgumentError("the array has masked values; fill them first")
        try:
            value = np.asarray(value)
        except (ValueError, TypeError, RuntimeError) as error:
            raise InvalidArgumentError(f"the input is not an array: {error}") from None
    array: npt.NDArray[Any] = value
    if array.dtype.kind in "iub":
        return array.astype(np.float64)
    return array.astype(array.dtype.newbyteorder("<")) if array.dtype.byteorder == ">" else array


class _Tensor(Array):
    """NumPy does the copying on the host, since PyTorch's threads may have been lost in a fork."""

    def __init__(self, tensor: Any) -> None:  # noqa: ANN401 (torch is optional)
        self._torch = torch = sys.modules["torch"]
        check_dense(tensor)
        if not (tensor.dtype.is_floating_point or tensor.dtype.is_complex):
            try:
                tensor = tensor.to("cpu" if tensor.is_mps else tensor.device, torch.float64)
            except (RuntimeError, NotImplementedError):
                raise InvalidArgumentError(f"type {tensor.dtype} is not supported") from None
        super().__init__(tensor, str(tensor.dtype).removeprefix("torch."), tensor.shape)
        self._device = tensor.device
        self._pinned: Pinned | None = None
        self._ours = False  # Then it need not be asked about, which lets go of the GIL.

    def fetch(self) -> None:
        if self.value.is_cuda and self._pinned is None and self._bytes is None:
            with contextlib.suppress(RuntimeError):  # Then it takes the slow way, or says why not.
                self._pinned = Pinned(self._torch, self.value)
        if self._pinned is None:
            self.bytes()

    def store(self) -> None:
        if self._pinned is not None:
            self._pinned.store()
        elif self._bytes is not None and not (self.value.is_cpu and self.value.is_contiguous()):
            flat = self._torch.from_numpy(self._bytes).view(self.value.dtype)
            self.value.copy_(flat.view(self.shape))

    def result(self) -> Any:  # noqa: ANN401
        return self.value if self._device.type == "cpu" else self.value.to(self._device)

    def _on_host(self) -> npt.NDArray[Any]:
        tensor = self.value
        if self.size == 0:
            return np.empty(0, np.uint8)
        try:
            if self._pinned is not None:
                tensor = self._pinned.wait()
            elif not self._ours and (not tensor.is_cpu or tensor.is_neg()):
                tensor = tensor.detach().resolve_neg().contiguous().cpu()
            return np.asarray(_Memory(tensor))
        except (RuntimeError, NotImplementedError) as error:
            kind, cause = type(self.value).__name__, str(error).partition("\n")[0]
            raise InvalidArgumentError(
                f"this {kind} on {self._device} has no values to read: {cause}"
            ) from None

    def _blank(self, shape: Sequence[int] | None) -> Array:
        dtype = self.value.dtype
        blank = _Tensor(self._torch.empty(shape or self.shape, dtype=dtype, device="cpu"))
        blank._device, blank._ours = self._device, True
        return blank


class _Memory:
    """Lends a tensor's memory to NumPy. `Tensor.numpy` would make it unresizable for good."""

    def __init__(self, tensor: Any) -> None:  # noqa: ANN401
        storage, width = tensor.untyped_storage(), tensor.element_size()
        self._storage, address = storage, tensor.data_ptr()
        self.__array_interface__: dict[str, Any] = {"version": 3, "data": (address, False)}
        if tensor.is_contiguous() and address % width == 0:
            extent = tensor.nbytes
            self.__array_interface__.update(shape=(extent,), typestr="|u1")
        else:
            shape, strides = tuple(tensor.shape), tuple(each * width for each in tensor.stride())
            extent = sum((n - 1) * each for n, each in zip(shape, strides, strict=True)) + width
            self.__array_interface__.update(shape=shape, strides=strides, typestr=f"<u{width}")
        start = storage.data_ptr() if storage.device.type == "cpu" else 0
        if not start or address + extent > start + storage.nbytes():
            raise RuntimeError("its storage is absent, or was freed")


def check_dense(tensor: Any) -> None:  # noqa: ANN401
    """Refuse a tensor that is not a plain array of its values."""
    torch, sharded = sys.modules["torch"], hasattr(tensor, "placements")
    if tensor.is_nested or tensor.is_quantized:
        kind = "nested" if tensor.is_nested else "quantized"
    elif tensor.layout != torch.strided:
        kind = str(tensor.layout).removeprefix("torch.").lstrip("_")
    elif (lazy := isinstance(tensor, torch.nn.parameter.UninitializedTensorMixin)) or sharded:
        kind = "lazy" if lazy else "sharded"
    else:
        return
    raise InvalidArgumentError(f"a {kind} tensor is not supported; pass a dense, whole one")
