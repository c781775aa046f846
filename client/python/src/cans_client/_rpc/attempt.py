"""One attempt at an RPC: gRPC's headers, messages and status, on a connection of its own."""

from __future__ import annotations

import functools
import math
import urllib.parse
from collections.abc import Callable, Iterator
from typing import TypeVar

import hpack
from google.protobuf.message import DecodeError

from cans_client import _errors
from cans_client._errors import CansError, DeadlineExceededError
from cans_client._rpc import framing
from cans_client._rpc.connection import Connection
from cans_client._rpc.framing import Pieces
from cans_client._rpc.patience import Patience, TryAgainError
from cans_client._rpc.replicas import Replicas, unavailable
from cans_client._settings import Settings

_T = TypeVar("_T")

_MAX_MESSAGE_BYTES = 1 << 26
_MAX_TIMEOUT_DIGITS = 10**8
# What gRPC makes of the HTTP status of a proxy that gives no status of gRPC's.
_BY_HTTP_STATUS = {"401": 16, "429": 14, "502": 14, "503": 14, "504": 14}
_NO_THREAD_LEFT = "Server Threadpool Exhausted"


class Response:
    """The messages that come back."""

    def __init__(self, connection: Connection, patience: Patience) -> None:
        """Take a connection whose stream is open."""
        self._connection, self._patience = connection, patience
        self._prefix = memoryview(bytearray(framing.PREFIX.size))

    def next_length(self) -> int | None:
        """Return the next message's length, or None at the end. Raise if the RPC has failed."""
        if not self._connection.read_into(self._prefix):
            self._check_status()
            return None
        if self._connection.headers.get(":status") != "200":
            self._check_status()
        compressed, length = framing.PREFIX.unpack(self._prefix)
        if compressed or length > _MAX_MESSAGE_BYTES:
            raise broken("a message that is compressed, or too long")
        return int(length)

    def read_into(self, room: memoryview) -> None:
        """Fill it with the message's next bytes."""
        if not self._connection.read_into(room):
            self._check_status()
            raise broken("a message is cut short")

    def read(self, count: int) -> bytes:
        """Return the message's next bytes."""
        if (data := self._connection.read_buffered(count)) is not None:
            return data
        self.read_into(room := memoryview(bytearray(count)))
        return bytes(room)

    def _check_status(self) -> None:
        headers = self._connection.headers
        if headers.get("grpc-status", "").isdecimal():
            code = int(headers["grpc-status"])
            message = urllib.parse.unquote(headers.get("grpc-message", ""))
        else:
            code = _BY_HTTP_STATUS.get(headers.get(":status", ""), 2)
            message = f"HTTP status {headers.get(':status')}, and no status of gRPC's"
        if code == 0:
            return
        error = _errors.from_code(code, message)
        if isinstance(error, _errors.UnavailableError):
            raise unavailable(self._patience, message)
        if "cans-retryable" in headers or _NO_THREAD_LEFT in message:
            raise TryAgainError(error)
        raise error


def broken(how: str) -> CansError:
    """Return the error for an answer that makes no sense."""
    return CansError(f"the server broke the protocol: {how}")


def attempt(
    replicas: Replicas,
    settings: Settings,
    patience: Patience,
    method: str,
    send: Callable[[], Iterator[Pieces]],
    receive: Callable[[Response], _T],
) -> _T:
    """Return what `receive` makes of the response. TryAgainError means that another may succeed."""
    while True:
        replica, connection, old = replicas.connect(patience)
        authority = (settings.tls and settings.tls.server_name) or replica.address.name.authority
        headers = _headers(
            method, authority, bool(settings.tls), replicas.client_id, settings.token
        )
        keep = False
        try:
            connection.open(headers + _timeout(patience), send(), patience.glance)
            result = receive(Response(connection, patience))
            keep = True
            return result
        except DecodeError:
            raise broken("a message that does not parse") from None
        except TryAgainError as failure:
            keep = not isinstance(failure.error, _errors.UnavailableError)  # It is only full.
            if not keep:
                replica.mark_down()
            raise
        except DeadlineExceededError:
            replica.mark_down()  # It may be frozen. If not, it answers the next probe.
            replica.probe_at = 0
            raise
        except OSError as error:
            patience.glance()  # A server resets the stream at its deadline.
            if (
                old
                and isinstance(error, ConnectionResetError | BrokenPipeError)
                and not connection.headers
            ):
                continue  # The server let go of it just as we took it up again.
            replica.mark_down()
            raise unavailable(patience, error) from None
        finally:
            if keep:
                replica.keep(connection)
            else:
                connection.close()  # Which cancels the RPC.


@functools.lru_cache(256)
def _headers(method: str, authority: str, tls: bool, client: str, token: str | None) -> bytes:
    fields = [
        (":method", "POST"),
        (":scheme", "https" if tls else "http"),
        (":path", f"/cans.v1.Orthogonalizer/{method}"),
        (":authority", authority),
        ("content-type", "application/grpc"),
        ("te", "trailers"),
        ("cans-client-id", client),
        *([("authorization", f"Bearer {token}")] if token else []),
    ]
    encoder = hpack.Encoder()
    encoder.header_table_size = 0  # With no table, the same bytes suit every connection.
    return encoder.encode([hpack.NeverIndexedHeaderTuple(*each) for each in fields], huffman=False)


def _timeout(patience: Patience) -> bytes:
    if (seconds := patience.deadline.remaining()) is None:
        return b""
    milliseconds = max(1, int(1000 * seconds))
    text = f"{milliseconds}m" if milliseconds < _MAX_TIMEOUT_DIGITS else f"{math.ceil(seconds)}S"
    return hpack.Encoder().encode(
        [hpack.NeverIndexedHeaderTuple("grpc-timeout", text)], huffman=False
    )
