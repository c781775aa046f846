"""Matrices in 8 bits, as `compress` sends them. The proto file gives the format."""

import math
from collections.abc import Iterator

import numpy as np
import numpy.typing as npt

from cans_client._jobs import Array, Bytes
from cans_client._proto import constants

Floats = npt.NDArray[np.float32]

_VALUES = constants.BLOCK_VALUES
_BLOCK = np.dtype([("scale", "<u2"), ("bytes", "i1", _VALUES)])
_AT_A_TIME = 1 << 12  # Blocks. Their values then stay in the cache.
_LARGEST_BYTE = constants.LARGEST_BYTE
_LEAST_SCALE = np.float32(constants.LEAST_SCALE)
_INFINITY, _NAN_SCALE = 0x7F800000, 0x7FC0
_STORED = {"bfloat16": np.uint16, "float16": np.float16, "float32": np.float32}


def packed_size(array: Array) -> int:
    count, size = _matrices(array)
    return count * -(-size // _VALUES) * _BLOCK.itemsize


def pack(array: Array) -> Iterator[memoryview]:
    """Yield its blocks, a few thousand at a time, so that some travel while others are made."""
    if array.type_name not in _STORED:
        yield memoryview(b"")  # The server refuses the header, and says why.
        return
    values = array.bytes().view(_STORED[array.type_name]).reshape(_matrices(array))
    if values.shape[1] % _VALUES:
        values = np.pad(values, [(0, 0), (0, -values.shape[1] % _VALUES)])
    rows = values.reshape(-1, _VALUES)
    for at in range(0, len(rows), _AT_A_TIME):
        yield _pack(_widened(rows[at : at + _AT_A_TIME])).data


def unpack(packed: Bytes, array: Array) -> None:
    blocks = packed.view(_BLOCK)
    values = array.bytes().view(_STORED[array.type_name]).reshape(_matrices(array))
    whole = values.shape[1] % _VALUES == 0
    rows = values.reshape(-1, _VALUES) if whole else np.empty((len(blocks), _VALUES), values.dtype)
    with np.errstate(all="ignore"):
        for at in range(0, len(blocks), _AT_A_TIME):
            some = blocks[at : at + _AT_A_TIME]
            floats = some["bytes"].astype(np.float32)
            floats *= _widened(some["scale"])[:, None]
            rows[at : at + _AT_A_TIME] = _to_bf16(floats) if rows.dtype == np.uint16 else floats
    if not whole and len(values):
        values[:] = rows.reshape(len(values), -1)[:, : values.shape[1]]


def _matrices(array: Array) -> tuple[int, int]:
    """Return how many it has, and the entries of each."""
    return math.prod(array.shape[:-2]), math.prod(array.shape[-2:])


def _pack(floats: Floats) -> Bytes:
    # Magnitudes are ordered as their bits are, and NaN is above all.
    largest = floats.view(np.int32).T & 0x7FFFFFFF
    largest = np.ascontiguousarray(largest).max(0)  # NumPy is slow along a short axis.
    blocks = np.empty(len(floats), _BLOCK)
    with np.errstate(all="ignore"):
        least = np.maximum(largest.view(np.float32) / np.float32(_LARGEST_BYTE), _LEAST_SCALE)
        scales = (least.view(np.uint32) + 0xFFFF >> 16).astype(np.uint16)
        scaled = floats / _widened(scales)[:, None]
        blocks["bytes"] = np.rint(scaled, out=scaled).astype(np.int8)
    blocks["scale"] = np.where(largest >= _INFINITY, _NAN_SCALE, scales * (largest > 0))
    return blocks.view(np.uint8)


def _widened(values: npt.NDArray[np.generic]) -> Floats:
    if values.dtype == np.uint16:
        wide = values.astype(np.uint32)
        wide <<= 16
        return wide.view(np.float32)
    return values.astype(np.float32, copy=False)


def _to_bf16(floats: Floats) -> npt.NDArray[np.uint32]:
    """Round finite values to the nearest, in place. A tie goes away from zero."""
    bits = floats.view(np.uint32)
    bits += 0x8000
    bits >>= 16
    return bits
