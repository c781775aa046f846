"""Weights in 16 bits, and gradients of another type."""

import copy

import pytest
import torch
from torch import nn

from cans_client.torch import Muon, MuonAdamW
from support.training import assert_same, randn, train, weights


def decayed(make, steps=100):
    """Return the share of its norm that is left after steps on zero gradients."""
    model = nn.Linear(256, 256, bias=False).bfloat16()
    optimizer, start = make(model), float(model.weight.detach().float().norm())
    for _ in range(steps):
        model.weight.grad = torch.zeros_like(model.weight)
        optimizer.step()
    return float(model.weight.detach().float().norm()) / start


@pytest.mark.parametrize("delay", [False, True])
def test_bf16_weights_never_decay_faster_than_exact_ones(delay):
    assert decayed(lambda model: Muon(model.parameters(), 0.02, delay=delay)) >= 0.998**100


@pytest.mark.parametrize("algorithm", ["muon", "adamw"])
def test_stochastic_rounding_decays_at_the_exact_rate(algorithm):
    def make(model):
        overrides = {"*": {"algorithm": algorithm, "lr": 0.01, "weight_decay": 0.1}}
        return MuonAdamW(model, overrides=overrides, stochastic_rounding=True)

    assert decayed(make) == pytest.approx(0.999**100, abs=5e-4)


def test_stochastic_rounding_repeats_after_a_checkpoint_and_moves_no_generator():
    def start():
        torch.manual_seed(0)
        model = nn.Sequential(nn.Embedding(9, 8), *(nn.Linear(8, 8) for _ in range(2))).bfloat16()
        return model, MuonAdamW(model, 1e-3, 1e-4, stochastic_rounding=True)

    (model, optimizer), (other, resumed) = start(), start()
    generator = torch.get_rng_state()
    train(optimizer, list(model.parameters()), range(3))
    other.load_state_dict(model.state_dict())
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    for each, stepper in ((model, optimizer), (other, resumed)):
        train(stepper, list(each.parameters()), range(3, 6))
    assert_same(list(other.parameters()), list(model.parameters()))
    assert_same(torch.get_rng_state(), generator)


def test_equal_weights_are_rounded_independently():
    params = [nn.Parameter(torch.full((64, 64), 1.5, dtype=torch.bfloat16)) for _ in range(2)]
    for weight in params:
        weight.grad = torch.zeros_like(weight)
    Muon(params, 1, weight_decay=2**-8 / 1.5, stochastic_rounding=True).step()
    down = torch.stack([(weight < 1.5).double() for weight in params]) - 0.5
    pairs = [(down[0], down[1]), (down[:, 1:], down[:, :-1]), (down[..., 1:], down[..., :-1])]
    assert abs(down.mean()) < 0.03
    assert all(abs((a * b).mean()) < 0.03 for a, b in pairs)
    assert torch.linalg.matrix_norm(down, 2).max() < 10  # Independent entries give 8.


@pytest.mark.skipif(
    not hasattr(torch.Tensor, "grad_dtype"), reason="PyTorch 2.9 has no such weight"
)
def test_a_bf16_weight_with_an_f32_gradient_in_a_second_group():
    first, second = weights((8, 4), (8, 4))
    narrow = nn.Parameter(second.detach().bfloat16())
    narrow.grad_dtype, second.data = torch.float32, narrow.detach().float()
    for weight in (first, second, narrow):
        weight.grad = randn(8, 4, seed=5)
    Muon([{"params": [first]}, {"params": [second, narrow]}], 0.5, stochastic_rounding=False).step()
    assert_same(narrow, second.bfloat16())


def test_the_variants_add_no_key_while_they_are_off():
    def keys(**settings):
        model = nn.Sequential(nn.Embedding(9, 8), nn.Linear(8, 8))
        train(optimizer := MuonAdamW(model, **settings), list(model.parameters()), [0])
        saved = optimizer.state_dict()
        return [sorted(each) for each in (*saved["param_groups"], *saved["state"].values())]

    off = {"normuon_beta": None, "cautious_decay": False, "stochastic_rounding": False}
    assert keys(**off) == keys()
    assert not off.keys() & {key for each in keys() for key in each}
    assert keys()[2] == ["momentum_buffer"]
