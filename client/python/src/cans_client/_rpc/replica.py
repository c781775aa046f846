"""One address: how it is dialled and probed, and one attempt at an RPC there."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from cans_client import _process
from cans_client._errors import CansError, DeadlineExceededError, UnavailableError
from cans_client._jobs import Deadline
from cans_client._rpc import framing, response, target, wire
from cans_client._rpc.background import Answers, in_background, outcome_of
from cans_client._rpc.connection import Connection, StreamResetError
from cans_client._rpc.credentials import Credentials
from cans_client._rpc.patience import Patience, TryAgainError, unavailable
from cans_client._rpc.pool import Pool
from cans_client._rpc.response import Caller, Response
from cans_client._types import Settings

T = TypeVar("T")
Send = Callable[[], Iterator[framing.Pieces]]
Receive = Callable[[Response], T]

_PROBE_SECONDS = 1  # Between tries of a replica that is down, while others are up.
_HEALTH_CHECK = "/grpc.health.v1.Health/Check"
_NOT_SERVING = b"\x08\x02"  # The whole of that answer.


class StaleError(Exception):
    """The server let go of an idle connection just as we took it up again."""


class Replica:
    """Thread-safe."""

    def __init__(
        self, address: target.Address, settings: Settings, credentials: Credentials, caller: Caller
    ) -> None:
        """It counts as down until it has been probed."""
        self.address, self.pool = address, Pool(settings.streams or 1)
        self.up, self.probe_at = False, 0.0
        self.late = False  # It has missed a deadline, so others go first until it answers a probe.
        self._credentials, self._caller = credentials, caller
        self._askers: list[Answers] = []
        self._asking = threading.Lock()  # No signal's handler runs while it is held.
        self._tls = settings.tls is not None
        self._server_name = settings.tls.server_name if settings.tls else None
        self._authority = self._server_name or address.name.authority

    def dial(self) -> Connection:
        """Connect. It blocks."""
        context = self._credentials.current().context
        try:
            reached = wire.dial(self.address, context, self._server_name)
            return Connection(reached, self.pool.ping_after)
        except OSError:
            if not self.pool.is_connected():  # Otherwise it may only be at its limit.
                self._mark_down()
            raise

    def probe(self) -> None:
        """Connect, and mark it as up unless it says that it is not serving. It blocks."""
        connection, _ = self.pool.take(self.dial, Patience("", Deadline(None), str))
        try:
            if not self._is_serving(connection):
                raise ConnectionError("its health check says NOT_SERVING")
        except OSError:
            self.pool.drop(connection)
            self._mark_down()
            raise
        self.pool.keep(connection)
        self.up, self.late = True, False

    def share_a_probe(self, answers: Answers) -> None:
        """Have a probe's outcome put there. Threads that ask together get the same one."""

        def work() -> None:
            outcome = outcome_of(self.probe)
            with self._asking:
                askers, self._askers = self._askers, []
            for each in askers:
                each.put(outcome)

        def ask() -> None:
            with self._asking:
                self._askers.append(answers)
                first = len(self._askers) == 1
            if first:
                in_background(work)

        _process.uninterrupted(ask)

    def call(
        self,
        connection: Connection,
        old: bool,
        patience: Patience,
        path: str,
        send: Send,
        receive: Receive[T],
    ) -> T:
        """Make one attempt on a connection from the pool, which then has it back."""
        keep = False
        try:
            timeout = response.timeout_header(patience.deadline.remaining())
            connection.open(self._headers(path) + timeout, send(), patience.glance)
            result = receive(Response(connection, patience.server))
            keep = True
            return result
        except TryAgainError as failure:
            keep = not isinstance(failure.error, UnavailableError)  # It is only full.
            if not keep:
                self._mark_down()
            raise
        except DeadlineExceededError:
            if not self.late:  # It may be frozen, or the deadline may have been short.
                self.late, self.probe_at = True, 0
            raise
        except OSError as error:
            patience.glance()  # A server resets the stream at its deadline.
            lost = isinstance(error, ConnectionResetError | BrokenPipeError)
            if old and lost and not connection.headers:
                raise StaleError from None
            meaning: Exception = unavailable(patience.server, error)
            if isinstance(error, StreamResetError):
                meaning = response.of_a_reset(patience.server, error)
            if isinstance(meaning, TryAgainError) and isinstance(meaning.error, UnavailableError):
                self._mark_down()
            raise meaning from None
        finally:
            (self.pool.keep if keep else self.pool.drop)(connection)

    def _headers(self, path: str) -> bytes:
        token = self._credentials.current().token
        return response.request_headers(path, self._authority, self._tls, self._caller, token)

    def _is_serving(self, connection: Connection) -> bool:
        """A proxy may not pass the check on. Then the call itself shows whether it is."""
        glance = wire.within(2 * wire.SILENCE_SECONDS)
        connection.open(self._headers(_HEALTH_CHECK), iter([framing.message(b"")]), glance)
        with contextlib.suppress(CansError, TryAgainError, StreamResetError):
            return Response(connection, "").only_message() != _NOT_SERVING
        return True

    def _mark_down(self) -> None:
        """Send it nothing until it has answered a probe."""
        self.up, self.probe_at = False, time.monotonic() + _PROBE_SECONDS
        self.pool.disconnect()
