"""The connections to one replica. Each carries one call at a time, so busy threads need several.

A proxy may limit its connections, and leave further ones waiting for a greeting. So a call takes
whichever comes first, a new connection or one that another call has finished with. And we give up
the ones that we can spare, so that other clients get in.

It has no lock, so that a Ctrl-C anywhere leaves it usable. A race costs one more connection.
"""

import collections
import contextlib
import logging
import time
import weakref
from collections.abc import Callable

from cans_client import _process
from cans_client._errors import ResourceExhaustedError
from cans_client._rpc.background import Answers, in_background
from cans_client._rpc.connection import Connection
from cans_client._rpc.patience import Patience
from cans_client._rpc.wire import SILENCE_SECONDS

_IDLE_SECONDS = 55  # After a minute cansd pings, and nobody would be there to answer.
_SPARE_SECONDS = 2  # For which a connection beyond the wanted number stays idle.
_SLOW_SECONDS = 1  # A dial that takes longer, while the replica answers calls, has met a limit.
_TURN_SECONDS = 0.05


class Pool:
    """Thread-safe."""

    def __init__(self, wanted: int) -> None:
        """So many idle connections are not spare."""
        self.ping_after = SILENCE_SECONDS  # For new connections.
        self._wanted = wanted
        self._open: weakref.WeakSet[Connection] = weakref.WeakSet()
        self._idle: collections.deque[tuple[float, Connection]] = collections.deque()  # Since when.
        self._dials: dict[object, float] = {}  # When each began.
        self._waiting: dict[Answers, float] = {}  # In order, with when each last looked.
        self._tidying_until = 0.0

    def is_connected(self) -> bool:
        return len(self._open) > 0

    def take(self, dial: Callable[[], Connection], patience: Patience) -> tuple[Connection, bool]:
        """Return a connection for this caller alone, and whether it is an old one."""
        if not self._waiting and (found := self._reuse()):
            return found
        bell = Answers()
        try:
            while True:
                self._waiting[bell] = time.monotonic()
                line = self._line()
                if line[:1] == [bell] and (found := self._reuse()):
                    return found
                if len(self._dials) + len(self._idle) < len(line):
                    _process.uninterrupted(lambda: self._start(dial))
                if failure := patience.get(bell, time.monotonic() + _TURN_SECONDS):
                    raise failure
        finally:
            self._waiting.pop(bell, None)
            self._ring(None)

    def keep(self, connection: Connection) -> None:
        """Hold a connection for the next call, unless it is spent or its place is needed."""
        now = time.monotonic()
        self._open.add(connection)
        crowded = any(began < now - _SLOW_SECONDS for began in self._dials.copy().values())
        if connection.used:
            spare = crowded and len(self._open) > 1
        else:  # The call that it was dialled for may have taken another.
            spare = not self._waiting and len(self._idle) >= self._wanted
        if spare or not connection.rest():
            self.drop(connection)
            return
        self._idle.append((now, connection))
        self._ring(None)
        if len(self._idle) > self._wanted and now > self._tidying_until:
            self._tidying_until = now + 2 * _SPARE_SECONDS
            with contextlib.suppress(ResourceExhaustedError):
                _process.spawn(self._tidy)

    def drop(self, connection: Connection) -> None:
        """Close a connection, which cancels any call on it."""
        self._open.discard(connection)
        connection.close()
        if connection.pings_too_often and self.ping_after <= connection.ping_after:
            self.ping_after = 2 * connection.ping_after  # As gRPC's proposal A8 says.
            message = "a server or its proxy said too_many_pings; they are now %g s apart"
            logging.getLogger("cans_client").warning(message, self.ping_after)

    def disconnect(self) -> None:
        with contextlib.suppress(IndexError):
            while True:
                self.drop(self._idle.pop()[1])

    def _reuse(self) -> tuple[Connection, bool] | None:
        """Take the one that was used last, if it is still good."""
        with contextlib.suppress(IndexError):
            while True:
                since, connection = self._idle.pop()
                idle = time.monotonic() - since
                # If a new one is no good, its call must fail. Otherwise we would dial without end.
                if not connection.used and idle < _SLOW_SECONDS:
                    return connection, False
                if idle < _IDLE_SECONDS and connection.is_ready():
                    return connection, True
                self.drop(connection)
        return None

    def _line(self) -> list[Answers]:
        """Return the waiting calls. One that was interrupted as it left is soon passed over."""
        since = time.monotonic() - _SLOW_SECONDS
        return [bell for bell, looked in self._waiting.copy().items() if looked > since]

    def _ring(self, failure: Exception | None) -> None:
        if self._waiting and (line := self._line()):
            line[0].put(failure)

    def _start(self, dial: Callable[[], Connection]) -> None:
        def work() -> None:
            try:
                self.keep(dial())
            except Exception as error:
                self._ring(error)
            finally:
                del self._dials[work]

        self._dials[work] = time.monotonic()
        in_background(work)

    def _tidy(self) -> None:
        while len(self._idle) > self._wanted:
            self._tidying_until = time.monotonic() + 2 * _SPARE_SECONDS
            time.sleep(_SPARE_SECONDS / 2)
            stale = time.monotonic() - _SPARE_SECONDS
            with contextlib.suppress(IndexError):
                while len(self._idle) > self._wanted and self._idle[0][0] < stale:
                    self.drop(self._idle.popleft()[1])
        self._tidying_until = 0
