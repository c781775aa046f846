"""Groups that are added later, and checkpoints in the forms that distributed trainers use."""

import collections
import copy
import io
import warnings

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

from cans_client.torch import Muon, MuonAdamW, StiefelAdam, StiefelSGD
from support.training import assert_same, randn, snapshot, train

FLAT = StateDictOptions(flatten_optimizer_state_dict=True)


def partly_frozen():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Embedding(9, 8), nn.Linear(8, 8), nn.Linear(8, 8), nn.Linear(8, 3))
    model[:2].requires_grad_(False)
    return model


def group_of(optimizer, weight):
    return next(g for g in optimizer.param_groups if any(weight is w for w in g["params"]))


@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: torch.optim.lr_scheduler.StepLR(o, 1, 0.5),
        lambda o: torch.optim.lr_scheduler.OneCycleLR(o, [0.1, 0.01], total_steps=9),
        torch.optim.lr_scheduler.ReduceLROnPlateau,
    ],
)
def test_bare_parameters_are_routed_by_their_roles(schedule):
    model = partly_frozen()
    scheduler = schedule(optimizer := MuonAdamW(model))
    optimizer.add_param_group({"params": model[:2].requires_grad_().parameters(), "lr": 0.004})
    found = [group_of(optimizer, weight) for weight in model[:2].parameters()]
    assert [group["algorithm"] for group in found] == ["adamw", "muon", "adamw"]
    assert [group["lr"] for group in found] == [0.004] * 3
    before = copy.deepcopy(list(model.parameters()))
    train(optimizer, list(model.parameters()), [0])
    scheduler.step(*[1.0] * isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau))
    assert not any(map(torch.equal, before, model.parameters()))
    assert len(scheduler.get_last_lr()) == len(optimizer.param_groups)


def test_betas_of_an_added_group_are_used():
    ours, theirs = partly_frozen(), partly_frozen()
    settings = {"betas": (0.5, 0.6), "lr": 0.1, "name": "mine"}
    optimizer = MuonAdamW(ours)
    added = [ours[0].weight.requires_grad_()]
    optimizer.add_param_group({"params": added, "algorithm": "adamw", **settings})
    train(optimizer, added, range(3))
    train(
        torch.optim.AdamW([{"params": theirs[0].weight, **settings}]), [theirs[0].weight], range(3)
    )
    torch.testing.assert_close(ours[0].weight, theirs[0].weight)
    assert optimizer.param_groups[-1]["name"] == "mine"


@pytest.mark.parametrize(
    "wrong",
    [
        {"algorithm": "muon", "betas": (0.5, 0.6)},
        {"algorithm": "adamw", "ns_steps": 3},
        {"algorithm": "adamw", "normuon_beta": 0.9},
        {"algorithm": "adamw", "amsgrad": True},
        {"weight_decy": 0},
        {"learning_rate": 0.1},
        {"delay": True},
    ],
)
def test_a_setting_that_would_be_ignored_is_refused(wrong):
    model = partly_frozen()
    optimizer = MuonAdamW(model)
    with pytest.raises(ValueError, match=list(wrong)[-1]):
        optimizer.add_param_group({"params": [model[1].weight.requires_grad_()], **wrong})
    assert len(optimizer.param_groups) == 2


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_two_stages_flattened_checkpoints_load_into_one_optimizer(tmp_path):
    def start(*names):
        model = nn.ModuleDict({name: nn.Linear(4, 6, bias=False) for name in names})
        return model, Muon(model.named_parameters())

    stages, merged = [start("a"), start("b", "c")], {}
    for model, optimizer in stages:
        train(optimizer, list(model.parameters()), range(2))
        merged |= get_optimizer_state_dict(model, optimizer, options=FLAT)
    dcp.save(merged, checkpoint_id=tmp_path)
    model, optimizer = start("a", "b", "c")
    dcp.load(
        state := get_optimizer_state_dict(model, optimizer, options=FLAT), checkpoint_id=tmp_path
    )
    set_optimizer_state_dict(model, optimizer, state, options=FLAT)
    assert_same(
        [optimizer.state[weight] for weight in model.parameters()],
        [stepper.state[weight] for each, stepper in stages for weight in each.parameters()],
    )
    assert optimizer.param_groups[0]["param_names"] == ["a.weight", "b.weight", "c.weight"]


@pytest.mark.parametrize("make", [StiefelSGD, StiefelAdam, Muon])
@pytest.mark.parametrize("value", [0, 3, torch.nan])
def test_asking_for_a_new_optimizers_state_moves_no_weight(make, value):
    model = nn.ParameterList([value * randn(6, 4, seed=0)])
    state = get_optimizer_state_dict(model, make(model.parameters()))
    set_optimizer_state_dict(model, make(model.parameters()), state)
    expected = value * randn(6, 4, seed=0)
    torch.testing.assert_close(model[0].data, expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("settings", [{}, {"stochastic_rounding": True, "normuon_beta": 0.9}])
def test_a_twin_shares_nothing_with_the_optimizer_that_it_loaded(settings):
    models = [partly_frozen().requires_grad_().bfloat16() for _ in range(2)]
    live, twin = (MuonAdamW(each, torch.tensor(0.02), **settings) for each in models)
    train(live, list(models[0].parameters()), range(2))
    before = snapshot(live)
    twin.load_state_dict(live.state_dict())
    train(twin, list(models[1].parameters()), range(2))
    twin.param_groups[0]["lr"].zero_()
    assert_same(snapshot(live), before)
    assert live.param_groups[0]["lr"] == 0.02


@pytest.mark.parametrize(
    "make",
    [
        lambda p: StiefelAdam(
            p, np.float32(0.5), betas=collections.UserList([0.5, np.float64(0.6)])
        ),
        lambda p: Muon(p, degree=np.array([5, 5, 5, 3, 3]), ns_steps=np.int64(5)),
        lambda p: Muon([{"params": p, "splits": range(2, 5, 2), "layout": np.str_("conv")}]),
        lambda p: Muon(p, ns_coefficients=collections.UserList([np.array([1.9, -1.2, 0.3])])),
        lambda p: MuonAdamW(nn.ParameterList([*p, p[0][0]]), adamw_betas=np.array([0.5, 0.6])),
    ],
)
def test_settings_of_other_types_are_stored_as_plain_values(make):
    params = [nn.Parameter(randn(6, 4, seed=0))]
    train(optimizer := make(params), params, range(1))
    torch.save(optimizer.state_dict(), buffer := io.BytesIO())
    loaded = torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    assert loaded["param_groups"] == optimizer.state_dict()["param_groups"]


def test_stiefel_adam_on_a_stack_saves_and_loads_flattened():
    def start():
        model = nn.ParameterList([randn(3, 6, 4, seed=0)])
        return model, StiefelAdam([{"params": model.parameters(), "layout": "experts"}])

    first, second = start(), start()
    train(first[1], list(first[0]), range(2))
    second[0].load_state_dict(first[0].state_dict())
    state = copy.deepcopy(get_optimizer_state_dict(*first, options=FLAT))
    set_optimizer_state_dict(*second, state, options=FLAT)
    for model, optimizer in (first, second):
        train(optimizer, list(model), range(2, 4))
    assert_same(second[0][0], first[0][0])


@pytest.mark.parametrize(
    ("make", "dtype"),
    [(lambda params: Muon(params, delay=True), torch.float32), (StiefelAdam, torch.bfloat16)],
)
def test_our_own_checkpoints_load_without_a_warning(make, dtype):
    params = [nn.Parameter(randn(6, 4, seed=0).to(dtype))]
    train(optimizer := make(params), params, range(2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        (resumed := make(params)).load_state_dict(optimizer.state_dict())
    assert_same(resumed.state_dict()["state"], optimizer.state_dict()["state"])
