"""Puts tensor data into messages, and takes it out, by hand. Protobuf would copy it three times."""

from __future__ import annotations

from cans_client._errors import CansError

_VARINT, _FIXED64, _BYTES, _FIXED32 = 0, 1, 2, 5

Pieces = list[bytes | memoryview]


def field(number: int, pieces: Pieces) -> Pieces:
    """Return the pieces of a bytes or message field whose content is `pieces`."""
    return [_varint(number << 3 | _BYTES) + _varint(sum(map(len, pieces))), *pieces]


def take(message: bytes | memoryview, number: int) -> tuple[bytes, memoryview]:
    """Return a serialized message without that field, and the field's content, not copied."""
    view, at = memoryview(message), 0
    while at < len(view):
        start = at
        tag, at = _read_varint(view, at)
        kind = tag & 7
        if kind in (_FIXED64, _FIXED32):
            at += 8 if kind == _FIXED64 else 4
            continue
        value, at = _read_varint(view, at)
        if kind == _BYTES:
            at += value
            if tag >> 3 == number:
                return b"".join((view[:start], view[at:])), view[at - value : at]
    return bytes(view), view[:0]


def _varint(value: int) -> bytes:
    encoded = bytearray()
    while value >> 7:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*encoded, value])


def _read_varint(view: memoryview, at: int) -> tuple[int, int]:
    value = 0
    for i, byte in enumerate(view[at : at + 10]):
        value |= (byte & 0x7F) << 7 * i
        if byte < 0x80:
            return value, at + i + 1
    raise CansError("the server broke the protocol: a message is cut short")
