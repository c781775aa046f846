"""Whole steps as a GPU would take them: on tensors without values, and on stand-ins."""

import contextlib
import math
import threading
import types

import numpy as np
import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

from cans_client import Client, NotConvergedError
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client.torch import Muon, MuonAdamW, StiefelAdam, StiefelSGD, _tasks, to_stiefel_
from cans_client.torch._device import interpreter
from cans_client.torch._ranks import spread
from support import counting
from support.linalg import graded, orthogonality, polar
from support.on_a_gpu import schedule_on
from support.programs import Server
from support.training import assert_same, randn, snapshot, train, weights

VARIANTS = {"normuon_beta": 0.9, "cautious_decay": True, "stochastic_rounding": True}


def model_with_gradients(dtype=torch.float32):
    layers = [nn.Embedding(50, 16), nn.Linear(16, 48), nn.Linear(48, 16), nn.Linear(16, 7)]
    model = nn.Sequential(*layers)
    for layer in layers:
        for name, weight in list(layer.named_parameters()):
            setattr(layer, name, nn.Parameter(weight.detach().to(dtype)))
    for weight in model.parameters():
        weight.grad = torch.ones_like(weight)
    return model


@pytest.fixture
def on_the_device(monkeypatch):
    monkeypatch.setattr(_tasks, "suits_the_engine", lambda job: False)


@pytest.mark.parametrize("capturable", [False, True])
@pytest.mark.parametrize("without_values", [lambda: torch.device("meta"), FakeTensorMode])
@pytest.mark.parametrize(("dtype", "variants"), [(torch.float32, {}), (torch.bfloat16, VARIANTS)])
def test_a_step_reads_no_value(capturable, without_values, dtype, variants):
    """Reading one of these raises."""
    with without_values():
        model, lr = model_with_gradients(dtype), torch.tensor(0.02)
        optimizer = MuonAdamW(model, lr, lr / 10, capturable=capturable, **variants)
        for _ in range(2):
            optimizer.step()
    assert len(optimizer.state) == 7
    assert optimizer.state[model[1].weight]["momentum_buffer"].shape == (48, 16)


@pytest.mark.parametrize("make", [StiefelSGD, StiefelAdam, lambda p: Muon(p, delay=True)])
def test_the_other_steps_run_on_meta(make, server, monkeypatch):
    monkeypatch.setenv("CANS_SERVER", server.address)
    weight = nn.Parameter(torch.empty(8, 4, device="meta"))
    weight.grad, optimizer = torch.empty_like(weight), make([weight])
    for _ in range(2):
        optimizer.step()
    assert optimizer.state[weight]


def test_a_recorded_step_follows_its_rate_and_skips_what_is_not_finite():
    """A trace replays the dispatched operations on the same memory, as a CUDA graph does."""
    torch.manual_seed(0)
    models = [model_with_gradients() for _ in range(2)]
    models[1].load_state_dict(models[0].state_dict())
    lr = torch.tensor(0.02)
    recorded, eager = (
        MuonAdamW(models[0], lr, lr, capturable=True),
        MuonAdamW(models[1], 0.02, 0.02),
    )

    def eager_step():
        for group in eager.param_groups:
            group["lr"] = float(lr)
        eager.step()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_tasks, "suits_the_engine", lambda job: False)
        counting.hide_rates(patch)
        recorded._configure(recorded._arguments)
        eager._configure(eager._arguments)
        recorded.step(), eager_step()
        with counting.Recording() as recording:
            recorded.step()
        eager_step()
    for step in range(3):
        lr.fill_(0.01 * (step + 1))
        for i, (ours, theirs) in enumerate(zip(*(m.parameters() for m in models), strict=True)):
            theirs.grad = ours.grad.copy_(randn(*ours.shape, seed=10 * step + i)).clone()
            if i == step:
                ours.grad.view(-1)[3], theirs.grad = torch.inf, None
        recording.replay()
        eager_step()
        torch.testing.assert_close(snapshot(recorded), snapshot(eager), atol=2e-4, rtol=1e-4)
    assert recorded.skipped == 3


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_step_can_be_recorded_right_after_a_checkpoint_is_loaded(dtype):
    """The checkpoint is on the host, as `map_location="cpu"` leaves it. The weights are not."""

    def start():
        model, lr = model_with_gradients(dtype), torch.tensor(0.02)
        overrides = {"1.weight": {"splits": [40, 8]}}
        return MuonAdamW(model, lr, lr, overrides=overrides, capturable=True, **VARIANTS)

    (saved := start()).step()
    with torch.device("meta"):
        resumed = start()
    resumed.load_state_dict(saved.state_dict())
    assert all(group["lr"].is_meta for group in resumed.param_groups)
    with counting.HostCopies() as copies:
        resumed.step()
    assert copies.names == []


@pytest.mark.parametrize(
    "other", [{"delay": True}, {"server": "localhost:1"}, {"process_group": True}]
)
def test_what_would_wait_is_refused_with_capturable(other):
    with pytest.raises(ValueError, match=next(iter(other))):
        Muon(weights((4, 4)), capturable=True, **other)


@pytest.mark.parametrize(
    ("kernels", "shapes", "most_bytes", "most_flops"),
    [
        ("on", counting.GPT2, 1, 0.5),
        ("on", counting.LARGE, 1.15, 0.5),
        ("off", counting.GPT2, 1.25, 0.67),
        ("off", counting.LARGE, 1.45, 0.77),  # Both triangles are computed.
    ],
)
def test_the_counts_beside_pytorchs(monkeypatch, kernels, shapes, most_bytes, most_flops):
    monkeypatch.setenv("CANS_GPU_KERNELS", kernels)
    theirs = counting.of_a_step(torch.optim.Muon, shapes).counts
    ours = counting.of_a_step(lambda params: Muon(params, capturable=True), shapes).counts
    assert theirs["flops"] == sum(20 * max(s) * min(s) ** 2 + 10 * min(s) ** 3 for s in shapes)
    assert 10 * sum(map(math.prod, shapes)) < ours["bytes"] <= most_bytes * theirs["bytes"]
    assert 0.4 < ours["flops"] / theirs["flops"] <= most_flops


def test_a_step_takes_few_launches():
    assert 20 < counting.launches(counting.of_a_step(Muon, [(4096, 4096)]).counts) <= 50
    optimizer = MuonAdamW(counting.whole_gpt2(), capturable=True, stochastic_rounding=True)
    assert 148 < counting.launches(counting.of_an_optimizer(optimizer).counts) <= 1200


def test_rounding_at_random_moves_few_more_bytes():
    usual, nearest = (
        counting.of_an_optimizer(MuonAdamW(counting.whole_gpt2(), stochastic_rounding=each)).counts
        for each in (True, False)
    )
    assert nearest["bytes"] < usual["bytes"] <= 1.1 * nearest["bytes"]


@pytest.mark.parametrize("kernels", ["on", "off"])
def test_a_stack_of_experts_is_worked_through_in_slices(monkeypatch, kernels):
    monkeypatch.setenv("CANS_GPU_KERNELS", kernels)
    shape = (64, 2048, 7168)
    step = counting.of_a_step(lambda p: Muon([{"params": p, "layout": "experts"}]), [shape])
    assert 2 * math.prod(shape) <= step.peak <= 2.49e9


@pytest.mark.parametrize("shape", [(3, 100, 70), (2, 40, 130), (1, 17_000, 40)])
@pytest.mark.parametrize(("method", "allowance"), [("fastest", 0.008), ("polynomial", 0.06)])
def test_stacks_keep_the_promise(shape, method, allowance):
    stack = randn(*shape, seed=0)
    result = interpreter.run_schedule(stack, schedule_on("cuda", method=method))
    assert np.linalg.norm(result.numpy() - polar(stack), 2, (1, 2)).max() < 0.1 + allowance


def test_the_trainers_shortcuts_are_off_meanwhile_and_left_as_they_were(monkeypatch, request):
    flags, seen = torch.backends.cuda.matmul, set()
    request.addfinalizer(lambda: setattr(flags, "allow_fp16_accumulation", False))
    flags.allow_fp16_accumulation = True

    def product(*operands, original=torch.bmm, **options):
        seen.add((flags.allow_fp16_accumulation, flags.allow_fp16_reduced_precision_reduction))
        return original(*operands, **options)

    monkeypatch.setattr(torch, "bmm", product)
    counting.of_a_step(Muon, [(8, 4)])
    assert seen == {(False, False)}
    assert flags.allow_fp16_accumulation
    assert flags.allow_fp16_reduced_precision_reduction


@pytest.mark.parametrize("device", ["xla", "mps", "xpu", "hpu"])
def test_other_devices_take_polynomials(device):
    assert schedule_on(device).method == "polynomial"


@pytest.mark.cuda
@pytest.mark.parametrize("settings", [{}, {"fallback": True}, {"delay": True}])
def test_given_coefficients_run_on_a_server_without_bf16(simulator, settings):
    ours, theirs = weights((24, 8)), weights((24, 8))
    with Server(*simulator, env={"CANS_SIM_MAJOR": "7"}) as old_gpu:
        given = {"lr": 1, "ns_coefficients": (1.875, -1.25, 0.375), "ns_steps": 8, **settings}
        for params, server in ((ours, old_gpu.address), (theirs, None)):
            train(optimizer := Muon(params, server=server, **given), params, range(2))
            optimizer.flush()
        assert old_gpu.answered() == 2
    torch.testing.assert_close(ours, theirs, atol=0.03, rtol=0)


@pytest.mark.usefixtures("on_the_device")
@pytest.mark.parametrize(("dtype", "bound"), [(torch.float32, 1e-5), (torch.float64, 1e-13)])
@pytest.mark.parametrize("condition", [1, 20, 1e4, math.inf])
def test_a_retraction_on_the_device_is_exact_however_far_it_starts(dtype, bound, condition):
    a = np.ones((12, 30)) if condition == math.inf else graded((12, 30), condition)
    stack = torch.from_numpy(np.stack([a, graded((12, 30), 2)])).to(dtype)
    to_stiefel_(result := stack.clone(), layout="experts")
    assert orthogonality(result) < bound
    assert np.allclose(result[1], polar(stack[1]), atol=10 * bound)
    assert float((result * stack).sum()) == pytest.approx(float(torch.linalg.svdvals(stack).sum()))
    (zero := torch.zeros(4, 2)).grad = torch.zeros(4, 2)
    with pytest.raises(NotConvergedError, match="is zero"):
        StiefelSGD([zero]).step()


def test_a_retraction_stays_on_a_device_that_is_not_the_cpu():
    on_a_gpu = types.SimpleNamespace(is_cpu=False, is_meta=False)
    job = _tasks.Task("weight", on_a_gpu, pb.RetractOptions())
    assert _tasks.is_servable(job)
    assert not _tasks.suits_the_engine(job)


@pytest.mark.parametrize(
    ("backends", "where"), [("cuda:nccl", "cuda"), ("cpu:gloo,cuda:nccl", "cpu")]
)
def test_offloaded_weights_are_staged_where_the_group_takes_them(monkeypatch, backends, where):
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda group: backends)
    assert spread.collective_device(None, torch.device("cpu")).type == where


def test_a_gpus_matrices_travel_through_pinned_buffers_while_the_step_goes_on(monkeypatch, server):
    """The CPU's tensors pass for a GPU's, and the events of their copies keep a log."""
    log, plain_empty, current = [], torch.empty, threading.local()

    class Event:
        def __init__(self, blocking):
            self.number = sum(what == "queued" for what, *_ in log)

        def record(self, stream):
            log.append(("queued", self.number, threading.current_thread()))

        def synchronize(self):
            assert getattr(current, "device", None) is not None, "this opens a context on GPU 0"
            log.append(("waited", self.number, threading.current_thread()))

    @contextlib.contextmanager
    def on_device(device):
        current.device = device
        yield
        current.device = None

    def empty(*shape, pin_memory=False, **options):
        log.extend([("pinned",)] * pin_memory)
        return plain_empty(*shape, **options)

    shapes = [(600, 300), (300, 500), (400, 400)]
    ours, theirs = weights(*shapes), weights(*shapes)
    train(plain := Muon(theirs, server=server.address, delay=True), theirs, [0])
    plain.flush()
    monkeypatch.setattr(torch.Tensor, "is_cuda", True, raising=False)
    monkeypatch.setattr(torch, "empty", empty)
    monkeypatch.setattr(torch.cuda, "Event", Event)
    monkeypatch.setattr(torch.cuda, "device", on_device)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: None)
    train(optimizer := Muon(ours, server=Client(server.address), delay=True), ours, [0])
    optimizer.flush()
    monkeypatch.undo()
    assert [entry[0] for entry in log] == ["pinned", "queued"] * 3 + ["waited"] * 3
    assert all(entry[2] is not threading.main_thread() for entry in log[6:])
    assert_same(ours, theirs)
