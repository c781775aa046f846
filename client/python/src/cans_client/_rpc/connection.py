"""As much of HTTP/2 (RFC 9113) as a client needs that has one stream open at a time.

The caller's thread does all the work: while it waits to read, it sends. Large pieces go between the
caller's memory and the socket with no copy. The h2 library would copy each byte several times, and
ends a stream at a GOAWAY, which a server sends while it still finishes its work.
"""

import collections
import itertools
import struct
import time
from collections.abc import Callable, Iterator

import hpack

from cans_client._rpc.framing import Pieces
from cans_client._rpc.wire import SILENCE_SECONDS, Wire, within

_DATA, _HEADERS, _, _RESET, _SETTINGS, _PUSH, _PING, _GOAWAY, _WINDOW, _CONTINUATION = range(10)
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
_MAX_QUEUE = 1 << 12  # Only a peer that asks for answers, and reads none, makes it so long.
_MAX_HEADER_BYTES = 1 << 16
_PING_BYTES = 1 << 8  # At most, with TLS.
_CODES = """NO_ERROR PROTOCOL_ERROR INTERNAL_ERROR FLOW_CONTROL_ERROR SETTINGS_TIMEOUT STREAM_CLOSED
FRAME_SIZE_ERROR REFUSED_STREAM CANCEL COMPRESSION_ERROR CONNECT_ERROR ENHANCE_YOUR_CALM
INADEQUATE_SECURITY HTTP_1_1_REQUIRED""".split()  # noqa: SIM905 (a list would take 16 lines)


class StreamResetError(OSError):
    """The peer ended the stream, and gave a code."""

    def __init__(self, code: int) -> None:
        self.name = _name_of(code)
        super().__init__(f"it reset the stream, with {self.name}")


class Connection:
    """For one thread at a time. After any exception it must be closed. Failures are OSErrors."""

    _body: Iterator[Pieces] | None  # What is left of the request.
    _glance: Callable[[], float]
    _data_left: int  # Of the DATA frame that is being read.

    def __init__(self, wire: Wire, ping_after: float) -> None:
        """Greet the server, and wait for its settings. It is pinged after so long a silence."""
        self._wire, self.ping_after = wire, ping_after
        self.used, self.pings_too_often = False, False
        self._padding, self._farewell = 0, ""  # Of the last frame, and still unread; of a GOAWAY.
        self._decoder = hpack.Decoder(_MAX_HEADER_BYTES)
        self._buffer = memoryview(bytearray(_BUFFER_BYTES))
        self._unread = self._buffer[:0]
        self._unsent: collections.deque[bytes | memoryview] = collections.deque([_PREFACE])
        self._window, self._initial_window, self._frame_bytes = _FIRST_WINDOW, _FIRST_WINDOW, 0
        self._consumed = collections.Counter[int]()  # Of our windows, by stream.
        self._stream, self._retired = -1, False
        self._begin(None, within(SILENCE_SECONDS))
        self._ended = True
        settings = _ENABLE_PUSH, 0, _INITIAL_WINDOW, _LARGEST, _MAX_FRAME, _FRAME_BYTES
        self._queue(_SETTINGS, 0, 0, struct.pack(">HIHIHI", *settings))
        self._queue(_WINDOW, 0, 0, struct.pack(">I", _LARGEST - _FIRST_WINDOW))
        try:
            while not self._frame_bytes:
                self._take_frame()
        except BaseException:
            wire.close()
            raise

    def open(self, headers: bytes, body: Iterator[Pieces], glance: Callable[[], float]) -> None:
        """Begin a stream. `glance` says how long to wait at a time, or raises to end the wait."""
        del self._consumed[self._stream]
        self._stream, self.used = self._stream + 2, True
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

    def rest(self) -> bool:
        """Let go of the last call, and return whether it could take another."""
        self._glance = _never_wait
        if not self.used:
            return True
        # The server may answer before the request's end.
        all_sent = self._body is None and self._request_left <= 0
        return all_sent and self._ended and not (self._data_left or self._retired)

    def is_ready(self) -> bool:
        """Take in what came while it was idle, and return whether it can open another stream."""
        try:
            for _ in range(_MAX_PIECES):
                if not (self._unread or self._refill()):
                    return not self._retired and self._stream + 2 <= _LARGEST
                if count := min(self._padding, len(self._unread)):
                    self._unread, self._padding = self._unread[count:], self._padding - count
                else:
                    self._take_frame()
        except OSError:
            pass
        return False

    def close(self) -> None:
        """End the connection, and so any stream on it."""
        self._wire.close()

    def _begin(self, body: Iterator[Pieces] | None, glance: Callable[[], float]) -> None:
        self.headers: dict[str, str] = {}  # The response's, with its trailers once it has ended.
        self._body, self._glance = body, glance
        self._unframed: collections.deque[bytes | memoryview] = collections.deque()
        self._stream_window = self._initial_window
        self._data_left, self._ended = 0, False
        self._request_left = 0  # The pieces in the queue, up to the request's last.
        self._heard_at = time.monotonic()
        self._pinged_at: int | None = None  # What the wire had delivered, if a ping is unanswered.

    def _queue(self, kind: int, flags: int, stream: int, payload: bytes) -> None:
        if len(self._unsent) > _MAX_QUEUE:
            raise ConnectionError("it asks for answers, and reads none")
        self._unsent.append(_FRAME.pack(len(payload) << 8 | kind, flags, stream) + payload)

    def _frame_body(self) -> None:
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
            self._request_left = len(self._unsent)

    def _send(self) -> bool:
        """Return whether anything went."""
        if self._body is not None and len(self._unsent) < _SHORT_QUEUE:
            self._frame_body()
        sent = left = self._wire.send(list(itertools.islice(self._unsent, _MAX_PIECES)))
        while left:
            piece = self._unsent.popleft()
            if len(piece) > left:
                self._unsent.appendleft(memoryview(piece)[left:])
            else:
                self._request_left -= 1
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
            try:
                if len(room) >= _BUFFER_BYTES:
                    sent, count = self._send(), self._wire.receive(room)
                    room = room[count:]
                else:
                    sent, count = self._send(), self._refill()
            except ConnectionResetError as error:
                raise ConnectionResetError(f"{error}{self._farewell}") from None
            if count:
                self._heard_at, self._pinged_at = time.monotonic(), None
            elif not sent and not self._ping_if_silent():
                self._wire.wait(bool(self._unsent), seconds)

    def _ping_if_silent(self) -> bool:
        """Pings find a server that has frozen, or vanished with its socket open.

        On a slow link a ping waits behind the request. While that moves, the server is alive.
        """
        allowed = self.ping_after if self._pinged_at is None else SILENCE_SECONDS
        if time.monotonic() - self._heard_at < allowed:
            return False
        delivered = self._wire.delivered()
        if self._pinged_at is None:
            self._queue(_PING, 0, 0, bytes(8))
        elif delivered <= self._pinged_at + _PING_BYTES:
            raise TimeoutError("it has gone silent")
        self._heard_at, self._pinged_at = time.monotonic(), delivered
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
                fields = dict(self._read_headers(length, flags))
                if ours and not fields.get(":status", "").startswith("1"):  # Those only inform.
                    if self.headers and not flags & _END_STREAM:
                        raise ConnectionError("it sent trailers that do not end the stream")
                    self.headers.update(fields)
            elif kind in (_PUSH, _CONTINUATION):
                raise ConnectionError("it sent headers that belong to no response")
            else:
                self._take_control(kind, flags, stream, self._read(length))
        except (struct.error, hpack.HPACKError) as error:
            raise ConnectionError(f"it sent a malformed frame: {error}") from None
        if ours and kind in (_DATA, _HEADERS) and flags & _END_STREAM:
            self._ended = True

    def _read_headers(self, length: int, flags: int) -> list[tuple[str, str]]:
        block = bytearray(self._read(length)[5 if flags & _PRIORITY else 0 :])
        while not flags & _END_HEADERS and len(block) <= _MAX_HEADER_BYTES:
            length, kind, flags, _ = self._read_frame_head()
            if kind != _CONTINUATION:
                raise ConnectionError("it sent headers that do not end")
            block += self._read(length)
        if len(block) > _MAX_HEADER_BYTES:
            raise ConnectionError("it sent over 64 KiB of headers")
        fields = self._decoder.decode(bytes(block), raw=True)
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
            allowed = settings.get(_MAX_FRAME, self._frame_bytes)
            self._frame_bytes = min(max(allowed, 1 << 14), (1 << 24) - 1)
            self._queue(_SETTINGS, _ACK, 0, b"")
        elif kind == _GOAWAY:
            last, code = struct.unpack_from(">II", payload)
            words = payload[8:108].decode(errors="replace")
            self._retired = True
            self._farewell = f", after a GOAWAY with {_name_of(code)} {words!r}"
            self.pings_too_often |= words == "too_many_pings"
            if last & _LARGEST < self._stream and not self._ended:
                raise ConnectionResetError(f"it takes no more calls here{self._farewell}")
        elif kind == _RESET and stream == self._stream and not self._ended:
            raise StreamResetError(*struct.unpack(">I", payload))


def _name_of(code: int) -> str:
    return _CODES[code] if code < len(_CODES) else f"code {code}"


def _never_wait() -> float:
    """An idle connection that has only part of a frame is not worth waiting for."""
    raise BlockingIOError
