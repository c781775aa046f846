"""`statistics()` in the cases that tests/generated lacks."""

import json
import math

import pytest
import torch
from torch import nn

from cans_client import InvalidArgumentError
from cans_client.torch import Muon, MuonAdamW
from cans_client.torch._optimizers import statistics
from support.counting import Operations
from support.training import randn, train, weights


@pytest.mark.parametrize("rank", [0, 1, 8, 32])
def test_the_rank_share_is_that_of_the_gradient(rank):
    (weight,) = weights((96, 32))
    optimizer = Muon([("w", weight)], delta=0.01, ns_steps=8)
    weight.grad = torch.zeros(96, 32)
    weight.grad[:, :rank] = randn(96, rank, seed=1)
    optimizer.step()
    assert optimizer.statistics()["rank_share/w"] == pytest.approx(rank / 32, rel=0.03)


def test_it_has_plain_floats_for_the_matrices_that_muon_stepped():
    model = nn.Sequential(nn.Embedding(9, 8), nn.Linear(8, 8), nn.Linear(8, 8), nn.Linear(8, 9))
    model[2].requires_grad_(False)
    optimizer = MuonAdamW(model)
    assert optimizer.statistics() == {}
    model(torch.arange(9)).square().sum().backward()
    optimizer.step()
    optimizer.zero_grad()
    found = optimizer.statistics()
    assert list(found) == ["update_rms/1.weight", "update_ratio/1.weight", "rank_share/1.weight"]
    assert {type(value) for value in found.values()} == {float}
    assert json.loads(json.dumps(found, allow_nan=False)) == found


def test_it_is_of_the_last_step_whatever_has_happened_since():
    params = weights((24, 8))
    optimizer = Muon(params, lr=torch.tensor(0.02))
    train(optimizer, params, [0])
    first = optimizer.statistics()
    optimizer.param_groups[0]["lr"].mul_(3)
    optimizer.param_groups[0]["adjust_lr_fn"] = "match_rms_adamw"
    params[0].grad[0, 0] = math.nan
    with pytest.raises(InvalidArgumentError):
        optimizer.step()
    assert optimizer.statistics() == first != {}


def test_a_zero_weight_at_a_rate_of_zero_has_a_ratio_of_zero():
    params = [nn.Parameter(torch.zeros(8, 4))]
    train(optimizer := Muon([("b", *params)], lr=0), params, [0])
    assert optimizer.statistics()["update_ratio/b"] == 0


def test_on_a_gpu_a_step_launches_nothing_for_it(monkeypatch):
    def launches():
        params = [nn.Parameter(torch.empty(768, 256, device="meta")) for _ in range(3)]
        optimizer = Muon([{"params": params[:2]}, {"params": params[2:], "num_heads": 3}])
        for weight in params:
            weight.grad = torch.empty_like(weight)
        optimizer.step()
        with Operations() as seen:
            optimizer.step()
        return seen.counts

    with_it = launches()
    monkeypatch.setattr(statistics, "of_a_direction", lambda _: None)
    assert with_it == launches()
    assert sum(with_it.values()) > 0
