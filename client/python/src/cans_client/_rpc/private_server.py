"""The cansd that a client without a target starts. One serves the whole process."""

from __future__ import annotations

import errno
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from cans_client import _process
from cans_client._errors import UnavailableError

_START_SECONDS = 120  # A machine with several GPUs tests each of them first.
_STOP_SECONDS = 5
_MAX_SOCKET_FOLDER = 70  # A socket's path has about 100 bytes.
# These would lock our own client out.
_FOREIGN_SETTINGS = ("CANSD_TLS_", "CANSD_TOKEN_FILE", "CANSD_CONFIG", "CANSD_DEFAULTS")
# These are for the trainer, if systemd runs it.
_OF_SYSTEMD = ("CREDENTIALS_DIRECTORY", "NOTIFY_SOCKET")


def is_configured() -> bool:
    """Return whether the user has set a variable that only a server can honour."""
    return any(name.startswith("CANSD_") for name in os.environ)


def is_installed() -> bool:
    """Return whether there is a cansd to start."""
    return shutil.which("cansd") is not None


def _environment() -> dict[str, str]:
    """Keep the server to this trainer's share of the machine, unless its settings say otherwise."""
    left_out = _FOREIGN_SETTINGS + _OF_SYSTEMD
    env = {k: v for k, v in os.environ.items() if not k.startswith(left_out)}
    if threads := _process.trainer_threads():
        env.setdefault("CANSD_THREADS", str(threads))
    torch = sys.modules.get("torch")
    gpu = env.get("LOCAL_RANK", "")
    if torch is not None and torch.cuda.is_initialized():
        gpu = str(torch.cuda.current_device())
    if gpu.isdecimal() and "CANSD_DEVICES" not in env:
        if (visible := env.get("CUDA_VISIBLE_DEVICES")) is not None:
            names = visible.split(",")
            gpu = names[int(gpu) % len(names)]
        env["CUDA_VISIBLE_DEVICES"] = gpu
    return env


class _PrivateServer:
    """The one that this process has started, if it has."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.folder: Path | None = None
        self.process: subprocess.Popen[bytes] | None = None

    def start(self) -> str:
        program = shutil.which("cansd")
        if program is None:
            raise UnavailableError(
                "no server: give a target, set CANS_SERVER, or put cansd on PATH"
            )
        if self.folder is None:
            short = len(tempfile.gettempdir()) < _MAX_SOCKET_FOLDER
            self.folder = Path(tempfile.mkdtemp(prefix="cans-", dir=None if short else "/tmp"))
            _process.at_exit(self._clean_up)
        self._stop()
        path, log = str(self.folder / "socket"), self.folder / "log"
        flags = ["--metrics-listen=off", "--exit-with-parent", "--shutdown-timeout=0"]
        # Popen waits for a pipe to close, which a child forked meanwhile would hold open.
        with log.open("wb") as output, _process.no_fork(), _process.all_cores():
            self.process = subprocess.Popen(
                [program, f"--listen=unix:{path}", *flags],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=_environment(),
                start_new_session=True,  # Ctrl-C is for the trainer, which may still want a step.
            )
        give_up = time.monotonic() + _START_SECONDS
        while self.process.poll() is None and time.monotonic() < give_up:
            if _answers(path):
                return path
            time.sleep(0.01)
        self.process.kill()
        raise UnavailableError(f"cansd did not start: {log.read_text(errors='replace').strip()}")

    def _stop(self) -> None:
        if self.process is not None:
            self.process.terminate()
            try:
                self.process.wait(_STOP_SECONDS)
            except subprocess.TimeoutExpired:
                self.process.kill()

    def _clean_up(self) -> None:
        self._stop()
        shutil.rmtree(str(self.folder), ignore_errors=True)


def _answers(path: str) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        return probe.connect_ex(path) in (0, errno.EAGAIN)


_own = _process.PerProcess(_PrivateServer)
_path: str | None = None  # A forked child uses its parent's server, for as long as that lives.


def ensure_running() -> str:
    """Start the server, or start it again if it has died, and return the path of its socket."""
    global _path  # noqa: PLW0603
    server = _own.get()
    with server.lock:
        if _path is None or not _answers(_path):
            _path = server.start()
        return _path
