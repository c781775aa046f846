"""The package that needs no compiler, on a machine that has no server either."""

import json

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_flatten

from cans_client import UnavailableError, _engine
from cans_client.torch import Muon, StiefelAdam, to_stiefel_
from support import shipped
from support.linalg import polar
from support.training import train, weights


@pytest.fixture
def alone(monkeypatch):
    monkeypatch.setattr(_engine, "AVAILABLE", False)
    monkeypatch.setattr(_engine.engine, "AVAILABLE", False)


def test_the_shipped_schedules_are_the_engines():
    stored, stored_shape = tree_flatten(json.loads(shipped.FILE.read_text()))
    made, made_shape = tree_flatten(shipped.generate())
    assert stored_shape == made_shape, "run ./run schedules"
    near = [pytest.approx(x, rel=1e-9) if isinstance(x, float) else x for x in made]
    assert stored == near, "run ./run schedules"


@pytest.mark.parametrize("settings", [{}, {"method": "polynomial"}, {"compute": "local"}])
def test_muon_keeps_its_promise(alone, settings):
    params, start = weights((8, 24), (10, 6)), weights((8, 24), (10, 6))
    train(Muon(params, 1, weight_decay=0, **settings), params, range(1))
    for weight, before, scale in zip(params, start, (1, (10 / 6) ** 0.5), strict=True):
        error = (before - weight).detach().numpy() / scale - polar(weight.grad)
        assert np.linalg.norm(error, 2) <= 0.11  # The update is rounded to bf16.


def test_a_gpus_schedule_is_shipped_too(alone):
    weight = torch.nn.Parameter(torch.empty(8, 24, device="meta"))
    weight.grad = torch.empty_like(weight)
    optimizer = Muon([weight], capturable=True)
    optimizer.step()
    assert optimizer.state[weight]["momentum_buffer"].is_meta


def test_the_stiefel_optimizers_stay_on_the_manifold(alone):
    (x,) = weights((12, 4))
    start = polar(x.detach())
    to_stiefel_(x)
    assert np.abs(x.detach().numpy() - start).max() < 1e-5
    train(StiefelAdam([x]), [x], range(3))
    assert np.abs(x.detach().numpy() - start).max() > 0.01
    assert torch.dist(x.mT @ x, torch.eye(4)) < 1e-5


def test_other_settings_name_the_ways_to_a_schedule_and_change_nothing(alone):
    params, start = weights((8, 24)), weights((8, 24))
    optimizer = Muon(params, delta=0.2)
    with pytest.raises(UnavailableError, match=r"delta=0\.2.*engine.*CANS_SERVER.*ns_coeff"):
        train(optimizer, params, range(1))
    assert torch.equal(params[0], start[0])
    assert not optimizer.state[params[0]]


def test_a_server_that_is_asked_for_is_not_replaced(alone):
    with pytest.raises(ValueError, match="needs a server"):
        Muon(weights((8, 24)), compute="server")
