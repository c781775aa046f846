"""Keeps Ctrl-C, and other signals that may raise, out of code that must not stop halfway."""

from __future__ import annotations

import ctypes
import importlib
import itertools
import signal
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from cans_client._process.fork import identity
from cans_client._process.threads import is_main_thread

# What `signal` wraps. The wrappers look for each result in an enum, which takes 30 times as long.
_raw = importlib.import_module("_signal")
_sigaction = ctypes.PyDLL(None).sigaction
_Action = ctypes.c_uint64 * 32  # Room for any system's struct sigaction.
_SIGNALS = sorted(map(int, signal.valid_signals()))


@dataclass
class _Hold:
    """Stands in for Python's handlers, and keeps their signals for later."""

    handlers: dict[int, Any]
    process: object  # It holds nothing in a child that another thread forks meanwhile.
    arrived: list[tuple[int, Any]] = field(default_factory=list)
    lifted: bool = False

    def handle(self, number: int, frame: Any) -> None:  # noqa: ANN401
        if self.process != identity():
            self.handlers[number](number, frame)
        elif self.lifted:
            self.lifted = False  # If the handler raises, nothing interrupts the way out.
            self.handlers[number](number, frame)
            self.lifted = True
        else:
            self.arrived.append((number, frame))


_holds: list[_Hold] = []  # Of the main thread, the innermost last.


def uninterrupted(work: Callable[[], None]) -> None:
    """Call `work`, and only then the handlers of the signals that came meanwhile."""
    if not is_main_thread():
        work()  # Handlers run on the main thread alone.
        return
    hold, depth = _Hold(_python_handlers(), identity()), len(_holds)
    try:
        _holds.append(hold)
        for number in hold.handlers:
            _set_handler(number, hold.handle)
        work()
    finally:
        del _holds[depth:]
        hold.process = None  # If a signal cuts the restoring short, `handle` passes it on.
        for number, handler in hold.handlers.items():
            _set_handler(number, handler)
        _deliver(hold.arrived, hold.handlers)


def interruptible(wait: Callable[[], None]) -> None:
    """Within `uninterrupted`, let signals in for the length of a call that may take long."""
    if not (is_main_thread() and _holds):
        wait()
        return
    hold = _holds[-1]
    try:
        hold.lifted = True
        while hold.arrived:
            hold.handle(*hold.arrived.pop(0))
        wait()
    finally:
        hold.lifted = False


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
