"""The CUDA backend's faults, injected by the simulator."""

import json

import numpy as np
import pytest

from cans_client import Client, InvalidArgumentError, ResourceExhaustedError, UnavailableError
from support import raw
from support.health import NOT_SERVING, SERVING, watch_health
from support.linalg import gaussian, is_polar_factor
from support.programs import BUILD, CANS, CANSD, Server, run, wait_until

pytestmark = pytest.mark.cuda


@pytest.mark.parametrize(
    ("flags", "env", "cause"),
    [
        ([], {"CANS_SIM_NO_DRIVER": "1"}, "no NVIDIA driver"),
        ([], {"CANS_SIM_DEVICES": "0"}, "no CUDA device"),
        (["--cuda-plugin=/nonexistent.so"], {}, "plug-in is missing"),
        ([f"--cuda-plugin={__file__}"], {}, "plug-in did not load"),
        (["--devices=0,2"], {}, "no CUDA device 2"),
        (["--devices=0,1"], {"CANS_SIM_WRONG_DEVICE": "1"}, "device 1: self-test in bf16"),
        (["--devices=1"], {"CANS_SIM_WRONG_UPLOADS": "1"}, "differs from the CPU's"),
    ],
)
def test_cuda_exits_with_the_cause_and_auto_falls_back(simulator, flags, env, cause):
    assert cause in run(CANSD, *simulator, *flags, env=env, status=1).stderr
    with Server(*simulator, *flags, "--backend=auto", env=env) as server:
        assert Client(server.address).info().backend == "cpu"
        assert cause in server.records("using the CPU")[0]["cause"]


def test_a_gpu_that_auto_cannot_use_is_a_warning(simulator):
    env = {"CANS_SIM_DEVICES": "1", "CANS_SIM_WRONG_DEVICE": "0"}
    with Server(*simulator, "--backend=auto", env=env) as server:
        assert server.records("using the CPU")[0]["level"] == "warning"
        assert "cannot be used: CUDA device 0" in Client(server.address).info().warnings[0]
        assert (
            "warning: this machine has a GPU"
            in run(CANS, "info", "--server", server.address).stdout
        )


def test_a_device_with_wrong_numbers_is_left_out(simulator):
    with Server(*simulator, env={"CANS_SIM_WRONG_DEVICE": "0"}) as server:
        assert Client(server.address).info().devices == ("device 1: Simulated GPU, sm_90",)
        assert "failed its check" in server.records("refusing a device")[0]["cause"]


def test_self_test_prints_each_device(simulator):
    output = run(CANSD, *simulator, "--self-test").stdout
    assert (output.count("passed"), output.count("GFLOP/s")) == (2, 10)


def test_out_of_memory_splits_the_batch_then_fails_the_job(simulator):
    # The pool's limit is out of reach, so it is cudaMalloc that fails: 2 MiB is left on the device.
    flags, env = ["--devices=0", "--device-memory=1GiB"], {"CANS_SIM_MEMORY": str(66 << 20)}
    with Server(*simulator, *flags, env=env) as server, Client(server.address) as client:
        stack = gaussian(100, 64, 32)
        assert is_polar_factor(client.orthogonalize(stack), stack)
        with pytest.raises(ResourceExhaustedError, match="out of memory"):
            client.orthogonalize(gaussian(600, 600))
        assert is_polar_factor(client.orthogonalize(stack[0]), stack[0])
        assert 0 < server.metric("cans_device_memory_bytes") <= 2 << 20


def test_the_device_pool_is_bounded(simulator):
    with (
        Server(*simulator, "--device-memory=4MiB") as server,
        pytest.raises(ResourceExhaustedError, match="may use 2097152"),
    ):
        Client(server.address).orthogonalize(gaussian(600, 600))


@pytest.mark.parametrize("code", [700, 220, 999])
def test_a_sticky_error_fails_the_job_and_ends_the_process(simulator, tmp_path, code):
    env = {"CANS_SIM_FAULT_FILE": str(tmp_path / "fault")}
    with Server(*simulator, env=env) as server, raw.channel(server) as connection:
        health = watch_health(connection)
        assert next(health) == SERVING
        (tmp_path / "fault").write_text(str(code))
        head = raw.Stream(connection).send(*raw.job(1, gaussian(4, 4))).close().result()[1]
        assert (head.code, head.retryable) == (14, True)
        assert f"CUDA error {code}" in head.message
        assert next(health) == NOT_SERVING
        assert server.process.wait(60) == 1
        with pytest.raises(UnavailableError):
            Client(server.address, retry_for=0).info()


def test_a_wrong_product_is_computed_again_and_counted(simulator, tmp_path):
    env, a = {"CANS_SIM_WRONG_FILE": str(tmp_path / "wrong")}, gaussian(40, 16)
    with Server(*simulator, "--devices=0", env=env) as server, Client(server.address) as client:
        right = client.orthogonalize(a, steps=5, method="fastest")
        (tmp_path / "wrong").write_text("0 1")
        assert np.array_equal(client.orthogonalize(a, steps=5, method="fastest"), right)
        assert server.metric("cans_failed_checks_total") == 1
        assert server.metric("cans_withheld_results_total") == 0


def test_a_device_that_keeps_failing_is_taken_out_and_the_last_ends_the_process(
    simulator, tmp_path
):
    env, a = {"CANS_SIM_WRONG_FILE": str(tmp_path / "wrong")}, gaussian(40, 16)
    with Server(*simulator, env=env) as server, Client(server.address) as client:

        def is_out_after_a_right_answer():
            assert is_polar_factor(client.orthogonalize(a), a)
            return server.metric("cans_devices_out") == 1

        (tmp_path / "wrong").write_text("0 1000000")
        wait_until(is_out_after_a_right_answer)
        assert all(is_out_after_a_right_answer() for _ in range(20))
        assert client.info().devices == ("device 1: Simulated GPU, sm_90",)
        assert len(server.records("taking a device out")) == 1
        assert server.metric("cans_failed_checks_total") == 6
        assert server.metric("cans_withheld_results_total") == 3

        (tmp_path / "wrong").write_text("1 1000000")
        with raw.channel(server) as connection:
            for _ in range(3):
                head = raw.Stream(connection).send(*raw.job(1, a)).close().result()[1]
                assert (head.code, head.retryable) == (14, True)
                assert "failed their check twice" in head.message
        assert server.process.wait(60) == 1


def test_a_faulty_cublas_gets_a_warning(simulator):
    env = {"CANS_SIM_CUBLAS": "130100", "CANS_SIM_MAJOR": "10"}
    with Server(*simulator, "--devices=0", env=env) as server:
        first, second = server.records("a device's library has a known fault")
        assert "5807900" in first["detail"]
        assert "install cuBLAS 13.8.0 or later" in second["detail"]


def test_a_large_job_is_not_staged(simulator, tmp_path):
    env, a = {"CANS_SIM_COUNTS_FILE": str(tmp_path / "counts")}, gaussian(40_000, 8)
    with Server(*simulator, env=env) as server, Client(server.address) as client:
        before = json.loads((tmp_path / "counts").read_text())
        assert is_polar_factor(client.orthogonalize(a), a)
        after = json.loads((tmp_path / "counts").read_text())
        assert 0 < after["staged_bytes"] - before["staged_bytes"] < 1000


def test_a_turing_gpu_never_gets_bf16_products(simulator):
    with (
        Server(*simulator, env={"CANS_SIM_MAJOR": "7"}) as server,
        Client(server.address) as client,
    ):
        assert client.submit_orthogonalize(np.eye(4), steps=5).result().report.precision == "f32"
        with pytest.raises(InvalidArgumentError, match="cannot compute in bf16"):
            client.orthogonalize(np.eye(4), steps=5, precision="bf16")


def test_cansd_itself_needs_no_nvidia_library():
    needed = run("ldd", CANSD).stdout
    assert "libgrpc" in needed
    assert not any(name in needed for name in ("libcuda", "libcublas", "libnv"))


def test_the_real_plugin_has_code_for_each_architecture():
    plugin = BUILD / "lib/cans/libcans_cuda.so"
    if not plugin.exists():
        pytest.skip("the plug-in is not built: there is no nvcc, or this is a sanitizer build")
    code = plugin.read_bytes()
    assert all(f"-arch sm_{sm} ".encode() in code for sm in (75, 80, 90))
    offered = run("nvcc", "--list-gpu-code").stdout.split()
    assert all(f"-arch {sm} ".encode() in code for sm in offered if sm.endswith("0"))
