import copy
import io
import threading

import numpy as np
import pytest
import torch
from torch import nn

from cans_client import Client, InvalidArgumentError, UnavailableError
from cans_client.torch import (
    Muon,
    StiefelAdam,
    StiefelSGD,
    _local,
    _orthogonalizer,
    split_parameters,
)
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
    Muon([weight], 1, server=client, compute=compute).step()
    update = -weight.detach().numpy() / 1.5**0.5
    assert np.linalg.norm(update - polar(gradient), 2) <= 0.13


def test_local_bf16_keeps_the_promise_on_real_updates(client):
    schedule = client.schedule(steps=5, delta=0.1, precision="bf16")
    inputs = [torch.from_numpy(np.load(path)) for path in sorted(DATA.glob("momentum/*_proj.npy"))]
    for matrix in [*inputs, torch.ones(40, 24), torch.zeros(4, 4)]:
        assert torch.linalg.matrix_norm(_local.run_schedule(matrix, schedule), 2) <= 1.12


@pytest.mark.parametrize(
    "make",
    [
        Muon,
        lambda *a, **k: Muon(*a, **k, compute="local"),
        lambda *a, **k: Muon(*a, **k, ns_coefficients=TORCH),
        StiefelSGD,
        StiefelAdam,
    ],
    ids=["muon", "local", "coefficients", "sgd", "adam"],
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
    monkeypatch.setattr(_orthogonalizer, "_PROBE_SECONDS", 0)
    with pytest.warns(RuntimeWarning, match="computing on this device") as warned:
        train(fallback, lenient, range(1, 3))
    assert len(warned) == 1
    assert not torch.equal(lenient[0], strict[0])
    with Server("--listen", server.address) as back:
        Client(back.address).info()
        wait_until(lambda: train(fallback, lenient, range(1)) or back.metric("cans_flops_total"))


def test_split_parameters(client):
    model = nn.ModuleDict(
        {
            "tokens": nn.Embedding(9, 4),
            "conv": nn.Conv1d(4, 4, 3),
            "lm_head": nn.Linear(4, 9),
            "hidden": nn.Linear(4, 4),
            "moe": nn.ParameterList([torch.ones(2, 4, 4)]),
            "frozen": nn.Linear(4, 4).requires_grad_(False),
        }
    )
    groups, rest = split_parameters(model, experts=[model["moe"]])
    found = {
        group["layout"]: group["param_names"] for group in Muon(groups, server=client).param_groups
    }
    assert found == {"conv": ["conv.weight"], None: ["hidden.weight"], "experts": ["moe.0"]}
    assert len(rest) == 5
