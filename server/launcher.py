"""Starts the programs of the cans-server wheel, in place of this process."""

from __future__ import annotations

import os
import signal
import sys
from pathlib import Path


def environment() -> dict[str, str]:
    """Return this one, with a way to any cuBLAS that pip has installed, as it does for PyTorch."""
    cublas = (Path(each, "nvidia/cu13/lib").absolute() for each in sys.path if each)
    folders = [os.environ.get("LD_LIBRARY_PATH"), *(str(each) for each in cublas if each.is_dir())]
    # Our OpenSSL would look for its settings in a folder of the machine that built it.
    own = {"OPENSSL_CONF": os.devnull, **os.environ}
    return {**own, "LD_LIBRARY_PATH": ":".join(filter(None, folders))}


def _start(name: str) -> None:
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and that would be inherited.
    os.execve(Path(__file__).parent / "bin" / name, [name, *sys.argv[1:]], environment())


def cansd() -> None:
    """Run the server."""
    _start("cansd")


def cans() -> None:
    """Run the command line."""
    _start("cans")
