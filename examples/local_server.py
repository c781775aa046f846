"""Starts a cansd for the examples."""

import contextlib
import json
import subprocess
from collections.abc import Iterator


@contextlib.contextmanager
def local_server(threads: int) -> Iterator[str]:
    """Run a cansd on loopback, and yield its address."""
    flags = ["--listen=127.0.0.1:0", "--metrics-listen=off", "--log-format=json"]
    command = ["cansd", *flags, f"--threads={threads}", "--exit-with-parent"]
    # In a session of its own, so that a Ctrl-C reaches the trainer first.
    with subprocess.Popen(command, stderr=subprocess.PIPE, start_new_session=True) as server:
        try:
            assert server.stderr is not None
            yield next(r["address"] for r in map(json.loads, server.stderr) if "address" in r)
        finally:
            server.terminate()
