"""How many threads the trainer wants, where ours run, and what happens to them at exit."""

import contextlib
import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator

from cans_client._errors import ResourceExhaustedError
from cans_client._process import linux

_BINDING_VARIABLES = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY")

_bound: set[int] = set()  # The cores of the OpenMP libraries, once one has any.


def is_main_thread() -> bool:
    """Return whether this is the thread on which Python handles signals."""
    return threading.get_ident() == threading.main_thread().ident


def trainer_threads() -> int:
    """Return how many threads this process computes with, or 0 if it has not said."""
    if count := getattr(sys.modules.get("torch"), "get_num_threads", None):
        return int(count())
    first = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(first) if first.isdecimal() else 0


def spawn(work: Callable[[], None]) -> threading.Thread:
    """Start a thread that does not hold up the exit, on any of the process's cores."""
    thread = threading.Thread(target=work, name="cans", daemon=True)
    try:
        with all_cores():
            thread.start()
    except RuntimeError as error:
        raise ResourceExhaustedError(f"this process cannot start a thread: {error}") from None
    return thread


def before_exit(call: Callable[[], None]) -> None:
    """Make the call when the main thread ends, while threads can still start."""
    with contextlib.suppress(RuntimeError):  # The package was first imported after that.
        threading._register_atexit(call)  # type: ignore[attr-defined]


@contextlib.contextmanager
def all_cores() -> Iterator[None]:
    """Let the threads that start meanwhile use all of the process's cores.

    Told to bind its threads, OpenMP binds the main one too, and whatever that starts inherits its
    one core.
    """
    if not any(name in os.environ for name in _BINDING_VARIABLES):
        yield
        return
    own = linux.own_cores()
    try:
        linux.set_own_cores(own | _openmp_cores())
        yield
    finally:
        linux.set_own_cores(own)


def _openmp_cores() -> set[int]:
    if not _bound:
        with contextlib.suppress(OSError):
            for path in linux.openmp_libraries():
                openmp = ctypes.PyDLL(os.fsdecode(path), os.RTLD_NOLOAD)
                for place in range(getattr(openmp, "omp_get_num_places", int)()):
                    ids = (ctypes.c_int * openmp.omp_get_place_num_procs(place))()
                    openmp.omp_get_place_proc_ids(place, ids)
                    _bound.update(ids)
    return _bound
