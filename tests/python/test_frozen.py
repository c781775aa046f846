"""Layers that were frozen when MuonAdamW was built, and are thawed later."""

import copy
import warnings

import peft
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from cans_client.torch import MuonAdamW
from generated import checkpoints
from support import stored, stored_3
from support.programs import DATA
from support.training import randn

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")

OVERRIDES = {"1.weight": {"splits": [16, 8], "lr": 0.005}}
# By layer: all but the head, so that no group is Muon's; the embedding; one with an override.
FROZEN = [[0, 1, 2, 3], [0, 2], [1]]


def start(frozen=(), **settings):
    model = stored.network()
    for i in frozen:
        model[i].requires_grad_(False)
    optimizer = MuonAdamW(model, overrides=OVERRIDES, **settings)
    return model, optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, lambda t: 0.5**t)


def fit(model, optimizer, scheduler, steps):
    for step in steps:
        optimizer.zero_grad()
        weighted = ((w * randn(*w.shape, seed=step)).sum() for w in model.parameters())
        sum(weighted).backward()
        optimizer.step()
        scheduler.step()


def unbroken(frozen, **settings):
    """The optimizer that had every parameter from the start."""
    model, *rest = start(**settings)
    for i in frozen:
        model[i].requires_grad_(False)
    fit(model, *rest, range(2))
    fit(model.requires_grad_(), *rest, range(2, 6))
    return list(model.parameters())


@pytest.mark.parametrize("delay", [False, True])
@pytest.mark.parametrize("frozen", FROZEN)
def test_a_thawed_layer_trains_as_if_the_optimizer_had_always_had_it(frozen, delay):
    model, optimizer, scheduler = start(frozen, delay=delay)
    fit(model, optimizer, scheduler, range(2))
    fit(model.requires_grad_(), optimizer, scheduler, range(2, 6))
    torch.testing.assert_close(list(model.parameters()), unbroken(frozen, delay=delay))
    optimizer.zero_grad()
    assert all(weight.grad is None for weight in model.parameters())
    rows = [sorted(each.describe().split("\n")) for each in (optimizer, start()[1])]
    assert rows[0] == rows[1]


@pytest.mark.parametrize("form", checkpoints.FORMATS[1:])
@pytest.mark.parametrize("saved_at", [1, 4])
@pytest.mark.parametrize("frozen", FROZEN)
def test_the_run_resumes_from_before_or_after_the_thaw(frozen, saved_at, form, tmp_path):
    run = start(frozen)
    for step in range(6):
        if step == saved_at and form == "pickle":
            model, optimizer = checkpoints.through_a_file(run[:2], weights_only=False)
            run = model, optimizer, run[2]
            run[2].optimizer = optimizer
        elif step == saved_at:
            new = start(frozen)
            new[0].load_state_dict(run[0].state_dict())
            if saved_at > 2 and form != "state dict":  # The others ask the optimizer what to read.
                new[0].requires_grad_()
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "this checkpoint")
                checkpoints.transfer(form, run[:2], new[:2], tmp_path)
            new[2].load_state_dict(run[2].state_dict())
            run = new
        if step >= 2:
            run[0].requires_grad_()
        fit(*run, [step])
    torch.testing.assert_close(list(run[0].parameters()), unbroken(frozen))


@pytest.mark.parametrize("route", ["thawed first", "built thawed", "loaded first", "sharded"])
def test_a_released_checkpoint_of_a_partly_frozen_model(route):
    name, folder = "partly frozen MuonAdamW", DATA / "released/format-3"
    saved = torch.load(folder / "whole.pt", weights_only=False)[name]
    model, optimizer = stored_3.partly_frozen()
    model.load_state_dict(saved["pickled"][0].state_dict())
    if route == "sharded":
        state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
        dcp.load({name: state}, checkpoint_id=folder / "sharded")
        set_state_dict(
            model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
        )
    elif route == "built thawed":
        with pytest.warns(UserWarning, match="groups"):
            (optimizer := MuonAdamW(model.requires_grad_())).load_state_dict(saved["state"])
    else:
        model[:2].requires_grad_(route == "thawed first")
        optimizer.load_state_dict(saved["state"])
    model[:2].requires_grad_(False)
    torch.testing.assert_close(stored.carry_on(model, optimizer), saved["next"], atol=4e-3, rtol=0)
    before = copy.deepcopy(list(model.parameters()))
    stored.carry_on(model.requires_grad_(), optimizer)
    assert not any(map(torch.equal, before, model.parameters()))


def test_a_group_that_the_user_adds_takes_a_layer_that_had_joined_by_itself():
    model, optimizer, _ = start([0, 1, 2, 3])
    model.requires_grad_()
    optimizer.zero_grad()
    with pytest.raises(ValueError, match="weight_decay"):
        optimizer.add_param_group({"params": model[2].weight, "weight_decay": -1})
    assert "2.weight" in optimizer.param_groups[0]["param_names"]
    optimizer.add_param_group({"params": model[:4].parameters(), "lr": 0.5})
    assert optimizer.param_groups[0]["param_names"] == ["4.weight", "4.bias"]
    assert "thawed" not in optimizer.param_groups[0]
    with pytest.raises(ValueError, match="more than one"):
        optimizer.add_param_group({"params": model[2].weight})


def test_another_adapter_trains_once_it_is_chosen():
    config = peft.LoraConfig(r=2, target_modules=["1"], init_lora_weights=False)
    model = peft.get_peft_model(nn.Sequential(nn.Embedding(9, 8), nn.Linear(8, 8)), config)
    model.add_adapter("other", config)
    optimizer = MuonAdamW(model, heads=[])
    model.set_adapter("other")
    before = copy.deepcopy(model.state_dict())
    model(torch.arange(9)).square().sum().backward()
    optimizer.step()
    moved = {name for name, w in model.state_dict().items() if not torch.equal(w, before[name])}
    assert len(moved) == 2
    assert all("other" in name for name in moved)
