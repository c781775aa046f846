"""Chooses among the channels of a list of servers."""

from __future__ import annotations

import itertools
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

_PROBE_SECONDS = 0.2  # Between questions to a server that is down.
_GRACE_SECONDS = 0.1  # For the other replicas to connect, once the first has.
_PATIENCE_SECONDS = 2


@dataclass(eq=False)
class Route:
    """Untyped, because gRPC's stubs have no type for calls that carry raw bytes."""

    channel: Any
    up: bool = False
    probe: Any = None
    probed_at: float = 0


class Routes:
    """Takes turns among the servers that answer. Thread-safe: a race costs one more probe."""

    def __init__(self, routes: Sequence[Route], probe: Callable[[Route], Any]) -> None:
        """Take a route for each replica, and what starts a cheap call on one."""
        self._routes, self._probe = routes, probe
        self._names = set(routes)
        self._turns = itertools.count(secrets.randbelow(len(routes)))
        if len(routes) > 1:
            # gRPC balances only over the replicas already connected, and a stream never moves.
            self._await_any(_PATIENCE_SECONDS)
            time.sleep(_GRACE_SECONDS)

    def next(self, timeout: float | None) -> Route:
        """Return one that is up. If none comes up soon, return any, whose call will say why."""
        if len(self._names) == 1:
            return self._routes[0]
        self._await_any(_PATIENCE_SECONDS if timeout is None else min(timeout, _PATIENCE_SECONDS))
        candidates = [route for route in self._routes if route.up] or self._routes
        return candidates[next(self._turns) % len(candidates)]

    def close(self) -> None:
        """Fail the calls in flight."""
        for route in self._names:
            route.channel.close()

    def _await_any(self, seconds: float) -> None:
        give_up = time.monotonic() + seconds
        while True:
            asking = [self._look_at(route) for route in self._names if not route.up]
            if any(r.up for r in self._names) or not any(asking) or time.monotonic() > give_up:
                return
            time.sleep(0.002)

    def _look_at(self, route: Route) -> bool:
        """Return whether a probe of it is under way."""
        if (probe := route.probe) is not None:
            if not probe.done():
                return True
            route.probe = None
            route.up = probe.code().name not in ("UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED")
        if route.up or time.monotonic() < route.probed_at + _PROBE_SECONDS:
            return False
        route.probed_at, route.probe = time.monotonic(), self._probe(route)
        return True
