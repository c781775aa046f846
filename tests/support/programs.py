"""Runs cansd and cans for the tests and the benchmarks. Everything listens on loopback."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import textwrap
import time
import urllib.request
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("CANS_BUILD", ROOT / "build"))
CANSD, CANS = BUILD / "bin/cansd", BUILD / "bin/cans"
SIMULATOR = BUILD / "tests/cuda_sim/libcans_cuda_sim.so"
DATA = ROOT / "tests/data"

_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(url):
    with _direct.open(url, timeout=30) as response:
        return response.read().decode()


def wait_until(condition, seconds=60):
    give_up = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < give_up, "the condition never came true"
        time.sleep(0.01)
    return result


def run(program, *arguments, env=None, status=0, timeout=120, **options):
    done = subprocess.run(
        [str(program), *map(str, arguments)],
        env={**os.environ, **(env or {})},
        capture_output=True,
        text=True,
        timeout=timeout,
        check=False,
        **options,
    )
    assert done.returncode == status, f"exit {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def run_python(program, *arguments, env=None, **options):
    """Run a program's text in a new interpreter, which finds the package and the tests' helpers."""
    path = f"{ROOT}/client/python/src:{ROOT}/tests"
    text = textwrap.dedent(program)
    return run(
        sys.executable, "-c", text, *arguments, env={"PYTHONPATH": path, **(env or {})}, **options
    )


def cans_json(*arguments, **options):
    return json.loads(run(CANS, *arguments, "--json", **options).stdout)


def self_test(*flags, env=None):
    """Run cansd's self-test on GPUs. Returns its process, and why there is no GPU, or None."""
    done = subprocess.run(
        [CANSD, "--backend=cuda", "--self-test", "--log-format=json", *flags],
        env={**os.environ, **(env or {})},
        capture_output=True,
        text=True,
        check=False,
    )
    absent = re.search(r'"((?:no NVIDIA driver|no CUDA device|the CUDA plug-in)[^"]*)', done.stderr)
    return done, absent and absent[1]


class Server:
    """A cansd on free ports. Later flags override the defaults here."""

    def __init__(self, *flags, env=None):
        self._log = tempfile.NamedTemporaryFile("r")  # noqa: SIM115 (closed in __exit__)
        defaults = ["--listen=127.0.0.1:0", "--metrics-listen=127.0.0.1:0", "--backend=cpu"]
        with open(self._log.name, "a") as output:
            self.process = subprocess.Popen(
                [CANSD, *defaults, "--log-format=json", "--exit-with-parent", *map(str, flags)],
                stderr=output,
                env={**os.environ, **(env or {})},
            )
        wait_until(lambda: self.records("serving") or self.process.poll() is not None)
        assert self.records("serving"), self.log()
        serving = self.records("serving")[0]
        self.address, self.metrics_address = serving["address"], serving["metrics"]

    def log(self):
        return Path(self._log.name).read_text()

    def records(self, message):
        lines = [line for line in self.log().split("\n")[:-1] if line.startswith("{")]
        return [record for record in map(json.loads, lines) if record["message"] == message]

    def scrape(self):
        return fetch(f"http://{self.metrics_address}/metrics")

    def metric(self, name, **labels):
        """Sum the series of that name which have these labels."""
        series = re.findall(rf"^{name}(\{{.*\}})? (\S+)$", self.scrape(), re.MULTILINE)
        assert series, f"no metric {name}"
        wanted = [f'{key}="{value}"' for key, value in labels.items()]
        return sum(float(value) for found, value in series if all(w in found for w in wanted))

    def answered(self):
        return self.metric("cans_requests_total", operation="orthogonalize", code="OK")

    def wait_idle(self):
        names = ("cans_memory_reserved_bytes", "cans_open_streams", "cans_queue_depth")
        wait_until(lambda: not any(self.metric(name) for name in names))

    def memory(self, field="VmHWM"):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.search(rf"{field}:\s+(\d+)", status)[1]) * 1024

    def kill(self):
        self.process.kill()
        self.process.wait()

    def _has_ended(self):
        """Also wakes the metrics endpoint, which otherwise takes two seconds to notice a stop."""
        with socket.socket() as nudge:
            nudge.connect_ex(("127.0.0.1", int(self.metrics_address.rpartition(":")[2])))
        return self.process.poll() is not None

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        """A server that the test did not end itself must stop cleanly: no crash, and no leak."""
        with self._log:
            if self.process.returncode is None:
                self.process.send_signal(signal.SIGTERM)
                try:
                    wait_until(self._has_ended)
                    assert self.process.returncode == 0, self.log()
                finally:
                    self.kill()
