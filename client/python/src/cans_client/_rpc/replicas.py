"""The replicas behind a target: which of them answer, and whose turn it is.

A Ctrl-C anywhere leaves it usable. Whatever may block, such as asking DNS,
runs on a thread of its own while the caller waits.
"""

import contextlib
import itertools
import math
import secrets
import time

from cans_client._proto import constants
from cans_client._rpc import target
from cans_client._rpc.background import Answers, in_background
from cans_client._rpc.connection import Connection
from cans_client._rpc.credentials import Credentials, name
from cans_client._rpc.patience import Patience, TryAgainError, unavailable
from cans_client._rpc.replica import Receive, Replica, Send, StaleError, T
from cans_client._types import Settings

_RESOLVE_SECONDS = 10  # Between look-ups, so that new replicas get work.
_GRACE_SECONDS = 0.1  # For the other replicas to connect, once the first has.


class Replicas:
    """Takes turns among those that answer. Thread-safe, but valid only in its own process."""

    def __init__(self, settings: Settings, credentials: Credentials) -> None:
        # A server gives each id one turn in its queue.
        self._caller = secrets.token_hex(8), name(settings.name)
        self._settings, self._credentials = settings, credentials
        self._known: list[Replica] = []
        self._resolved_at = -math.inf
        self._turns = itertools.count(secrets.randbelow(1 << 16))

    def streams(self, patience: Patience) -> int:
        if self._settings.streams is None and not self._known:
            with contextlib.suppress(TryAgainError):  # The first attempt meets it again.
                self._look_up(patience, 0)
        count = target.count_replicas([replica.address for replica in self._known])
        return self._settings.streams or max(1, min(count, constants.MAX_CLIENT_STREAMS))

    def attempt(self, patience: Patience, path: str, send: Send, receive: Receive[T]) -> T:
        """Return what `receive` makes of the response. After TryAgainError another may succeed."""
        while True:
            replica, connection, old = self._connect(patience)
            try:
                return replica.call(connection, old, patience, path, send, receive)
            except StaleError:
                continue

    def disconnect(self) -> None:
        for replica in self._known:
            replica.pool.disconnect()

    def _connect(self, patience: Patience) -> tuple[Replica, Connection, bool]:
        """Return a replica, a connection for this caller alone, and whether that is an old one."""
        fresh = not any(replica.up for replica in self._known)
        if fresh:
            self._look_up(patience, constants.MIN_RESOLVE_MS / 1000)
            self._probe_all(patience)
        else:
            self._keep_up_to_date()
        failure: Exception = ConnectionError("it stopped answering")
        up, turn = [replica for replica in self._known if replica.up], next(self._turns)
        up = [replica for replica in up if not replica.late] or up
        for i in range(len(up)):
            replica = up[(turn + i) % len(up)]
            try:
                connection, old = replica.pool.take(replica.dial, patience)
            except OSError as error:
                patience.glance()  # Our own deadline is an OSError too.
                failure = error
            else:
                return replica, connection, old and not fresh
        if not (fresh or any(replica.up for replica in self._known)):
            return self._connect(patience)
        raise unavailable(patience.server, failure)

    def _look_up(self, patience: Patience, max_age: float) -> None:
        if self._known and time.monotonic() < self._resolved_at + max_age:
            return
        if failure := patience.get(in_background(self._resolve)):
            raise unavailable(patience.server, failure) if isinstance(failure, OSError) else failure

    def _resolve(self) -> None:
        """A name that does not resolve keeps the replicas that it had. Raise if there are none."""
        self._resolved_at = time.monotonic()
        addresses, failure = [], None
        for entry in target.parse(str(self._settings.target)):
            try:
                addresses += target.resolve(entry)
            except OSError as error:
                addresses += [each.address for each in self._known if each.address.name == entry]
                failure = error
        old = {replica.address: replica for replica in self._known}
        caller = self._settings, self._credentials, self._caller
        self._known = [old.get(each) or Replica(each, *caller) for each in dict.fromkeys(addresses)]
        if failure and not self._known:
            raise failure

    def _keep_up_to_date(self) -> None:
        now = time.monotonic()
        if now > self._resolved_at + _RESOLVE_SECONDS:
            self._resolved_at = now
            in_background(self._resolve)
        for replica in self._known:
            if (replica.late or not replica.up) and now > replica.probe_at:
                replica.probe_at = now + 2 * constants.SILENCE_MS / 1000
                in_background(replica.probe)

    def _probe_all(self, patience: Patience) -> None:
        """Return once one is up, and the others have had a moment to follow."""
        answers, known, until, failures = Answers(), self._known, math.inf, []
        for replica in known:
            replica.share_a_probe(answers)
        for _ in known:
            if answer := patience.get(answers, until):
                failures.append(answer)
            else:
                until = min(until, time.monotonic() + _GRACE_SECONDS)
        if len(failures) == len(known):
            if not isinstance(failures[0], OSError):  # A setting is wrong.
                raise failures[0]
            # A refusal says least: it is what the address in the other family gives.
            raise unavailable(
                patience.server, min(failures, key=lambda e: type(e) is ConnectionRefusedError)
            )
