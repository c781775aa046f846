"""The commands of `cans`, other than bench."""

import json
import os
import pty
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from support.linalg import gaussian, graded, is_polar_factor, polar
from support.programs import CANS, DATA, Server, cans_json, run


@pytest.fixture(autouse=True)
def a(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matrix = gaussian(30, 12)
    np.save("a.npy", matrix)
    return matrix


def test_in_process_and_remote_agree(a, any_server):
    assert "residual" in run(CANS, "orthogonalize", "a.npy", "--out", "local.npy").stdout
    report = cans_json(
        "orthogonalize", "a.npy", "--out", "remote.npy", "--server", any_server.address
    )
    assert is_polar_factor(np.load("local.npy"), a)
    assert is_polar_factor(np.load("remote.npy"), a)
    (tensor,) = report["tensors"]
    assert tensor["converged"]
    assert tensor["residual"] <= tensor["tolerance"]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--steps", "4"], {"steps": 4, "delta": 0.1}),
        (["--delta", "0.3"], {"steps": 5, "delta": 0.3}),
        (["--degree", "3,5,3", "--precision", "f64"], {"steps": 3, "precision": "f64"}),
        (["--preset", "classic"], {"steps": 30, "matmuls": 60}),
        (["--tolerance", "0.01", "--interval", "1,9", "--degree", "3"], {"tolerance": 0.01}),
    ],
)
def test_flags_choose_the_mode(flags, expected):
    (tensor,) = cans_json("orthogonalize", *flags, "a.npy", "--out", "b.npy")["tensors"]
    assert tensor.items() >= expected.items()


def test_retract(a):
    x, step = polar(a).astype(np.float32), gaussian(30, 12, seed=1, dtype=np.float64)
    np.save("x.npy", x)
    np.save("step.npy", step)
    run(CANS, "retract", "x.npy", "step.npy", "--out", "y.npy", "--step-size", "-0.1", "--project")
    assert is_polar_factor(np.load("y.npy"), x - 0.1 * (step - x @ (x.T @ step + step.T @ x) / 2))
    run(CANS, "retract", "a.npy", "--out", "y.npy")
    assert is_polar_factor(np.load("y.npy"), a)
    np.save("step.npy", step.T)
    assert "must match" in run(CANS, "retract", "x.npy", "step.npy", "-o", "y.npy", status=2).stderr


def test_schedule_reproduces_the_papers_tables():
    for table in json.loads((DATA / "paper_schedules.json").read_text()):
        flags = [
            "--interval",
            "{},{}".format(*table["interval"]),
            "--steps",
            table["steps"],
            "--degree",
            table["degree"],
        ]
        schedule = cans_json("schedule", *flags, "--precision", "ideal")
        np.testing.assert_allclose(
            schedule["coefficients"], table["coefficients"], atol=1e-9, rtol=0
        )
    assert list(schedule) == [
        "coefficients",
        "interval",
        "delta",
        "slope_at_zero",
        "matmuls",
        "precision",
        "method",
        "circuits",
    ]


def test_an_unconverged_result_is_written_and_exits_3():
    np.save("flat.npy", np.stack([np.diag([2.0, 3.0]), np.zeros((2, 2))]))
    assert "NOT CONVERGED" in run(CANS, "orthogonalize", "flat.npy", "-o", "b.npy", status=3).stdout
    np.testing.assert_allclose(np.load("b.npy"), [np.eye(2), np.zeros((2, 2))], atol=1e-14)


def test_the_method_and_the_minimum_norm(a):
    def budget(*flags):
        report = cans_json("orthogonalize", "a.npy", "-o", "b.npy", "--steps=5", *flags)
        return report["tensors"][0]["method"], np.load("b.npy")

    assert budget()[0] == "polynomial"
    method, whole = budget("--method=fastest")
    assert method == "rational"
    assert np.abs(np.linalg.svd(whole, compute_uv=False) - 1).max() <= 0.1
    halved = budget("--method=fastest", f"--min-norm={2 * np.linalg.norm(a)}")[1]
    np.testing.assert_allclose(halved, whole / 2, atol=1e-6)
    for flags, cause in [
        (["--method=quick"], "quick not in"),
        (["--method=fastest", "--degree=3"], "cannot go with method fastest"),
        (["--method=fastest", "--preset=muon"], "cannot go with method fastest"),
        (["--min-norm=1"], "is for budget mode"),
    ]:
        assert cause in run(CANS, "orthogonalize", "a.npy", "-o", "c.npy", *flags, status=2).stderr


@pytest.mark.parametrize(
    ("precision", "method"), [("f32", "rational"), ("f16", "polar-switch"), ("bf16", "polynomial")]
)
def test_served_circuits_keep_their_promise_when_numpy_runs_them(precision, method):
    query = ["schedule", "--steps=5", "--delta=0.1", "--method=fastest", f"--precision={precision}"]
    schedule = cans_json(*query)
    assert schedule["method"] == method
    assert bool(schedule["coefficients"]) == (method == "polynomial")
    assert ("B0 = X'X" in run(CANS, *query).stdout) == (method != "polynomial")
    x, identity = graded((20, 9), 1 / schedule["interval"][0]), np.eye(9)
    for circuit in schedule["circuits"]:
        b = [x.T @ x]
        for op in circuit["operations"]:
            left, inverse = b[op["left"]], op["kind"] == "inverse"
            value = (
                np.linalg.inv(left + op["shift"] * identity) if inverse else left @ b[op["right"]]
            )
            b.append(op["a"] * value + op["b"] * b[op["addend"]] + op["c"] * identity)
        x = circuit["weight"] * x @ b[-1] + circuit["linear"] * x
    assert np.abs(np.linalg.svd(x, compute_uv=False) - 1).max() <= 0.1 + 1e-9


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--steps", "5", "--tolerance", "1e-3"], "choose one mode"),
        (["--preset", "muon", "--delta", "0.1"], "--preset"),
        (["--interval", "1"], "two numbers"),
        (["--tolerance", "1e-12"], "is below what f32 reaches at 30 x 12"),
        (["--steps", "0"], "0 steps"),
        (["--server", "nonsense"], "HOST:PORT"),
    ],
)
def test_bad_usage_exits_2(flags, cause):
    assert cause in run(CANS, "orthogonalize", "a.npy", "-o", "b.npy", *flags, status=2).stderr
    assert os.listdir() == ["a.npy"]


def test_server_and_disk_failures_exit_4_and_keep_the_old_output(a):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        flags = [f"--server=127.0.0.1:{closed.getsockname()[1]}", "--retry-for=100ms"]
        assert (
            "unavailable"
            in run(CANS, "orthogonalize", "a.npy", "-o", "a.npy", *flags, status=4).stderr
        )
    assert "cannot write" in run(CANS, "orthogonalize", "a.npy", "-o", "no/b.npy", status=4).stderr

    run("prlimit", "--fsize=500", CANS, "orthogonalize", "a.npy", "-o", "a.npy", status=4)
    assert os.listdir() == ["a.npy"]
    assert np.array_equal(np.load("a.npy"), a)


@pytest.mark.parametrize("command", [["info"], ["orthogonalize", "a.npy", "-o", "b.npy"]])
def test_a_server_that_starts_late_is_found_without_grpcs_background_poller(command):
    env = {"GRPC_CLIENT_CHANNEL_BACKUP_POLL_INTERVAL_MS": "0"}
    with Server() as first:
        first.kill()
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(
            run, CANS, *command, "--server", first.address, "--retry-for=30s", env=env
        )
        time.sleep(0.5)
        with Server("--listen", first.address):
            assert waiting.result().stdout


def test_progress_shows_on_a_terminal_only():
    command = [CANS, "bench", "--shape=8x8", "--duration=1s", "--warmup=0"]
    terminal, its_end = pty.openpty()
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=its_end, check=True, timeout=60)
    assert b"\r[####" in os.read(terminal, 4096)
    os.close(terminal)
    os.close(its_end)
    assert run(*command).stderr == ""


@pytest.mark.parametrize(
    "command",
    [
        ["info"],
        ["schedule", "--steps=2", "--delta=0.1"],
        ["orthogonalize", "a.npy", "--out=b.npy"],
        ["retract", "a.npy", "--out=b.npy"],
        ["bench", "--shape=4x4", "--duration=50ms", "--warmup=0"],
    ],
    ids=lambda command: command[0],
)
def test_a_flag_overrides_its_variable(command, server, tmp_path):
    np.save(tmp_path / "a.npy", np.eye(2))
    (tmp_path / "token").write_text("any")
    flags = ["--server", server.address, "--token-file=token"]
    env = {"CANS_SERVER": "127.0.0.1:1", "CANS_TOKEN_FILE": "missing"}
    run(CANS, *command, *flags, env=env, cwd=tmp_path)
