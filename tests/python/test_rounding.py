"""16-bit weights are rounded at random by default, beside the same runs in f32."""

import copy

import pytest
import torch
from torch import nn

from cans_client.torch import Muon, MuonAdamW, StiefelAdam, StiefelSGD
from cans_client.torch._device import precision
from cans_client.torch._optimizers import in_engine
from support.training import assert_same, randn, snapshot, train

NARROW = [torch.bfloat16, torch.float16]


def adamw(params, lr=1e-3, **settings):
    return MuonAdamW([{"params": params, "algorithm": "adamw", "lr": lr}], **settings)


OPTIMIZERS = {"Muon": Muon, "AdamW": adamw, "StiefelSGD": StiefelSGD, "StiefelAdam": StiefelAdam}


def progress(make, start, dtype, steps=200):
    """Return how far a fixed gradient takes the weight along its own direction."""
    start, gradient = start.to(dtype).float(), randn(*start.shape, seed=1).to(dtype).float()

    def moved(dtype):
        weight = nn.Parameter(start.to(dtype, copy=True))
        weight.grad, optimizer = gradient.to(dtype), make([weight])
        for _ in range(steps):
            optimizer.step()
        return ((weight.detach().float() - start) * gradient).sum()

    return float(moved(dtype) / moved(torch.float32))


@pytest.mark.parametrize(
    ("dtype", "size", "lr"),
    [(torch.bfloat16, 0.02, 1e-5), (torch.float16, 0.02, 1e-6), (torch.float16, 1e-5, 1e-8)],
)
@pytest.mark.parametrize("name", ["Muon", "AdamW"])
def test_small_updates_are_kept_on_average(name, dtype, size, lr):
    """The last weights are subnormal."""
    start = size * randn(128, 128, seed=0)
    make = OPTIMIZERS[name]
    assert progress(lambda p: make(p, lr), start, dtype) == pytest.approx(1, abs=0.03)
    assert progress(lambda p: make(p, lr, stochastic_rounding=False), start, dtype) < 0.5


@pytest.mark.parametrize("dtype", NARROW)
@pytest.mark.parametrize(("make", "lr"), [(StiefelSGD, 2e-6), (StiefelAdam, 1e-3)])
def test_a_rotation_makes_f32s_progress(make, lr, dtype):
    start = torch.linalg.qr(randn(64, 64, seed=0))[0].contiguous()
    assert progress(lambda p: make(p, lr), start, dtype) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("lr", [1e-6, 1e-4, 1e-2])
def test_a_rounded_rotation_stays_near_the_manifold_and_comes_to_rest(lr):
    weight = nn.Parameter(randn(64, 64, seed=0).bfloat16())
    train(optimizer := StiefelSGD([weight], lr, momentum=0), [weight], range(500))
    x = weight.detach().double()
    assert torch.linalg.matrix_norm(x.T @ x - torch.eye(64), 2) < 0.012
    weight.grad.zero_()
    for _ in range(20):
        optimizer.step()
    assert_same(weight.detach().double(), x)


def test_adamws_second_moment_falls_in_bf16():
    """Rounded to nearest, a factor of 0.999 leaves every bf16 number where it is."""
    weight = nn.Parameter(torch.zeros(4096, dtype=torch.bfloat16))
    train(optimizer := adamw([weight]), [weight], [0])
    first = optimizer.state[weight]["exp_avg_sq"].float()
    weight.grad.zero_()
    for _ in range(300):
        optimizer.step()
    ratio = optimizer.state[weight]["exp_avg_sq"].float() / first
    assert float(ratio.mean()) == pytest.approx(0.999**300, abs=0.01)


@pytest.mark.parametrize("dtype", NARROW)
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_resumed_run_repeats_the_unbroken_one(name, dtype):
    params = [[nn.Parameter(randn(24, 8, seed=i).to(dtype)) for i in range(2)] for _ in range(2)]
    whole, resumed = map(OPTIMIZERS[name], params)
    train(whole, params[0], range(3))
    for old, new in zip(*params, strict=True):
        new.data.copy_(old)
    resumed.load_state_dict(copy.deepcopy(whole.state_dict()))
    for optimizer, own in zip((whole, resumed), params, strict=True):
        train(optimizer, own, range(3, 8))
    assert_same(snapshot(resumed), snapshot(whole))


@pytest.mark.parametrize("dtype", NARROW)
@pytest.mark.parametrize(
    ("name", "shape"),
    [
        *(("AdamW", shape) for shape in [(), (5,), (70_001,), (3, 5000), (300, 1, 300)]),
        *(("Muon", shape) for shape in [(9, 4097), (40, 30, 3, 3), (8, 1, 70, 70), (6, 5, 1, 1)]),
        ("StiefelSGD", (30, 7)),
    ],
)
def test_the_engine_rounds_as_pytorchs_operations_do(name, shape, dtype, monkeypatch):
    def run():
        params = [nn.Parameter((randn(*shape, seed=i) * 1e-3**i).to(dtype)) for i in range(3)]
        train(optimizer := OPTIMIZERS[name](params, 1e-3), params, range(2))
        state = [value for each in optimizer.state.values() for value in each.values()]
        return torch.cat([torch.as_tensor(t).flatten().to(dtype) for t in (*params, *state)])

    served, prepare = [], in_engine.add
    monkeypatch.setattr(in_engine, "add", lambda *a: served.append(prepare(*a)) or served[-1])
    ours = run()
    assert served
    assert all(served)
    monkeypatch.setattr(in_engine, "add", lambda *arguments: None)
    # AdamW's results may differ in f32's last place, which seldom decides a rounding.
    assert (ours != run()).float().mean() <= (0.002 if name == "AdamW" else 0)


def test_autograd_sees_that_the_engine_changed_a_weight():
    weight = nn.Parameter(randn(8, 8, seed=0).bfloat16())
    loss = weight.square().sum()
    train(Muon([weight]), [weight], [0])
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@pytest.mark.parametrize("rooms", [1, 2])
def test_nan_and_inf_survive_the_noise(rooms):
    """The first is CUDA's NaN."""
    bits = torch.tensor([0x7FFFFFFF, -1, 0x7FC00000, 0x7F800000, -0x800000], dtype=torch.int32)
    values = bits.repeat(100, 1).view(torch.float32)
    expected = values.clone()
    hashes = [torch.arange(100, dtype=torch.int32)[:, None]]
    precision.round_at_random(values, hashes, *bits.new_empty(rooms, *values.shape))
    torch.testing.assert_close(values, expected, equal_nan=True)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_f32_gains_no_key_and_rounding_to_nearest_is_kept(name):
    def start(dtype, **settings):
        params = [nn.Parameter(randn(24, 8, seed=0).to(dtype))]
        return OPTIMIZERS[name](params, **settings), params

    for settings in ({}, {"stochastic_rounding": False}):
        train(*(run := start(torch.float32, **settings)), [0])
        saved = run[0].state_dict()
        assert "stochastic_rounding" not in saved["param_groups"][0]
        assert ("step" in saved["state"][0]) == ("Adam" in name)

    nearest, loaded = start(torch.bfloat16, stochastic_rounding=False), start(torch.bfloat16)
    loaded[0].load_state_dict(nearest[0].state_dict())
    cast = start(torch.float32, stochastic_rounding=False)
    cast[1][0].data = cast[1][0].data.bfloat16()
    for run in (nearest, loaded, cast, usual := start(torch.bfloat16)):
        train(*run, range(3))
    assert_same(loaded[1], nearest[1])
    assert_same(cast[1], nearest[1])
    assert not torch.equal(usual[1][0], nearest[1][0])
