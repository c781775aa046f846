"""gRPC on top of HTTP/2: a request's headers, and its response's messages and status."""

import base64
import functools
import math
import re
import urllib.parse

import hpack

from cans_client import _errors
from cans_client._errors import CansError, ResourceExhaustedError
from cans_client._proto import constants
from cans_client._rpc import framing
from cans_client._rpc.connection import Connection, StreamResetError
from cans_client._rpc.patience import TryAgainError, unavailable

Caller = tuple[str, bytes]  # A client's id and name.

_MAX_MESSAGE_BYTES = 1 << 26
_MAX_TIMEOUT_DIGITS = 10**8
_UNKNOWN = 2
# What gRPC makes of the HTTP status of a proxy that gives no status of gRPC's.
_BY_HTTP_STATUS = {"400": 13, "401": 16, "403": 7, "404": 12}
# After these gRPC would give up, but for 429 and 502 to 504. Every job is safe to send again.
_PASSING_HTTP_STATUS = re.compile(r"200|408|429|5\d\d")


class Response:
    """The messages that come back."""

    def __init__(self, body: Connection, server: str) -> None:
        """Take a connection whose stream is open, and the server's name for errors."""
        self._body, self._server = body, server
        self._prefix = memoryview(bytearray(framing.PREFIX.size))

    def next_length(self) -> int | None:
        """Return the next message's length, or None at the end. Raise if the RPC has failed."""
        if not self._body.read_into(self._prefix):
            self._check_status()
            return None
        if self._body.headers.get(":status") != "200":
            self._check_status()
        compressed, length = framing.PREFIX.unpack(self._prefix)
        if compressed or length > _MAX_MESSAGE_BYTES:
            kind = self._body.headers.get("content-type")
            raise broken(f"a message that is compressed or too long, with the content type {kind}")
        return int(length)

    def read_into(self, room: memoryview) -> None:
        if not self._body.read_into(room):
            self._check_status()
            raise broken("a message is cut short")

    def read(self, count: int) -> bytes:
        if (data := self._body.read_buffered(count)) is not None:
            return data
        self.read_into(room := memoryview(bytearray(count)))
        return bytes(room)

    def only_message(self) -> bytes:
        """Return the answer of a unary call."""
        length = self.next_length()
        answer = self.read(length or 0)
        if length is None or self.next_length() is not None:
            raise broken("a question did not get one answer")
        return answer

    def _check_status(self) -> None:
        headers = self._body.headers
        if not re.fullmatch(r"\d{1,9}", headers.get("grpc-status", "")):
            raise _of_a_proxy(self._server, headers)
        if (code := int(headers["grpc-status"])) == 0:
            return
        message = urllib.parse.unquote(headers.get("grpc-message", ""))
        error = _errors.from_code(code, message, headers.get(constants.REASON_KEY, ""))
        if isinstance(error, _errors.UnavailableError):
            raise unavailable(self._server, message)
        if constants.RETRYABLE_KEY in headers or constants.WORDS_OF_NO_THREAD in message:
            raise TryAgainError(error)
        raise error


def _of_a_proxy(server: str, headers: dict[str, str]) -> Exception:
    """Return what a response without a status of gRPC's means."""
    status = headers.get(":status", "none")
    proxy = f"the proxy ({headers['server']})" if "server" in headers else "a proxy"
    if status == "413":
        return ResourceExhaustedError(
            f"{proxy} at {server} refuses so large a request, with HTTP status 413; "
            + constants.CURE_OF_BODY_LIMIT
        )
    message = f"{proxy} answered with HTTP status {status}, and no status of gRPC's"
    if _PASSING_HTTP_STATUS.fullmatch(status):
        return unavailable(server, message)
    return _errors.from_code(_BY_HTTP_STATUS.get(status, _UNKNOWN), f"{server}: {message}")


def of_a_reset(server: str, reset: StreamResetError) -> Exception:
    """Return what it means, by the table in gRPC's "gRPC over HTTP2"."""
    if reset.name == "ENHANCE_YOUR_CALM":
        return TryAgainError(ResourceExhaustedError(f"{server} is full: {reset}"))
    if reset.name == "INADEQUATE_SECURITY":
        return CansError(f"{server} denies permission: {reset}")
    return unavailable(server, reset)


def broken(how: str) -> CansError:
    """Return the error for an answer that makes no sense."""
    return CansError(f"the server broke the protocol: {how}")


@functools.lru_cache(256)
def request_headers(path: str, host: str, tls: bool, caller: Caller, token: str | None) -> bytes:
    """Return them encoded. Those of `timeout_header` may follow."""
    fields = [
        (":method", "POST"),
        (":scheme", "https" if tls else "http"),
        (":path", path),
        (":authority", host),
        ("content-type", "application/grpc"),
        ("te", "trailers"),
        (constants.CLIENT_ID_KEY, caller[0]),
        (constants.CLIENT_NAME_KEY, base64.b64encode(caller[1]).decode().rstrip("=")),
        *[("authorization", f"Bearer {token}")] * bool(token),
    ]
    encoder = hpack.Encoder()
    encoder.header_table_size = 0  # With no table, the same bytes suit every connection.
    return encoder.encode([hpack.NeverIndexedHeaderTuple(*each) for each in fields], huffman=False)


def timeout_header(seconds: float | None) -> bytes:
    if seconds is None:
        return b""
    milliseconds = max(1, int(1000 * seconds))
    text = f"{milliseconds}m" if milliseconds < _MAX_TIMEOUT_DIGITS else f"{math.ceil(seconds)}S"
    header = hpack.NeverIndexedHeaderTuple("grpc-timeout", text)
    return hpack.Encoder().encode([header], huffman=False)
