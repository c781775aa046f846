"""Whole steps through the kernels, beside an SVD and beside PyTorch's operations."""

import importlib
import re
import types

import numpy as np
import pytest
import torch
from torch import nn

from cans_client import InvalidArgumentError
from cans_client.torch import Muon, _function, orthogonalize
from cans_client.torch._device import interpreter, kernels
from support import counting, on_a_gpu
from support.linalg import polar
from support.programs import DATA, ROOT
from support.training import assert_same, randn, snapshot

pytestmark = pytest.mark.filterwarnings("error:CANS is using PyTorch")

PLAIN = {"lr": 1, "weight_decay": 0, "momentum": 0}


def with_gradients(gradients, device, dtype=torch.float32):
    params = [nn.Parameter(torch.zeros(g.shape, device=device, dtype=dtype)) for g in gradients]
    for weight, gradient in zip(params, gradients, strict=True):
        weight.grad = torch.as_tensor(gradient).to(weight)
    return params


def update_of(weight):
    rows, cols = weight.shape
    return -weight.detach().cpu().double().numpy() / max(1, rows / cols) ** 0.5


def test_the_error_on_real_updates(device, monkeypatch):
    monkeypatch.setattr(_function, "_backend", _function._backend.__wrapped__)
    updates = [np.load(path) for path in sorted(DATA.glob("momentum/*.npy"))]
    params = with_gradients(updates, device)
    with counting.Operations() as operations:
        Muon(params, **PLAIN).step()
    assert {"gram", "symmetric_product", "blend"} <= operations.names

    def error(results, inputs):
        pairs = zip(results, inputs, strict=True)
        return np.mean([np.linalg.norm(y - polar(u)) for y, u in pairs]) / 192**0.5

    # A step first rounds its update to bf16, as PyTorch's does. That moves the true factor.
    rounded = [torch.from_numpy(u).bfloat16().float() for u in updates]
    assert error(map(update_of, params), rounded) <= 0.275
    assert error(map(update_of, params), updates) <= 0.29
    unrounded = (orthogonalize(torch.from_numpy(u).to(device)).cpu().numpy() for u in updates)
    assert error(unrounded, updates) <= 0.285


@pytest.mark.parametrize(("method", "seed"), [("fastest", 0), ("fastest", 5), ("polynomial", 3)])
def test_hard_matrices_keep_the_promise(device, method, seed):
    for a in on_a_gpu.hard_matrices(seed, longest=3000):
        on_a_gpu.check_promise(a, 10.0 ** (10 * seed - 30), method, device)


def test_a_sum_that_is_taken_in_runs_keeps_it(device):
    for a in (np.full((16_403, 3), 1.7), np.sign(randn(5, 16_403, seed=0).numpy())):
        on_a_gpu.check_promise(a, 1, "fastest", device)


@pytest.mark.parametrize(
    "hard",
    [lambda: on_a_gpu.at_the_peak(2, 20_000), lambda: on_a_gpu.with_repeated_entries(20_000)],
)
def test_the_protections_of_f16_hold_where_they_are_most_needed(device, monkeypatch, hard):
    """The interpreter is slow, so it gets those that end nearest the limits without the kernels."""
    stack = hard()
    with monkeypatch.context() as patch:
        patch.setenv("CANS_GPU_KERNELS", "off")
        after = torch.linalg.svdvals(interpreter.run_schedule(stack, on_a_gpu.schedule_on("cuda")))
    worst = torch.cat([after[:, 0].topk(20).indices, (-after[:, 1]).topk(20).indices])
    on_a_gpu.check_values(stack[worst].to(device), 2)


@pytest.mark.parametrize("shape", [(139, 37), (37, 139), (131, 129), (129, 131), (1, 9)])
def test_a_zero_and_a_nan_leave_the_rest_of_a_ragged_batch_alone(device, shape):
    gradients = randn(4, *shape, seed=0)
    gradients[1], gradients[2, 0, 5] = 0, torch.nan
    params = with_gradients(gradients, device)
    with pytest.raises(InvalidArgumentError, match=r"\[0\]\[2\]: the update holds NaN"):
        Muon(params, **PLAIN).step()
    assert not any(weight.any() for weight in params)

    (optimizer := Muon(params, **PLAIN, capturable=True)).step()
    assert optimizer.skipped == 1
    assert [bool(weight.any()) for weight in params] == [True, False, False, True]
    assert not optimizer.state[params[2]]["momentum_buffer"].any()
    for i in (0, 3):
        assert np.linalg.norm(update_of(params[i]) - polar(gradients[i]), 2) <= 0.115

    found = interpreter.run_schedule(gradients.to(device), on_a_gpu.schedule_on("cuda"))
    assert [bool(each.isnan().any()) for each in found] == [False, False, True, False]


@pytest.mark.parametrize("capturable", [False, True])
@pytest.mark.parametrize(
    ("dtype", "settings"),
    [
        (torch.float32, {}),
        (torch.float32, {"weight_decay": 0, "normuon_beta": 0.9}),
        (torch.float16, {}),
        (torch.bfloat16, {}),
        (torch.bfloat16, {"stochastic_rounding": True}),
    ],
)
def test_a_blend_is_the_rule_in_pytorchs_operations(
    device, monkeypatch, dtype, settings, capturable
):
    """These settings make each product exact, so that the bits must agree, fused or not."""
    monkeypatch.setattr(kernels, "can_multiply", lambda stack, dtype: False)
    settings = {"lr": 2**-6, "weight_decay": 2**-3, "momentum": 0, "nesterov": False} | settings

    def run(kernels_are):
        monkeypatch.setenv("CANS_GPU_KERNELS", kernels_are)
        params = [nn.Parameter(randn(11, 300, seed=i).to(device, dtype)) for i in range(3)]
        rate = {"lr": torch.tensor(settings["lr"], device=device)} if capturable else {}
        optimizer = Muon(params, capturable=capturable, **settings | rate)
        with counting.Operations() as operations:
            for step in range(3):
                for i, weight in enumerate(params):
                    weight.grad = (8 * randn(11, 300, seed=9 * step + i)).round().to(weight)
                params[step].grad[3, 4] = torch.inf if capturable else 1
                optimizer.step()
        assert ("blend" in operations.names) == (kernels_are == "on")
        return snapshot(optimizer)

    assert_same(run("on"), run("off"))


def test_the_momentum_of_a_capturable_step(device):
    params = with_gradients(randn(2, 9, 20, seed=0), device)
    optimizer = Muon(params, momentum=0.9, capturable=True)
    for _ in range(3):
        optimizer.step()
    for weight in params:
        momentum = optimizer.state[weight]["momentum_buffer"]
        torch.testing.assert_close(momentum, (1 - 0.9**3) * weight.grad, rtol=1e-6, atol=0)


def test_what_a_blend_cannot_take_is_left_to_pytorch(device):
    """A transposed weight, a transposed gradient, and an f64 one."""
    params = with_gradients(randn(3, 16, 16, seed=0), device)
    params[0].data = params[0].data.mT
    params[1].grad = params[1].grad.mT
    params[2:] = with_gradients([params[2].grad], device, torch.float64)
    optimizer = Muon([{"params": [weight]} for weight in params], **PLAIN, capturable=True)
    optimizer.step()
    for weight in params:
        assert torch.equal(optimizer.state[weight]["momentum_buffer"], weight.grad)
        assert np.linalg.norm(update_of(weight) - polar(weight.grad.cpu()), 2) <= 0.115


def test_autograd_notices_that_a_blend_changed_a_weight(device):
    (weight,) = with_gradients(randn(1, 8, 8, seed=0), device)
    loss = weight.square().sum()
    Muon([weight]).step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_a_recorded_step_is_an_eager_one(device, monkeypatch):
    counting.hide_rates(monkeypatch)
    lr, gradients = torch.tensor(0.02, device=device), randn(4, 2, 24, 13, seed=0)
    ours, theirs = with_gradients(gradients[0], device), with_gradients(gradients[0], device)
    recorded, eager = Muon(ours, lr, capturable=True), Muon(theirs, lr, capturable=True)
    recorded.step(), eager.step(), eager.step()
    with counting.Recording() as recording:
        recorded.step()
    gradients[2, 1, 0, 0] = torch.nan
    for each in gradients[1:]:
        lr.mul_(0.5)
        for weight, gradient in zip(ours + theirs, [*each, *each], strict=True):
            weight.grad.copy_(gradient)
        recording.replay(), eager.step()
    assert_same(snapshot(recorded), snapshot(eager))
    assert recorded.skipped == 1


def test_the_report_times_each_kernel_beside_pytorch(device, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tests/bench")
    timer = types.SimpleNamespace(name=device, seconds_behind_work=lambda run: run() or 1)
    text, passed = importlib.import_module("gpu_kernels").times(timer, [(2, 16)], 1, 1)
    assert passed
    assert len(re.findall(r"\| 2 × 16 × 16 \| 2 \| the kernel \| .* µs \| .* µs \|", text)) == 5
