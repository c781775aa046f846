"""As much of HTTP/2 (RFC 9113) as a client needs that has one stream open at a time.

The caller's thread does all the work: while it waits to read, it sends. Large pieces go between the
caller's memory and the socket with no copy. The h2 library would copy each byte several times, and
ends a stream at a GOAWAY, which a server sends while it still finishes its work.
"""

from __future__ import annotations

import collections
import itertools
import struct
import time
from collections.abc import Callable, Iterator

import hpack

from cans_client._rpc.framing import Pieces
from cans_client._rpc.wire import SILENCE_SECONDS, Wire

_DATA, _HEADERS, _RESET, _SETTINGS, _PING, _GOAWAY, _WINDOW, _CONTINUATION = 0, 1, 3, 4, 6, 7, 8, 9
_END_STREAM, _ACK, _END_HEADERS, _PADDED, _PRIORITY = 1, 1, 4, 8, 32
_ENABLE_PUSH, _INITIAL_WINDOW, _MAX_FRAME = 2, 4, 5

_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_FRAME = struct.Struct(">IBI")  # Length and kind, flags, stream.
_FIRST_WINDOW = (1 << 16) - 1
_LARGEST = (1 << 31) - 1  # Of windows and stream numbers. We always read, so our windows are open.
_FRAME_BYTES = 1 << 22
_BUFFER_BYTES = 1 << 16  # For small reads.
_MAX_PIECES = 512  # In one system call.
_FILLING_SECONDS = 1e-3  # Then a frame goes, and travels while the next messages are made.
_SHORT_QUEUE = 3  # Pieces. No more is queued, since our answers to pings wait behind it.


class Connection:
    """For one thread at a time. After any exception it must be closed. Failures are OSErrors."""

    _body: Iterator[Pieces] | None  # What is left of the request.
    _glance: Callable[[], float]
    _data_left: int  # Of the DATA frame that is being read.

    def __init__(self, wire: Wire) -> None:
        """Greet the server, and wait for its settings."""
        self._wire = wire
        self._decoder = hpack.Decoder()
        self._buffer = memoryview(bytearray(_BUFFER_BYTES))
        self._unread = self._buffer[:0]
        self._unsent: collections.deque[bytes | memoryview] = collections.deque([_PREFACE])
        self._window, self._initial_window, self._frame_bytes = _FIRST_WINDOW, _FIRST_WINDOW, 0
        self._consumed = collections.Counter[int]()  # Of our windows, by stream.
        self._stream, self._retired = -1, False
        self._begin(None, lambda: SILENCE_SECONDS)
        self._ended = True
        settings = _ENABLE_PUSH, 0, _INITIAL_WINDOW, _LARGEST, _MAX_FRAME, _FRAME_BYTES
        self._queue(_SETTINGS, 0, 0, struct.pack(">HIHIHI", *settings))
        self._queue(_WINDOW, 0, 0, struct.pack(">I", _LARGEST - _FIRST_WINDOW))
        self._pinged = True  # The greeting asks for an answer as a ping does.
        while not self._frame_bytes:
            self._take_frame()

    def open(self, headers: bytes, body: Iterator[Pieces], glance: Callable[[], float]) -> None:
        """Begin a stream. `glance` says how long to wait at a time, or raises to end the wait."""
        del self._consumed[self._stream]
        self._stream += 2
        self._begin(body, glance)
        starts = range(0, len(headers), self._frame_bytes)
        for at in starts:
            kind, flags = _CONTINUATION if at else _HEADERS, _END_HEADERS * (at == starts[-1])
            self._queue(kind, flags, self._stream, headers[at : at + self._frame_bytes])

    def read_into(self, room: memoryview) -> bool:
        """Fill it from the response's body. Return False if that ends first: see `headers`."""
        while room:
            while not self._data_left:
                if self._ended:
                    return False
                self._take_frame()
            count = min(len(room), self._data_left)
            self._fill(room[:count])
            room, self._data_left = room[count:], self._data_left - count
        return True

    def read_buffered(self, count: int) -> bytes | None:
        """Return the body's next bytes if they have all come, in this frame. It is quicker."""
        if count > self._data_left or count > len(self._unread):
            return None
        self._data_left -= count
        return self._read(count)

    def rest(self) -> None:
        """Let go of the last call, and so of its matrices."""
        self._glance = lambda: SILENCE_SECONDS
        if self._body is not None:  # The server answered before the request's end.
            self._body, self._retired = None, True
            self._unframed.clear()
            self._unsent.clear()

    def is_ready(self) -> bool:
        """Take in what came while it was idle, and return whether it can open another stream."""
        if not self._ended or self._retired or self._stream + 2 > _LARGEST:
            return False
        self._heard_at = time.monotonic()
        try:
            while self._unread or self._refill():
                self._take_frame()
        except OSError:
            return False
        return not self._retired

    def close(self) -> None:
        """End the connection, and so any stream on it."""
        self._wire.close()

    def _begin(self, body: Iterator[Pieces] | None, glance: Callable[[], float]) -> None:
        self.headers: dict[str, str] = {}  # The response's, with its trailers once it has ended.
        self._body, self._glance = body, glance
        self._unframed: collections.deque[bytes | memoryview] = collections.deque()
        self._stream_window = self._initial_window
        self._data_left, self._padding, self._ended = 0, 0, False
        self._heard_at, self._pinged = time.monotonic(), False

    def _queue(self, kind: int, flags: int, stream: int, payload: bytes) -> None:
        self._unsent.append(_FRAME.pack(len(payload) << 8 | kind, flags, stream) + payload)

    def _frame_body(self) -> None:
        """Queue one frame of the request's body."""
        room = allowed = max(0, min(self._window, self._stream_window, self._frame_bytes))
        pieces: Pieces = []
        leave_at = time.monotonic() + _FILLING_SECONDS
        while self._body is not None and len(pieces) < _MAX_PIECES:
            if not self._unframed:
                if pieces and time.monotonic() > leave_at:
                    break
                if (message := next(self._body, None)) is None:
                    self._body = None
                self._unframed.extend(filter(len, message or ()))
            elif room == 0:
                break
            else:
                piece = self._unframed.popleft()
                if len(piece) > room:
                    self._unframed.appendleft(memoryview(piece)[room:])
                    piece = memoryview(piece)[:room]
                pieces.append(piece)
                room -= len(piece)
        if pieces or self._body is None:
            size, flags = allowed - room, _END_STREAM * (self._body is None)
            self._window, self._stream_window = self._window - size, self._stream_window - size
            self._unsent += [_FRAME.pack(size << 8 | _DATA, flags, self._stream), *pieces]

    def _send(self) -> bool:
        """Return whether anything went."""
        if self._body is not None and len(self._unsent) < _SHORT_QUEUE:
            self._frame_body()
        sent = left = self._wire.send(list(itertools.islice(self._unsent, _MAX_PIECES)))
        while left:
            piece = self._unsent.popleft()
            if len(piece) > left:
                self._unsent.appendleft(memoryview(piece)[left:])
            left = max(0, left - len(piece))
        return sent > 0

    def _refill(self) -> int:
        self._unread = self._buffer[: self._wire.receive(self._buffer)]
        return len(self._unread)

    def _fill(self, room: memoryview) -> None:
        """Fill it from the wire, and send meanwhile."""
        while room:
            if self._unread:
                count = min(len(room), len(self._unread))
                room[:count] = self._unread[:count]
                room, self._unread = room[count:], self._unread[count:]
                continue
            seconds = self._glance()
            sent = self._send()
            if len(room) >= _BUFFER_BYTES:
                count = self._wire.receive(room)
                room = room[count:]
            else:
                count = self._refill()
            if count:
                self._heard_at, self._pinged = time.monotonic(), False
            elif not sent and not self._ping_if_silent():
                self._wire.wait(bool(self._unsent), seconds)

    def _ping_if_silent(self) -> bool:
        """Pings find a server that has frozen, or vanished with its socket open."""
        if time.monotonic() - self._heard_at < SILENCE_SECONDS:
            return False
        if self._pinged:
            raise TimeoutError("it has gone silent")
        self._heard_at, self._pinged = time.monotonic(), True
        self._queue(_PING, 0, 0, bytes(8))
        return True

    def _read(self, count: int) -> bytes:
        if len(self._unread) >= count:
            data, self._unread = self._unread[:count], self._unread[count:]
        else:
            self._fill(data := memoryview(bytearray(count)))
        return bytes(data)

    def _read_frame_head(self) -> tuple[int, int, int, int]:
        """Return its length without padding, its kind, its flags and its stream."""
        self._read(self._padding)
        word, flags, stream = _FRAME.unpack(self._read(_FRAME.size))
        length, kind, self._padding = word >> 8, word & 0xFF, 0
        if length > _FRAME_BYTES or not (self._frame_bytes or kind == _SETTINGS):
            raise ConnectionError("it does not speak gRPC, or expects TLS")
        if kind == _DATA:
            self._consume(length)
        if kind in (_DATA, _HEADERS) and flags & _PADDED:
            self._padding = self._read(1)[0]
            length -= 1 + self._padding
        if length < 0:
            raise ConnectionError("it sent a frame with too much padding")
        return length, kind, flags, stream & _LARGEST

    def _consume(self, count: int) -> None:
        """Reopen the connection's window and the stream's, each when half of it is used."""
        for stream in (0, self._stream):
            self._consumed[stream] += count
            if self._consumed[stream] > _LARGEST // 2:
                self._queue(_WINDOW, 0, stream, struct.pack(">I", self._consumed.pop(stream)))

    def _take_frame(self) -> None:
        length, kind, flags, stream = self._read_frame_head()
        ours = stream == self._stream and not self._ended
        try:
            if kind == _DATA and ours:
                self._data_left = length
            elif kind == _HEADERS:
                fields = self._read_headers(length, flags)
                self.headers.update(fields if ours else ())
            else:
                self._take_control(kind, flags, stream, self._read(length))
        except (struct.error, hpack.HPACKError) as error:
            raise ConnectionError(f"it sent a malformed frame: {error}") from None
        if ours and kind in (_DATA, _HEADERS) and flags & _END_STREAM:
            self._ended = True

    def _read_headers(self, length: int, flags: int) -> list[tuple[str, str]]:
        block = self._read(length)[5 if flags & _PRIORITY else 0 :]
        while not flags & _END_HEADERS:
            length, kind, flags, _ = self._read_frame_head()
            if kind != _CONTINUATION or len(block) > _FRAME_BYTES:
                raise ConnectionError("it sent headers that do not end")
            block += self._read(length)
        fields = self._decoder.decode(block, raw=True)
        return [(key.decode("latin-1"), value.decode("latin-1")) for key, value in fields]

    def _take_control(self, kind: int, flags: int, stream: int, payload: bytes) -> None:
        if kind == _WINDOW:
            (more,) = struct.unpack(">I", payload)
            self._window += (more & _LARGEST) * (stream == 0)
            self._stream_window += (more & _LARGEST) * (stream == self._stream)
        elif kind == _PING and not flags & _ACK:
            self._queue(_PING, _ACK, 0, payload)
        elif kind == _SETTINGS and not flags & _ACK:
            settings = dict(struct.iter_unpack(">HI", payload))
            initial = settings.get(_INITIAL_WINDOW, self._initial_window)
            self._stream_window += initial - self._initial_window
            self._initial_window = initial
            self._frame_bytes = max(settings.get(_MAX_FRAME, self._frame_bytes), 1 << 14)
            self._queue(_SETTINGS, _ACK, 0, b"")
        elif kind == _GOAWAY:
            self._retired = True
            last, _ = struct.unpack_from(">II", payload)
            if last & _LARGEST < self._stream and not self._ended:
                raise ConnectionResetError("it takes no more calls on this connection")
        elif kind == _RESET and stream == self._stream and not self._ended:
            raise ConnectionAbortedError(
                f"it reset the stream, with code {int.from_bytes(payload, 'big')}"
            )
