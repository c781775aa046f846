"""A socket to one replica, perhaps through a proxy and with TLS. Every failure is an OSError."""

import base64
import contextlib
import select
import socket
import ssl
import time
import urllib.parse
from collections.abc import Callable, Sequence

from cans_client import _process
from cans_client._errors import InvalidArgumentError
from cans_client._proto import constants
from cans_client._rpc.target import Address, Name, Proxy

SILENCE_SECONDS = constants.SILENCE_MS / 1000  # For a peer to answer, when it has been asked to.

_MAX_PROXY_REPLY = 1 << 14
_TLS_BYTES = 1 << 18  # Encrypted at a time.


class Wire:
    """Sends and receives without blocking. For one thread at a time."""

    def __init__(self, endpoint: socket.socket) -> None:
        endpoint.setblocking(False)
        self._socket = endpoint
        self._poll, self._sent = select.poll(), 0

    def send(self, pieces: Sequence[bytes | memoryview]) -> int:
        """Return how many of their bytes were taken."""
        try:
            count = self._socket.sendmsg(pieces, (), socket.MSG_NOSIGNAL) if pieces else 0
        except BlockingIOError:
            return 0
        self._sent += count
        return count

    def delivered(self) -> int:
        """Return a count of bytes that grows as the peer's machine takes what was sent."""
        return self._sent - _process.undelivered(self._socket.fileno())

    def receive(self, room: memoryview) -> int:
        """Return how many bytes have been put there."""
        try:
            count = self._socket.recv_into(room)
        except BlockingIOError:
            return 0
        if count == 0:
            raise ConnectionResetError("it closed the connection")
        return count

    def wait(self, sending: bool, seconds: float) -> None:
        """Return when there is something to receive, or room to send, or after that long."""
        self._poll.register(self._socket, select.POLLIN | (select.POLLOUT if sending else 0))
        self._poll.poll(1000 * seconds)

    def close(self) -> None:
        self._socket.close()

    __del__ = close


class _TlsWire(Wire):
    """The cipher works on memory, so that the socket is used as it is without TLS."""

    def __init__(self, endpoint: socket.socket, context: ssl.SSLContext, host: str) -> None:
        glance = within(SILENCE_SECONDS)
        self._socket = endpoint
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._unsent, self._room = memoryview(b""), memoryview(bytearray(_TLS_BYTES))
        with _process.no_fork():
            self._tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname=host)
        while not self._shake_hands():
            endpoint.settimeout(glance())
            endpoint.sendall(self._outgoing.read(), socket.MSG_NOSIGNAL)
            self._incoming.write(self._room[: super().receive(self._room)])
        endpoint.sendall(self._outgoing.read(), socket.MSG_NOSIGNAL)
        super().__init__(endpoint)

    def send(self, pieces: Sequence[bytes | memoryview]) -> int:
        taken = 0
        if not self._unsent:
            plain = bytearray()
            for piece in pieces:
                plain += piece[: _TLS_BYTES - len(plain)]
            while taken < len(plain):
                with _process.no_fork():
                    taken += self._tls.write(memoryview(plain)[taken:])
            self._unsent = memoryview(self._outgoing.read())
        if self._unsent:
            self._unsent = self._unsent[super().send([self._unsent]) :]
        return taken

    def receive(self, room: memoryview) -> int:
        filled = 0
        while filled < len(room):
            try:
                with _process.no_fork():
                    count: int = self._tls.read(len(room) - filled, room[filled:])  # type: ignore[assignment]
            except ssl.SSLWantReadError:
                if filled or not (count := super().receive(self._room)):
                    break
                self._incoming.write(self._room[:count])
                continue
            if count == 0:
                if filled:
                    break
                raise ConnectionResetError("it closed the connection")
            filled += count
        return filled

    def wait(self, sending: bool, seconds: float) -> None:
        super().wait(sending or bool(self._unsent), seconds)

    def _shake_hands(self) -> bool:
        with _process.no_fork(), contextlib.suppress(ssl.SSLWantReadError):
            self._tls.do_handshake()
            return True
        return False


def within(seconds: float) -> Callable[[], float]:
    """Return what gives the seconds that are left, and raises once they are over."""
    until = time.monotonic() + seconds

    def glance() -> float:
        if (left := until - time.monotonic()) <= 0:
            raise TimeoutError("it has gone silent")
        return left

    return glance


def dial(address: Address, tls: ssl.SSLContext | None, server_name: str | None) -> Wire:
    """Connect. It blocks, but not for long if the peer is silent."""
    with _process.no_fork():
        endpoint = _process.close_in_children(socket.socket(address.family))
    try:
        endpoint.settimeout(SILENCE_SECONDS)
        if address.family != socket.AF_UNIX:
            endpoint.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if (proxy := address.name.proxy) is None:
            endpoint.connect(address.location)
        else:
            try:
                endpoint.connect(address.location)
                _tunnel(endpoint, address.name, proxy)
            except OSError as error:
                raise proxy.blamed(error) from None
        if tls is None:
            return Wire(endpoint)
        return _TlsWire(endpoint, tls, _expected_host(server_name or address.name.authority))
    except BaseException:
        endpoint.close()
        raise


def _expected_host(name: str) -> str:
    """Return it in ASCII, without any port, brackets, zone or last dot."""
    if name.startswith("[") or name.count(":") == 1:
        name = name[1:].partition("]")[0] if name.startswith("[") else name.partition(":")[0]
    with _process.no_fork(), contextlib.suppress(UnicodeError):
        if name and not name.startswith(".") and "\0" not in name:
            return name.encode("idna").decode().removesuffix(".").partition("%")[0]
    raise InvalidArgumentError(f"the server name {name!r} is not a host's name")


def _tunnel(endpoint: socket.socket, name: Name, proxy: Proxy) -> None:
    lines = [f"CONNECT {name.authority} HTTP/1.1", f"Host: {name.authority}"]
    if login := urllib.parse.unquote_to_bytes(proxy.url.netloc.rpartition("@")[0]):
        lines.append(f"Proxy-Authorization: Basic {base64.b64encode(login).decode()}")
    endpoint.sendall("\r\n".join([*lines, "", ""]).encode(), socket.MSG_NOSIGNAL)
    reply, glance = b"", within(SILENCE_SECONDS)
    # A byte at a time, since the server's first words may follow at once.
    while not reply.endswith(b"\r\n\r\n") and len(reply) < _MAX_PROXY_REPLY:
        endpoint.settimeout(glance())
        if not (byte := endpoint.recv(1)):
            break
        reply += byte
    status = reply.partition(b"\r\n")[0].decode(errors="replace")
    if not status.partition(" ")[2].startswith("2"):
        raise ConnectionRefusedError(f"it answered {status!r}")
