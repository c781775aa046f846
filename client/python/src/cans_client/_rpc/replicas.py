"""The replicas behind a target: which of them answer, and the idle connections to each.

It has no lock, so that a Ctrl-C anywhere leaves it usable. A race costs one more connection.
Whatever may block, such as asking DNS, runs on a thread of its own while the caller waits.
"""

from __future__ import annotations

import collections
import contextlib
import functools
import itertools
import math
import queue
import secrets
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from cans_client import _process
from cans_client._errors import ResourceExhaustedError, UnavailableError
from cans_client._rpc import credentials, private_server, target, wire
from cans_client._rpc.connection import Connection
from cans_client._rpc.patience import Patience, TryAgainError
from cans_client._settings import Settings

_T = TypeVar("_T")

_MAX_STREAMS = 64
_RESOLVE_SECONDS = 10  # Between look-ups, so that new replicas get work.
_URGENT_RESOLVE_SECONDS = 2  # The same, while none answers.
_PROBE_SECONDS = 1  # Between tries of a replica that is down, while others are up.
_GRACE_SECONDS = 0.1  # For the other replicas to connect, once the first has.
_IDLE_SECONDS = 55  # After a minute cansd pings, and nobody would be there to answer.


@dataclass(eq=False)
class Replica:
    """One address."""

    address: target.Address
    up: bool = False
    probe_at: float = 0
    idle: collections.deque[tuple[float, Connection]] = field(default_factory=collections.deque)

    def keep(self, connection: Connection) -> None:
        """Hold a connection for the next call."""
        connection.rest()
        self.idle.append((time.monotonic() + _IDLE_SECONDS, connection))
        with contextlib.suppress(IndexError):
            while self.idle[0][0] < time.monotonic():
                self.idle.popleft()[1].close()

    def reuse(self) -> Connection | None:
        """Return the one that was used last, if it is still good."""
        with contextlib.suppress(IndexError):
            while True:
                expiry, connection = self.idle.pop()
                if time.monotonic() < expiry and connection.is_ready():
                    return connection
                connection.close()
        return None

    def disconnect(self) -> None:
        """Close the idle connections."""
        with contextlib.suppress(IndexError):
            while True:
                self.idle.pop()[1].close()

    def mark_down(self) -> None:
        """Send it nothing until it has answered a probe."""
        self.up, self.probe_at = False, time.monotonic() + _PROBE_SECONDS
        self.disconnect()


class Replicas:
    """Takes turns among those that answer. Thread-safe, but valid only in its own process."""

    def __init__(self, settings: Settings) -> None:
        """Nothing is looked up yet."""
        self.client_id = secrets.token_hex(8)  # A server gives each id one turn in its queue.
        self._settings = settings
        self._tls: ssl.SSLContext | None = None
        self._known: list[Replica] = []
        self._resolved_at = -math.inf
        self._turns = itertools.count(secrets.randbelow(1 << 16))

    def streams(self, patience: Patience) -> int:
        """Return how many connections share a call's jobs."""
        if self._settings.streams is None and not self._known:
            with contextlib.suppress(TryAgainError):  # The first attempt meets it again.
                self._look_up(patience, 0)
        count = target.count_replicas([replica.address for replica in self._known])
        return self._settings.streams or max(1, min(count, _MAX_STREAMS))

    def connect(self, patience: Patience) -> tuple[Replica, Connection, bool]:
        """Return a replica, a connection for this caller alone, and whether that is an old one."""
        fresh = not any(replica.up for replica in self._known)
        if fresh:
            self._look_up(patience, _URGENT_RESOLVE_SECONDS if self._settings.target else 0)
            self._probe_all(patience)
        else:
            self._keep_up_to_date()
        failure: Exception = ConnectionError("it stopped answering")
        while up := [replica for replica in self._known if replica.up]:
            replica = up[next(self._turns) % len(up)]
            if connection := replica.reuse():
                return replica, connection, not fresh
            try:
                return replica, _wait_for(functools.partial(self._dial, replica), patience), False
            except OSError as error:
                patience.glance()  # Our own deadline is an OSError too.
                failure = error
        if not fresh:
            return self.connect(patience)
        raise unavailable(patience, failure)

    def disconnect(self) -> None:
        """Close the idle connections."""
        for replica in self._known:
            replica.disconnect()

    def _look_up(self, patience: Patience, max_age: float) -> None:
        if self._known and time.monotonic() < self._resolved_at + max_age:
            return
        if (failure := _wait_for(self._resolve, patience)) and not self._known:
            raise unavailable(patience, failure)

    def _resolve(self) -> OSError | None:
        """Return the last failure. A name that does not resolve keeps the replicas that it had."""
        self._resolved_at = time.monotonic()
        if self._tls is None and self._settings.tls is not None:
            self._tls = credentials.context(self._settings.tls)
        if self._settings.target is None:
            names = [target.Name("localhost", path=private_server.ensure_running())]
        else:
            names = target.parse(self._settings.target)
        addresses, failure = [], None
        for name in names:
            try:
                addresses += target.resolve(name)
            except OSError as error:
                addresses += [each.address for each in self._known if each.address.name == name]
                failure = error
        old = {replica.address: replica for replica in self._known}
        self._known = [old.get(each) or Replica(each) for each in dict.fromkeys(addresses)]
        return failure

    def _keep_up_to_date(self) -> None:
        now = time.monotonic()
        if self._settings.target is not None and now > self._resolved_at + _RESOLVE_SECONDS:
            self._resolved_at = now
            _in_background(self._resolve, queue.SimpleQueue())
        for replica in self._known:
            if not replica.up and now > replica.probe_at:
                replica.probe_at = now + 2 * wire.SILENCE_SECONDS
                _in_background(functools.partial(self._probe, replica), queue.SimpleQueue())

    def _probe_all(self, patience: Patience) -> None:
        """Return once one is up, and the others have had a moment to follow."""
        answers: queue.SimpleQueue[tuple[None] | Exception] = queue.SimpleQueue()
        known, until, failures = self._known, math.inf, []
        for replica in known:
            _in_background(functools.partial(self._probe, replica), answers)
        for _ in known:
            if isinstance(answer := patience.get(answers, until), Exception):
                failures.append(answer)
            else:
                until = min(until, time.monotonic() + _GRACE_SECONDS)
        if len(failures) == len(known):
            # A refusal says least: it is what the address in the other family gives.
            raise unavailable(
                patience, min(failures, key=lambda e: type(e) is ConnectionRefusedError)
            )

    def _probe(self, replica: Replica) -> None:
        replica.keep(self._dial(replica))
        replica.up = True

    def _dial(self, replica: Replica) -> Connection:
        server_name = self._settings.tls.server_name if self._settings.tls else None
        try:
            return Connection(wire.dial(replica.address, self._tls, server_name))
        except OSError:
            replica.mark_down()
            raise


def unavailable(patience: Patience, cause: object) -> TryAgainError:
    """Return the failure of an attempt that found no server."""
    return TryAgainError(UnavailableError(f"{patience.server} is unavailable: {cause}"))


def _in_background(
    work: Callable[[], _T], answers: queue.SimpleQueue[tuple[_T] | Exception]
) -> None:
    def answer() -> None:
        try:
            answers.put((work(),))
        except Exception as error:
            answers.put(error)

    try:
        _process.spawn(answer)
    except ResourceExhaustedError:  # As in an exit handler, on some versions of Python.
        answer()


def _wait_for(work: Callable[[], _T], patience: Patience) -> _T:
    answers: queue.SimpleQueue[tuple[_T] | Exception] = queue.SimpleQueue()
    _in_background(work, answers)
    answer = patience.get(answers)
    assert answer is not None
    if isinstance(answer, Exception):
        raise answer
    return answer[0]
