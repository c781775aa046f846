"""`./run bench gpu` and `./run bench counts`, with the simulator for a GPU."""

import contextlib
import importlib
import re
from unittest import mock

import pytest
import torch

from support import counting
from support.programs import ROOT

pytestmark = pytest.mark.cuda


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tests/bench")
    return importlib.import_module


@pytest.fixture
def cuda_on_the_cpu(monkeypatch):
    """Each stand-in has the real one's signature. A graph replays the recorded operations."""

    @contextlib.contextmanager
    def record(graph):
        with counting.Recording() as recording:
            yield
        graph.replay = recording.replay

    for name in ("Stream", "CUDAGraph", "synchronize", "reset_peak_memory_stats"):
        monkeypatch.setattr(torch.cuda, name, mock.create_autospec(getattr(torch.cuda, name)))
    stream = torch.cuda.Stream()
    for name, result in {
        "default_stream": stream,
        "current_stream": stream,
        "stream": contextlib.nullcontext(),
        "memory_allocated": 1e6,
        "max_memory_allocated": 3e6,
    }.items():
        stand_in = mock.create_autospec(getattr(torch.cuda, name), return_value=result)
        monkeypatch.setattr(torch.cuda, name, stand_in)
    monkeypatch.setattr(torch.cuda, "graph", record)
    monkeypatch.setattr("cans_client.torch._tasks.suits_the_engine", lambda job: False)
    monkeypatch.setattr("cans_client.torch._optimizers.plan.has_values", lambda tensor: False)


@pytest.fixture
def measure(bench, simulator, tmp_path, cuda_on_the_cpu):
    def run(tests="echo 100% tests passed", **env):
        gpu, report = bench("gpu"), tmp_path / "report.md"
        machine = gpu.Machine(simulator, env, "cpu", ["sh", "-c", tests], [(3, 32, 96)], 2, report)
        machine.workloads = {"Two": [(48, 16), (16, 16)]}
        return gpu.measure(machine), report.read_text() if report.exists() else None

    return run


def test_the_report_has_the_tests_the_times_and_the_errors(measure):
    passed, report = measure(CANS_SIM_CUBLAS="130100", CANS_SIM_DEVICES="1")
    assert passed
    assert re.findall("## (.*): passed", report) == [
        "Self-test",
        "CUDA tests",
        "Times",
        "Triton kernels",
        "Optimizer steps",
    ]
    steps = [row.split(" | ") for row in re.findall(r"\| Two \| (.*) \|", report)]
    assert [row[0].count("graph") for row in steps] == [0, 0, 0, 1, 1, 1]
    assert [row[0].count("kernels off") for row in steps] == [0, 0, 1] * 2
    assert all(row[3] == "2" and 0 < float(row[4]) < 0.3 for row in steps)
    assert "Simulated GPU, sm_90" in report
    assert "bug 6580689" in report
    cells = re.search(r"\| 3 × 32 × 96 \| (.*) \|", report)[1].split(" | ")
    peer, ours, ratio = (float(cell.strip(" ms×")) for cell in cells[3:6])
    assert ratio == pytest.approx(peer / ours, abs=0.01, rel=0.01)
    pytorch, local, served = map(float, cells[6].split(", "))
    assert 0 < max(local, served) < 0.1 < pytorch


def test_without_a_gpu_it_says_so(measure, capsys):
    assert measure(CANS_SIM_NO_DRIVER="1") == (True, None)
    assert "no GPU to measure: no NVIDIA driver" in capsys.readouterr().out


def test_a_failed_self_test_ends_the_report(measure):
    passed, report = measure(CANS_SIM_DEVICES="1", CANS_SIM_WRONG_DEVICE="0")
    assert not passed
    assert re.findall("## (.*)", report) == ["Self-test: FAILED"]


def test_failed_tests_are_reported_beside_the_times(measure):
    passed, report = measure("echo FAILED some_test; exit 8", CANS_SIM_DEVICES="1")
    assert not passed
    assert re.findall("## (.*)", report)[1:3] == ["CUDA tests: FAILED", "Times: passed"]
    assert "some_test" in report


def test_a_graph_that_does_nothing_fails_the_report(measure, monkeypatch):
    monkeypatch.setattr(counting.Recording, "replay", lambda self: None)
    passed, report = measure(CANS_SIM_DEVICES="1")
    assert not passed
    assert "## Optimizer steps: FAILED" in report


@pytest.mark.usefixtures("simulator")
def test_the_flops_beside_pytorchs(bench):
    counts = bench("counts")
    assert counts.of_pytorch((512, 128))["flops"] == 90 * 128**3
    assert counts.of_ours((512, 128))["flops"] == 52 * 128**3
