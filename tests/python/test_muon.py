import copy
import io
import os
import signal
import threading
import types

import numpy as np
import pytest
import torch
from torch import nn

from cans_client import Client, DeadlineExceededError, InvalidArgumentError, UnavailableError
from cans_client.torch import Muon, StiefelAdam, StiefelSGD, _backends, orthogonalize
from cans_client.torch._device import interpreter
from support.linalg import polar
from support.programs import DATA, Server, wait_until
from support.training import assert_same, randn, snapshot, train, weights

TORCH = (3.4445, -4.7750, 2.0315)
SHAPES = [(48, 32), (16, 64), (32, 32)]


def relative_change_error(ours, theirs):
    triples = zip(ours, theirs, weights(*SHAPES), strict=True)
    return max(float(((a - b).norm() / (b - start).norm()).detach()) for a, b, start in triples)


def through_a_file(state):
    buffer = io.BytesIO()
    torch.save(state, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


@pytest.mark.parametrize("compute", ["server", "local"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"nesterov": False, "momentum": 0.8, "ns_steps": 3},
        {"adjust_lr_fn": "match_rms_adamw", "weight_decay": 0},
        {"eps": 1e3},
        {"ns_steps": 0},
    ],
)
def test_matches_torch_given_its_coefficients(client, compute, settings):
    ours, theirs = weights(*SHAPES), weights(*SHAPES)
    train(
        Muon(ours, 0.02, ns_coefficients=TORCH, server=client, compute=compute, **settings),
        ours,
        range(20),
    )
    train(torch.optim.Muon(theirs, 0.02, **settings), theirs, range(20))
    assert relative_change_error(ours, theirs) < 0.05


@pytest.mark.parametrize("to_ours", [True, False])
def test_checkpoints_pass_to_and_from_torch(client, to_ours):
    first = weights(*SHAPES)
    source = (
        torch.optim.Muon(first, 0.02)
        if to_ours
        else Muon(first, 0.02, ns_coefficients=TORCH, server=client)
    )
    train(source, first, range(5))
    second = copy.deepcopy(first)
    target = Muon(second, server=client) if to_ours else torch.optim.Muon(second)
    target.load_state_dict(through_a_file(source.state_dict()))
    train(source, first, range(5, 20))
    train(target, second, range(5, 20))
    assert relative_change_error(second, first) < 0.05


@pytest.mark.parametrize("compute", ["server", "local"])
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_the_default_update_is_close_to_the_polar_factor(client, compute, scale):
    gradient = randn(96, 64, seed=1)
    weight = nn.Parameter(torch.zeros(96, 64))
    weight.grad = scale * gradient
    Muon([weight], 1, eps=0, server=client, compute=compute).step()
    update = -weight.detach().numpy() / 1.5**0.5
    assert np.linalg.norm(update - polar(gradient), 2) <= 0.13


def test_local_bf16_keeps_the_promise_on_real_updates(client):
    schedule = client.schedule(steps=5, delta=0.1, precision="bf16")
    inputs = [torch.from_numpy(np.load(path)) for path in sorted(DATA.glob("momentum/*_proj.npy"))]
    for matrix in [*inputs, torch.ones(40, 24), torch.zeros(4, 4)]:
        assert torch.linalg.matrix_norm(interpreter.run_schedule(matrix[None], schedule), 2) <= 1.12


@pytest.mark.parametrize(
    "make",
    [
        Muon,
        lambda *a, **k: Muon(*a, **k, compute="local"),
        lambda *a, **k: Muon(*a, **k, ns_coefficients=TORCH),
        lambda *a, **k: Muon(*a, **k, delay=True),
        StiefelSGD,
        StiefelAdam,
    ],
    ids=["muon", "local", "coefficients", "delay", "sgd", "adam"],
)
class TestEveryOptimizer:
    def test_gradients_are_unchanged_and_a_missing_one_is_skipped(self, client, make):
        active, idle = weights((8, 4), (8, 4))
        before = idle.detach().clone()
        optimizer = make([active, idle], server=client)
        train(optimizer, [active], range(2))
        assert_same(active.grad, randn(8, 4, seed=2000))
        assert_same(idle.data, before)
        assert idle not in optimizer.state

    @pytest.mark.parametrize("good_steps", [0, 2])
    def test_an_inf_gradient_changes_nothing(self, client, make, good_steps):
        params, control = weights(*SHAPES), weights(*SHAPES)
        optimizer = make(zip("abc", params, strict=True), 0.01, server=client)
        train(optimizer, params, range(good_steps))
        before = snapshot(optimizer)
        for weight in params:
            weight.grad = torch.ones_like(weight) + torch.eye(*weight.shape)
        params[2].grad[1, 1] = torch.inf
        with pytest.raises(InvalidArgumentError, match=r"^c: "):
            optimizer.step()
        assert_same(snapshot(optimizer), before)
        train(optimizer, params, range(good_steps, 3))
        train(make(control, 0.01, server=client), control, range(3))
        assert_same(params, control)

    def test_save_load_continue_is_never_stopping(self, client, make):
        params = weights(*SHAPES)
        optimizer = make(params, 0.01, server=client)
        train(optimizer, params, range(3))
        resumed = copy.deepcopy(params)
        second = make(resumed, 0.5, server=client)
        second.load_state_dict(through_a_file(optimizer.state_dict()))
        cloned = copy.deepcopy(optimizer)
        for each in (optimizer, second, cloned):
            train(each, each.param_groups[0]["params"], range(3, 6))
            assert_same(snapshot(each), snapshot(optimizer))

    def test_a_compiled_step_is_the_eager_one(self, client, make):
        params, control = weights(*SHAPES), weights(*SHAPES)
        optimizer = make(params, 0.01, server=client)

        @torch.compile(backend="eager")
        def step():
            optimizer.step()

        train(types.SimpleNamespace(step=step), params, range(3))
        train(make(control, 0.01, server=client), control, range(3))
        assert_same(params, control)

    def test_ctrl_c_at_any_operation_changes_everything_or_nothing(self, client, make):
        def after_two_steps():
            params = weights((6, 4), (5, 7))
            optimizer = make(params, 0.01, server=client)
            train(optimizer, params, range(2))
            return params, optimizer

        params, optimizer = after_two_steps()
        outcomes = [snapshot(optimizer)]
        with CtrlC(at=None) as counted:
            optimizer.step()
        outcomes.append(snapshot(optimizer))
        optimizer.step()
        final, seen = snapshot(optimizer), set()
        for at in range(counted.calls - 1, 0, -3):
            params, optimizer = after_two_steps()
            with pytest.raises(KeyboardInterrupt), CtrlC(at):
                optimizer.step()
            done = torch.equal(params[0], outcomes[1][0][0])
            seen.add(done)
            assert_same(snapshot(optimizer), outcomes[done])
            for _ in range(2 - done):
                optimizer.step()
            assert_same(snapshot(optimizer), final)
        assert seen == {False, True}


class CtrlC(torch.overrides.TorchFunctionMode):
    """Sends this process a real SIGINT at one of PyTorch's calls."""

    def __init__(self, at):
        super().__init__()
        self.at, self.calls = at, 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        # PyTorch's own wrappers around a step do not survive one.
        if not any(word in str(function) for word in ("grad_enabled", "profiler", "autocast")):
            self.calls += 1
            if self.calls - 1 == self.at:
                signal.raise_signal(signal.SIGINT)
        return function(*args, **(kwargs or {}))


def step_once(client, gradient, **group):
    weight = nn.Parameter(torch.zeros_like(gradient))
    weight.grad = gradient
    Muon([{"params": [weight], **group}], 1, server=client).step()
    return weight.detach()


def test_a_channels_last_kernel_is_its_matrix(client):
    gradient = randn(4, 3, 2, 2, seed=1)
    kernel = step_once(client, gradient.contiguous(memory_format=torch.channels_last))
    assert_same(kernel.reshape(4, 12), step_once(client, gradient.reshape(4, 12)))


def test_a_3d_weight_must_say_what_it_is(client):
    gradient = randn(3, 10, 6, seed=1)
    with pytest.raises(ValueError, match="ambiguous"):
        step_once(client, gradient)
    assert_same(
        step_once(client, gradient, layout="experts"),
        torch.stack([step_once(client, g) for g in gradient]),
    )
    assert_same(
        step_once(client, gradient, layout="conv").flatten(1),
        step_once(client, gradient.flatten(1)),
    )


def test_a_fused_weight_is_split(client):
    splits, gradient = [2048, 2048, 256, 256], randn(4608, 32, seed=1)
    apart = torch.cat([step_once(client, part) for part in gradient.split(splits)])
    torch.testing.assert_close(step_once(client, gradient, splits=splits), apart, rtol=1e-6, atol=0)
    with pytest.raises(ValueError, match="sum to"):
        step_once(client, gradient, splits=[2048, 2048, 256])


def test_a_restarted_server_gives_the_same_weights(client):
    params, control = weights(*SHAPES), weights(*SHAPES)
    train(Muon(control, 0.02, server=client), control, range(10))
    with Server() as first:
        optimizer = Muon(params, 0.02, server=first.address)
        train(optimizer, params, range(4))
        first.kill()
    rest = threading.Thread(target=train, args=(optimizer, params, range(4, 10)))
    rest.start()
    with Server("--listen", first.address, "--threads=1"):
        rest.join()
    assert_same(params, control)


def test_a_lost_server_is_an_error_unless_fallback_is_on(monkeypatch):
    strict, lenient = weights((8, 4)), weights((8, 4))
    with Server() as server:
        client = Client(server.address, retry_for=0.05)
        plain, fallback = Muon(strict, server=client), Muon(lenient, server=client, fallback=True)
        train(plain, strict, range(1))
        train(fallback, lenient, range(1))
        server.kill()
    before = snapshot(plain)
    with pytest.raises(UnavailableError):
        train(plain, strict, range(1, 2))
    assert_same(snapshot(plain), before)
    monkeypatch.setattr(_backends, "_PROBE_SECONDS", 0)
    with pytest.warns(RuntimeWarning, match="computing on this device") as warned:
        train(fallback, lenient, range(1, 3))
    assert len(warned) == 1
    assert not torch.equal(lenient[0], strict[0])
    with Server("--listen", server.address) as back:
        Client(back.address).info()
        wait_until(lambda: train(fallback, lenient, range(1)) or back.metric("cans_flops_total"))


@pytest.mark.parametrize("fallback", [False, True])
def test_a_frozen_server_ends_at_the_timeout_or_at_ctrl_c(fallback):
    params, control = weights(*SHAPES), weights(*SHAPES)
    train(Muon(control, 0.02), control, range(2))
    with Server() as server:
        optimizer = Muon(params, 0.02, server=server.address, timeout=2, fallback=fallback)
        train(optimizer, params, range(1))
        before = snapshot(optimizer)
        server.process.send_signal(signal.SIGSTOP)
        try:
            threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
            with pytest.raises(KeyboardInterrupt):
                train(optimizer, params, range(1, 2))
            assert_same(snapshot(optimizer), before)
            with pytest.warns(RuntimeWarning) if fallback else pytest.raises(DeadlineExceededError):
                optimizer.step()
        finally:
            server.process.send_signal(signal.SIGCONT)
        if not fallback:
            optimizer.step()
    assert_same(params, control)


@pytest.mark.parametrize("compute", ["auto", "local"])
def test_no_server_is_needed(monkeypatch, client, compute):
    monkeypatch.setenv("PATH", "/nonexistent")
    params, control = weights(*SHAPES), weights(*SHAPES)
    train(Muon(params, compute=compute), params, range(2))
    train(Muon(control, server=client), control, range(2))
    assert_same(params, control)


def test_an_expert_without_gradients_comes_to_rest_by_itself():
    stack = nn.Parameter(torch.zeros(2, 12, 8))
    optimizer = Muon([{"params": [stack], "layout": "experts"}], 0.02, weight_decay=0)
    for step in range(800):
        stack.grad = randn(2, 12, 8, seed=step)
        stack.grad[1] *= step == 0
        before = stack.detach().clone()
        optimizer.step()
    assert (stack - before)[0].norm() > 0.05
    assert torch.equal(stack[1], before[1])


@pytest.mark.parametrize("steps", [0, 99])
@pytest.mark.parametrize("coefficients", [None, torch.tensor([1.875, -1.25, 0.375])])
def test_any_step_count_that_torch_takes(steps, coefficients):
    gradient, results = randn(12, 8, seed=1), []
    for make, given in [(Muon, coefficients), (torch.optim.Muon, (1.875, -1.25, 0.375))]:
        weight = nn.Parameter(torch.zeros(12, 8))
        weight.grad = gradient
        make([weight], 1, ns_coefficients=given, ns_steps=steps).step()
        results.append(weight.detach())
    assert (results[0] - results[1]).norm() <= (0.1 if coefficients is None else 0.02) * results[
        1
    ].norm()
    with pytest.raises(ValueError, match="ns_steps 100"):
        Muon([weight], ns_steps=100)


def test_hooks_see_a_checkpoint_as_they_would_with_torch():
    params = weights(*SHAPES)
    source, target, seen = Muon(params, 0.5), Muon(params), []
    train(source, params, range(1))
    target.register_load_state_dict_pre_hook(lambda _, wrapped: wrapped["optimizer"])
    target.register_load_state_dict_post_hook(lambda o: seen.append(o.param_groups[0]["use_cans"]))
    target.load_state_dict({"optimizer": source.state_dict()})
    assert (target.param_groups[0]["lr"], seen) == (0.5, [True])


@pytest.mark.parametrize(
    ("shape", "layout", "axes"),
    [
        ((64, 4, 4), "transposed", (1, 0, 2)),
        ((16, 48), "transposed", (1, 0)),
        ((3, 16, 48), "experts_transposed", (0, 2, 1)),
    ],
)
@pytest.mark.parametrize("fused", [False, True])
def test_a_weight_stored_inputs_first_moves_as_its_transpose(either, shape, layout, axes, fused):
    gradient, stacked = randn(*shape, seed=1), layout != "transposed"
    rows = shape[-1 if stacked else 1]
    splits = [rows // 2, rows // 4, rows // 4] if fused else None
    usual = step_once(
        either,
        gradient.permute(axes).contiguous(),
        layout="experts" if stacked else "conv",
        splits=splits,
    )
    ours = step_once(either, gradient, layout=layout, splits=splits)
    torch.testing.assert_close(ours.permute(axes), usual, rtol=0.01, atol=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "quick"},
        {"method": "fastest", "ns_coefficients": TORCH},
        {"compute": "gpu"},
        {"timeout": 0},
    ],
)
def test_a_setting_that_cannot_be_honoured_is_refused(settings):
    with pytest.raises(ValueError, match=r"quick|fastest|gpu|timeout"):
        Muon(weights((3, 2)), **settings)


def test_orthogonalize_serves_another_optimizer(monkeypatch, server):
    x = torch.stack([randn(20, 30, seed=1), 1e-13 * randn(20, 30, seed=2)]).mT
    y = orthogonalize(x)
    assert (y.shape, y.dtype) == (x.shape, x.dtype)
    assert np.linalg.norm(y[0].numpy() - polar(x[0].detach()), 2) <= 0.1
    torch.testing.assert_close(y[1], x[1] * 3.4445**5 / 1e-7, atol=1e-5, rtol=0.01)
    compiled = torch.compile(
        lambda m, e: 2 * orthogonalize(m, epsilon=e), fullgraph=True, backend="aot_eager"
    )
    assert_same(compiled(x.detach(), torch.tensor(1e-7, dtype=torch.float64)), 2 * y)
    monkeypatch.setenv("CANS_SERVER", server.address)
    before = server.metric("cans_matrices_total")
    assert_same(orthogonalize(x), y)
    assert server.metric("cans_matrices_total") == before + 2
