"""Both clients behind one call. Run as a program, it forks a Python client for each line."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
SOURCE = os.environ.get("PYTHON_CLIENT", ROOT / "client/python/src")
# Its own polar factor, so that cansd and the echo give the same.
MATRIX = np.eye(150, 120, dtype=np.float32)[::-1]
TIMEOUT = 20


class PythonClient:
    """Each call has a process of its own, with its own variables."""

    def __init__(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        env = os.environ | {"PYTHONPATH": str(SOURCE)}
        self._process = subprocess.Popen([sys.executable, __file__], env=env, **pipes)

    def __call__(self, *arguments):
        print(json.dumps(arguments), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def close(self):
        self._process.communicate()


def cpp_client(program, call, target, env, retry_for):
    """Return what the Python ones do. It tells only some kinds of error apart."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(given := f"{folder}/in.npy", MATRIX)
        command = (
            ["info"] if call == "info" else ["orthogonalize", given, "-o", f"{folder}/out.npy"]
        )
        flags = [f"--server={target}", f"--retry-for={retry_for}s", f"--timeout={TIMEOUT}s"]
        done = subprocess.run(
            [program, *command, *flags], env=os.environ | env, capture_output=True, check=False
        )
        if done.returncode == 0:
            right = call == "info" or np.allclose(np.load(command[-1]), MATRIX, atol=1e-5)
            return "ok" if right else "wrong", ""
    said = done.stderr.decode(errors="replace").strip()
    failure = "UnavailableError" if "is unavailable" in said else "CansError"
    return {2: "InvalidArgumentError", 4: failure}[done.returncode], said


def _call(package, call, target, env, retry_for):
    os.environ.update(env)
    try:
        client = package.Client(target, retry_for=retry_for)
        for _ in range(2):  # The second meets what the first left on the connection.
            if call == "info":
                client.info(timeout=TIMEOUT)
                continue
            tall, wide = client.orthogonalize_many([MATRIX, MATRIX.T], timeout=TIMEOUT)
            if not np.allclose([tall, wide.T], MATRIX, atol=1e-5):
                return "wrong", ""
    except Exception as error:
        return type(error).__name__, str(error)
    return "ok", ""


if __name__ == "__main__":
    import cans_client

    for line in sys.stdin:
        if (child := os.fork()) == 0:
            print(json.dumps(_call(cans_client, *json.loads(line))), flush=True)
            os._exit(0)
        if status := os.waitpid(child, 0)[1]:
            print(json.dumps(["crash", str(status)]), flush=True)
