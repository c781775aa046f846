"""Where the CLI's result goes, and what happens to a file that is already there."""

import io
import os
import signal
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

from support.linalg import gaussian, is_polar_factor
from support.programs import CANS, Server, run, wait_until

A = gaussian(7, 5)
NOBODY = 65534


@pytest.fixture(autouse=True)
def _in_an_open_folder(monkeypatch, server):
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        monkeypatch.chdir(folder)
        monkeypatch.setenv("CANS_SERVER", server.address)
        np.save("in.npy", A)
        Path("out.npy").write_text("old")
        yield


def convert(out="out.npy"):
    return run(CANS, "orthogonalize", "in.npy", "--out", out)


def test_a_read_only_file_is_refused():
    os.chmod("out.npy", 0o444)
    with open(CANS, "rb") as program:
        options = {"pass_fds": [program.fileno()], "user": NOBODY if os.getuid() == 0 else None}
        command = [f"/proc/self/fd/{program.fileno()}", "orthogonalize", "in.npy", "-o", "out.npy"]
        assert "Permission denied" in run(*command, status=4, **options).stderr
    assert Path("out.npy").read_text() == "old"


@pytest.mark.skipif(os.getuid() != 0, reason="only root can give a file away")
def test_the_owner_is_kept():
    os.chown("out.npy", NOBODY, NOBODY)
    convert()
    assert (os.stat("out.npy").st_uid, os.stat("out.npy").st_gid) == (NOBODY, NOBODY)
    assert is_polar_factor(np.load("out.npy"), A)


@pytest.mark.parametrize("target", ["out.npy", "absent.npy"])
def test_a_symbolic_link_is_followed(target):
    os.symlink(target, "link.npy")
    convert("link.npy")
    assert os.readlink("link.npy") == target
    assert is_polar_factor(np.load(target), A)


def test_a_hard_link_sees_the_result():
    os.link("out.npy", "other.npy")
    convert()
    assert is_polar_factor(np.load("other.npy"), A)


def test_the_input_may_be_the_output():
    convert("in.npy")
    assert is_polar_factor(np.load("in.npy"), A)


def test_standard_output_gets_the_data_alone():
    command = [CANS, "orthogonalize", "in.npy", "--out", "/dev/stdout"]
    done = subprocess.run(command, capture_output=True, check=True)
    convert()
    assert done.stdout == Path("out.npy").read_bytes()
    assert is_polar_factor(np.load(io.BytesIO(done.stdout)), A)
    assert b"in.npy" in done.stderr


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL], ids=["SIGINT", "SIGKILL"])
def test_an_interrupted_write_leaves_nothing(ending):
    def has_written():
        counts = Path(f"/proc/{cli.pid}/io").read_text().split()
        return int(counts[counts.index("wchar:") + 1]) > 1e6 or len(os.listdir()) > 3

    weights = {"first": np.zeros(1 << 23), "slow": gaussian(1500, 1500)}
    safetensors.numpy.save_file(weights, "in.safetensors")
    command = [CANS, "orthogonalize", "in.safetensors", "--out", "result"]
    with subprocess.Popen(command) as cli:
        wait_until(has_written)
        cli.send_signal(ending)
    assert cli.returncode != 0
    assert sorted(os.listdir()) == ["in.npy", "in.safetensors", "out.npy"]


def test_more_tensors_than_are_ever_in_flight():
    weights = {f"w{i:05}": gaussian(8, 4, seed=i) for i in range(20_000)}
    safetensors.numpy.save_file(weights, "in.safetensors")
    run(CANS, "orthogonalize", "in.safetensors", "--out", "out.safetensors")
    results = safetensors.numpy.load_file("out.safetensors")
    assert results.keys() == weights.keys()
    assert is_polar_factor(np.stack([results[n] for n in weights]), np.stack([*weights.values()]))


def test_results_are_written_before_the_last_tensor_is_read():
    """So the file may be larger than the memory. Its end vanishes while its start is at work."""
    weights = {f"w{i:02}": gaussian(4096, 256, seed=i) for i in range(40)}
    safetensors.numpy.save_file(weights, "in.safetensors")
    with Server("--threads=1") as server:
        command = [CANS, "orthogonalize", "in.safetensors", "-o", "out", "--server", server.address]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as cli:
            wait_until(lambda: server.metric("cans_memory_reserved_bytes"))
            os.truncate("in.safetensors", 38 * weights["w00"].nbytes)
            assert "in.safetensors" in cli.communicate(timeout=60)[1]
    assert cli.returncode == 4
    assert not os.path.exists("out")


def test_a_stream_admits_jobs_while_it_answers_others():
    """Its reader and its writer share their records, and tiny jobs make them meet most often."""
    safetensors.numpy.save_file({f"w{i}": np.eye(2) for i in range(20_000)}, "in.safetensors")
    with Server() as server:
        for _ in range(4):
            run(CANS, "orthogonalize", "in.safetensors", "-o", "out", "--server", server.address)
        assert server.answered() == 80_000
