"""gRPC's messages, with tensor data put in and taken out by hand. Protobuf would copy it."""

import functools
import struct

PREFIX = struct.Struct(">BI")  # Before each message: whether it is compressed, and its length.

_VARINT, _BYTES = 0, 2

Pieces = list[bytes | memoryview]


def message(fields: bytes, number: int = 0, data: bytes | memoryview = b"") -> Pieces:
    """Return the pieces of a message: serialized fields, and then the bytes field `number`."""
    if len(data) > 0:
        fields += _varint(number << 3 | _BYTES) + _varint(len(data))
    return [PREFIX.pack(0, len(fields) + len(data)) + fields, data]


def find_last(head: bytes | bytearray, length: int, number: int) -> tuple[int, int] | None:
    """Return where that bytes field and its content begin, if it ends the message.

    `head` is the beginning of a serialized message of that length.
    """
    at = 0
    try:
        while True:
            start = at
            tag, at = _read_varint(head, at)
            if tag & 7 not in (_VARINT, _BYTES):
                return None
            value, at = _read_varint(head, at)
            if tag == number << 3 | _BYTES:
                return (start, at) if at + value == length else None
            at += value if tag & 7 == _BYTES else 0
    except IndexError:
        return None


@functools.lru_cache(64)
def _varint(value: int) -> bytes:
    encoded = bytearray()
    while value >> 7:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*encoded, value])


def _read_varint(head: bytes | bytearray, at: int) -> tuple[int, int]:
    value = shift = 0
    while True:
        value |= (head[at] & 0x7F) << shift
        at, shift = at + 1, shift + 7
        if head[at - 1] < 0x80:
            return value, at
