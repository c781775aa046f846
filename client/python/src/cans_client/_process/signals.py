"""Keeps Ctrl-C, and other signals that may raise, out of code that must not stop halfway."""

from __future__ import annotations

import ctypes
import importlib
import itertools
import signal
from collections.abc import Callable
from typing import Any

from cans_client._process.fork import identity
from cans_client._process.threads import is_main_thread

# What `signal` wraps. The wrappers look for each result in an enum, which takes 30 times as long.
_raw = importlib.import_module("_signal")
_sigaction = ctypes.PyDLL(None).sigaction
_Action = ctypes.c_uint64 * 32  # Room for any system's struct sigaction.
_SIGNALS = sorted(map(int, signal.valid_signals()))


def uninterrupted(work: Callable[[], None]) -> None:
    """Call `work`, and only then the handlers of the signals that came meanwhile."""
    if not is_main_thread():
        work()  # Handlers run on the main thread alone.
        return
    handlers = _python_handlers()
    arrived: list[tuple[int, Any]] = []
    deferring_in: object = identity()  # And not in a child that another thread forks meanwhile.

    def defer(number: int, frame: Any) -> None:  # noqa: ANN401
        if deferring_in == identity():
            arrived.append((number, frame))
        else:
            handlers[number](number, frame)

    try:
        for number in handlers:
            _set_handler(number, defer)
        work()
    finally:
        deferring_in = None  # If a signal cuts the restoring short, `defer` passes it on.
        for number, handler in handlers.items():
            _set_handler(number, handler)
        _deliver(arrived, handlers)


def _python_handlers() -> dict[int, Any]:
    present = list(map(_raw.getsignal, _SIGNALS))
    return dict(itertools.compress(zip(_SIGNALS, present, strict=True), map(callable, present)))


def _set_handler(number: int, handler: object) -> None:
    """Change Python's handler alone. C code, such as faulthandler, may have one in front."""
    action = _Action()
    _sigaction(number, None, action)
    try:
        _raw.signal(number, handler)
    finally:
        _sigaction(number, action, None)


def _deliver(arrived: list[tuple[int, Any]], handlers: dict[int, Any]) -> None:
    """One handler's exception does not lose the signals after it."""
    while arrived:
        number, frame = arrived.pop(0)
        try:
            handlers[number](number, frame)
        except BaseException:
            _deliver(arrived, handlers)
            raise
