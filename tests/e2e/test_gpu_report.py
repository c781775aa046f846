"""The GPU kit's parts and `./run bench counts`, with the simulator for a GPU."""

import contextlib
import importlib
import re
import runpy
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
        "_sleep": None,
        "Event": mock.Mock(torch.cuda.Event, elapsed_time=lambda end: 1.0),
    }.items():
        stand_in = mock.create_autospec(getattr(torch.cuda, name), return_value=result)
        monkeypatch.setattr(torch.cuda, name, stand_in)
    monkeypatch.setattr(torch.cuda, "graph", record)
    monkeypatch.setattr("cans_client.torch._tasks.suits_the_engine", lambda job: False)
    counting.hide_rates(monkeypatch)


@pytest.fixture
def measure(bench, simulator, cuda_on_the_cpu):
    gpu = bench("gpu")
    machine = gpu.Machine(simulator, {"CANS_SIM_DEVICES": "1"}, "cpu", [(3, 32, 96)], 2)
    machine.workloads = {"Two": (torch.float32, [(48, 16), (16, 16)], [])}
    return lambda part: gpu.measure(part, machine)


def test_the_report_has_the_times_and_the_errors(measure):
    texts, passed = zip(*map(measure, ["times", "kernels", "steps"]), strict=True)
    assert all(passed)
    report = "\n".join(texts)
    steps = [row.split(" | ") for row in re.findall(r"\| Two \| (.*) \|", report)]
    assert [row[0].count("graph") for row in steps] == [0, 0, 0, 1, 1, 1]
    assert [row[0].count("kernels off") for row in steps] == [0, 0, 1] * 2
    assert all(row[3] == "2" and 0 < float(row[4]) < 0.3 for row in steps)
    cells = re.search(r"\| 3 × 32 × 96 \| (.*) \|", report)[1].split(" | ")
    peer, ours, ratio = (float(cell.strip(" ms×")) for cell in cells[3:6])
    assert ratio == pytest.approx(peer / ours, abs=0.01, rel=0.01)
    pytorch, local, served = map(float, cells[6].split(", "))
    assert 0 < max(local, served) < 0.1 < pytorch


def test_a_graph_that_does_nothing_fails_its_part(measure, monkeypatch):
    monkeypatch.setattr(counting.Recording, "replay", lambda self: None)
    assert not measure("steps")[1]


def test_the_kit_goes_on_after_a_part_fails_or_hangs_and_keeps_earlier_runs(tmp_path):
    run_parts = runpy.run_path(f"{ROOT}/tests/gpu_kit/run.py")["run_parts"]
    scripts = {"a": "echo the cause; exit 3", "b": "sleep 600", "c": "true", "d": "true"}
    commands = {name: ["sh", "-c", script] for name, script in scripts.items()}
    assert run_parts(commands, "d", None, tmp_path, 2)
    assert not run_parts(commands, "abc", None, tmp_path, 2)
    report = (tmp_path / "gpu-report.md").read_text()
    assert re.findall("## (.*)", report) == ["a: FAILED", "b: FAILED", "c: passed", "d: passed"]
    assert re.search("the cause.*stopped after 2 seconds", report, re.DOTALL)


@pytest.mark.usefixtures("simulator")
def test_the_flops_beside_pytorchs(bench):
    counts = bench("counts")
    assert counts.of_pytorch((512, 128))["flops"] == 90 * 128**3
    assert counts.of_ours((512, 128))["flops"] == 52 * 128**3
