"""The cansd that a client without a target starts. One serves the whole process."""

from __future__ import annotations

import atexit
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from cans_client._errors import UnavailableError
from cans_client._in_process import trainer_threads

_START_SECONDS = 120  # A machine with several GPUs tests each of them first.
_STOP_SECONDS = 5
_MAX_SOCKET_FOLDER = 70  # A socket's path has about 100 bytes.
# These would lock our own client out.
_FOREIGN_SETTINGS = ("CANSD_TLS_", "CANSD_TOKEN_FILE", "CANSD_CONFIG", "CANSD_DEFAULTS")


def _environment() -> dict[str, str]:
    """Keep the server to this trainer's share of the machine, unless its settings say otherwise."""
    env = {k: v for k, v in os.environ.items() if not k.startswith(_FOREIGN_SETTINGS)}
    if threads := trainer_threads():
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
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.owner = 0
        self.folder = Path()
        self.process: subprocess.Popen[bytes] | None = None

    def ensure_running(self) -> str:
        with self.lock:
            # A forked child shares its parent's server, and leaves its care to the parent.
            if self.process is None or (
                self.owner == os.getpid() and self.process.poll() is not None
            ):
                self._start()
            return f"unix:{self.folder / 'socket'}"

    def _start(self) -> None:
        program = shutil.which("cansd")
        if program is None:
            raise UnavailableError(
                "no server: give a target, set CANS_SERVER, or put cansd on PATH"
            )
        if self.owner == 0:
            short = len(tempfile.gettempdir()) < _MAX_SOCKET_FOLDER
            self.folder = Path(tempfile.mkdtemp(prefix="cans-", dir=None if short else "/tmp"))
            self.owner = os.getpid()
            atexit.register(self._stop)
        path, log = self.folder / "socket", self.folder / "log"
        flags = ["--metrics-listen=off", "--exit-with-parent", "--shutdown-timeout=0"]
        with log.open("wb") as output:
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
            with socket.socket(socket.AF_UNIX) as probe:
                if probe.connect_ex(str(path)) == 0:
                    return
            time.sleep(0.01)
        self.process.kill()
        raise UnavailableError(f"cansd did not start: {log.read_text(errors='replace').strip()}")

    def _stop(self) -> None:
        if self.process is None or self.owner != os.getpid():
            return
        self.process.terminate()
        try:
            self.process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self.process.kill()
        shutil.rmtree(self.folder, ignore_errors=True)


_server = _PrivateServer()
os.register_at_fork(after_in_child=lambda: setattr(_server, "lock", threading.Lock()))


def ensure_running() -> str:
    """Start the server, or start it again if it has died, and return its target."""
    return _server.ensure_running()
