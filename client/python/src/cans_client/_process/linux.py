"""What only Linux tells about a process. A port replaces this one file."""

import contextlib
import fcntl
import functools
import os
import re
import sys
import tempfile
import termios
from collections.abc import Iterator
from pathlib import Path

_FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC, among the flags of proc(5).
_OPENMP_LIBRARY = re.compile(rb"/\S*/lib[gi]?omp[^/\s]*\.so\S*")

own_cores = functools.partial(os.sched_getaffinity, 0)  # Where this thread may run.
set_own_cores = functools.partial(os.sched_setaffinity, 0)


def may_have_begun_as_a_fork() -> bool:
    """Return False only if this process has surely run `exec` since it was forked."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
    except (OSError, ValueError, IndexError):
        return True
    return flags == 0 or bool(flags & _FORKED_WITHOUT_EXEC)  # Some sandboxes report no flags.


def openmp_libraries() -> set[bytes]:
    return set(_OPENMP_LIBRARY.findall(Path("/proc/self/maps").read_bytes()))


def thread_exists(thread: int) -> bool:
    """Return whether the thread with that native id has yet to finish ending."""
    try:
        os.sched_getscheduler(thread)
    except OSError:
        return False
    return True


@contextlib.contextmanager
def as_a_file(text: str) -> Iterator[str]:
    """Yield a path from which this process can read the text. The file has no name."""
    in_memory = hasattr(os, "memfd_create")  # A Python that was built for an old glibc lacks it.
    with open(os.memfd_create("cans"), "wb") if in_memory else tempfile.TemporaryFile() as file:
        file.write(text.encode())
        file.flush()
        yield f"/proc/self/fd/{file.fileno()}"


def undelivered(descriptor: int) -> int:
    """Return how many of the bytes that a socket has taken its peer has yet to acknowledge."""
    return int.from_bytes(fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4)), sys.byteorder)
