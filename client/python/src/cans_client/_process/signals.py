"""Keeps Ctrl-C, and other signals that may raise, out of code that must not stop halfway."""

import ctypes
import functools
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


class _Hold:
    """Stands in for Python's handlers, and keeps their signals for later."""

    def __init__(self) -> None:
        self.process: object = identity()  # It holds nothing in a child that is forked meanwhile.
        self.held: dict[int, tuple[Any, Any]] = {}  # Each signal's handler, and its stand-in.
        self.arrived: list[tuple[int, Any]] = []
        self.lifted = False

    def take_over(self) -> None:
        present = list(map(_raw.getsignal, _SIGNALS))
        pairs = zip(_SIGNALS, present, strict=True)
        for number, handler in itertools.compress(pairs, map(callable, present)):
            if number not in self.held or handler is not self.held[number][1]:
                self.held[number] = handler, functools.partial(self._handle, handler)
                _set_handler(number, self.held[number][1])

    def _handle(self, handler: Any, number: int, frame: Any) -> None:  # noqa: ANN401
        if self.process != identity():
            handler(number, frame)
        elif self.lifted:
            self.lifted = False  # If the handler raises, nothing interrupts the way out.
            try:
                handler(number, frame)
            finally:
                self.take_over()  # It may have installed another.
            self.lifted = True
        else:
            self.arrived.append((number, frame))


_holds: list[_Hold] = []  # Of the main thread, the innermost last.


def uninterrupted(work: Callable[..., None], *arguments: object) -> None:
    """Call `work`, and only then the handlers of the signals that came meanwhile."""
    if not is_main_thread():
        work(*arguments)  # Handlers run on the main thread alone.
        return
    hold, depth = _Hold(), len(_holds)
    try:
        _holds.append(hold)
        hold.take_over()
        work(*arguments)
    finally:
        del _holds[depth:]
        hold.process = None  # If a signal cuts the restoring short, a stand-in passes it on.
        for number, (handler, stand_in) in hold.held.items():
            if _raw.getsignal(number) is stand_in:
                _set_handler(number, handler)
        if hold.arrived:
            _deliver(hold.arrived)


def interruptible(wait: Callable[..., None], *arguments: object) -> None:
    """Within `uninterrupted`, let signals in for the length of a call that may take long."""
    if not (_holds and is_main_thread()):
        wait(*arguments)
        return
    hold = _holds[-1]
    try:
        hold.lifted = True
        while hold.arrived:
            _deliver([hold.arrived.pop(0)])
        wait(*arguments)
    finally:
        hold.lifted = False


def _set_handler(number: int, handler: object) -> None:
    """Change Python's handler alone. C code, such as faulthandler, may have one in front."""
    action = _Action()
    _sigaction(number, None, action)
    try:
        _raw.signal(number, handler)
    finally:
        _sigaction(number, action, None)


def _deliver(arrived: list[tuple[int, Any]]) -> None:
    """Each goes to its present handler. One handler's exception does not lose the later ones."""
    while arrived:
        number, frame = arrived.pop(0)
        try:
            if callable(handler := _raw.getsignal(number)):
                handler(number, frame)
            else:
                signal.raise_signal(number)
        except BaseException:
            _deliver(arrived)
            raise
