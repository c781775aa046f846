"""Keeps Ctrl-C, and other signals that may raise, out of code that must not stop halfway."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGALRM", "SIGUSR1", "SIGUSR2")
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]


def uninterrupted(work: Callable[[], None]) -> None:
    """Call `work`, and only then the handlers of the signals that came meanwhile."""
    if threading.current_thread() is not threading.main_thread():
        work()  # Handlers run on the main thread alone.
        return
    handlers = {number: each for number in _SIGNALS if callable(each := signal.getsignal(number))}
    arrived: list[tuple[Any, ...]] = []
    working = True

    def defer(number: int, frame: Any) -> None:  # noqa: ANN401
        if working:
            arrived.append((number, frame))
        else:  # A signal has cut the restoring short.
            handlers[number](number, frame)

    try:
        for number in handlers:
            signal.signal(number, defer)
        work()
    finally:
        working = False
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number, frame in arrived:
            handlers[number](number, frame)
