"""Layers that were frozen when MuonAdamW was built, and are thawed later."""

import copy
import random
import warnings
from unittest import mock

import peft
import pytest
import torch
import torch.distributed.checkpoint as dcp
import transformers
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from cans_client.torch import MuonAdamW, MuonAdamWFactory
from cans_client.torch._routing import groups
from generated import checkpoints, thawing
from support import stored, stored_3
from support.programs import DATA
from support.training import randn, train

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
        (optimizer := MuonAdamW(model.requires_grad_())).load_state_dict(saved["state"])
    else:
        model[:2].requires_grad_(route == "thawed first")
        optimizer.load_state_dict(saved["state"])
    model[:2].requires_grad_(False)
    torch.testing.assert_close(stored.carry_on(model, optimizer), saved["next"], atol=4e-3, rtol=0)
    before = copy.deepcopy(list(model.parameters()))
    stored.carry_on(model.requires_grad_(), optimizer)
    assert not any(map(torch.equal, before, model.parameters()))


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


def test_generated_runs_follow_pytorch(tmp_path):
    for number, case in enumerate(random.Random(0).sample([*thawing.cases()], 40)):
        thawing.run(case, tmp_path / str(number))


@pytest.mark.parametrize("way", ["in place", "swapped in both"])
def test_layers_that_are_thawed_under_one_cycle_take_its_rate(way):
    thawing.run(((0, 1, 2, 3), way, "one cycle", "none", 1), None)


@pytest.mark.parametrize("scheduled", [False, True])
def test_a_group_that_is_added_takes_the_layers_that_were_frozen(scheduled):
    model = stored.network()
    model[:4].requires_grad_(False)
    optimizer = MuonAdamW(model)
    if scheduled:
        torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    model.requires_grad_()
    before = optimizer.state_dict()
    with pytest.raises(ValueError, match="weight_decay"):
        optimizer.add_param_group({"params": model[2].weight, "weight_decay": -1})
    assert optimizer.state_dict() == before
    optimizer.add_param_group({"params": model[:4].parameters(), "lr": 0.5})
    names = [group["param_names"] for group in optimizer.param_groups[:-2]]
    assert names == [[]] * scheduled + [["4.weight", "4.bias"]]
    with pytest.raises(ValueError, match="more than one"):
        optimizer.add_param_group({"params": model[2].weight})


@pytest.mark.parametrize(("adamw_lr", "expected"), [(0.01, [0.3, 0.3]), (0.02, [0.1, 0.3])])
def test_under_one_rate_the_parts_of_a_group_from_mid_run_share_theirs(adamw_lr, expected):
    model = stored.network()
    optimizer = MuonAdamW(model[4].parameters(), 0.01, adamw_lr, roles_from=model)
    train(optimizer, list(model.parameters()), [0])
    optimizer.add_param_group({"params": model[:4].parameters(), "lr": 0.1})

    def rates_after(number, lr):
        optimizer.param_groups[number]["lr"] = lr
        optimizer.step()
        return [group["lr"] for group in optimizer.param_groups[1:]]

    assert rates_after(-1, 0.3) == expected
    assert rates_after(1, 0.2) == [0.2, 0.3]
    assert rates_after(-1, 0.4) == [0.2, 0.4]


@pytest.mark.parametrize("lacked", [[2], [1, 2, 3]])
def test_a_parameter_that_a_checkpoint_lacks_trains(lacked):
    model = stored.network()
    saved = [w for i, layer in enumerate(model) if i not in lacked for w in layer.parameters()]
    train(old := MuonAdamW(saved, roles_from=model), saved, [0])
    optimizer, before = MuonAdamW(model.parameters(), roles_from=model), copy.deepcopy(model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        optimizer.load_state_dict(old.state_dict())
    train(optimizer, list(model.parameters()), [1])
    assert not any(map(torch.equal, before.parameters(), model.parameters()))


@pytest.mark.parametrize("steps_before", [0, 1])
@pytest.mark.parametrize("given", ["the model", "its parameters"])
def test_a_step_names_the_head_that_resizing_has_replaced(given, steps_before):
    sizes = {"n_embd": 8, "n_head": 1, "n_layer": 1, "vocab_size": 20, "tie_word_embeddings": False}
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes))
    optimizer = MuonAdamW(model if given == "the model" else model.parameters(), roles_from=model)
    train(optimizer, list(model.parameters()), range(steps_before))
    model.resize_token_embeddings(24, mean_resizing=False)
    optimizer.zero_grad()
    model(torch.arange(5)[None]).logits.square().sum().backward()
    before = copy.deepcopy(list(model.parameters()))
    with pytest.raises(RuntimeError, match=r"lm_head\.weight would never train.*replaced"):
        optimizer.step()
    assert all(map(torch.equal, before, model.parameters()))


def test_master_copies_in_the_groups_are_no_replacement():
    model = stored.network()
    optimizer = MuonAdamW(model)
    for group in optimizer.param_groups:
        group["params"] = copy.deepcopy(group["params"])
    masters = [weight for group in optimizer.param_groups for weight in group["params"]]
    train(optimizer, [*masters, *model.parameters()], [0])
    assert set(optimizer.state) == set(masters)


def test_the_factory_has_no_group_that_is_all_frozen_and_refuses_its_thaw():
    model = stored.network().requires_grad_(False)
    model[1].weight.requires_grad_()
    optimizer = MuonAdamWFactory()(model, lr=0.02)
    assert [group["algorithm"] for group in optimizer.param_groups] == ["muon"]
    train(optimizer, [model[1].weight, model[2].weight.requires_grad_()], [0])
    assert len(optimizer.state) == 2
    with pytest.raises(RuntimeError, match=r"0\.weight would never train.*frozen"):
        train(optimizer, [model[0].weight.requires_grad_()], [1])


@pytest.mark.parametrize("dtype", [torch.int8, torch.uint8, torch.float8_e4m3fn])
@pytest.mark.parametrize("shape", [(24, 8), (96, 1), (192,), (2, 12, 8)])
def test_a_frozen_weight_may_be_of_any_form(dtype, shape):
    model = stored.network()
    model[1].weight = nn.Parameter(torch.ones(shape).to(dtype), requires_grad=False)
    optimizer = MuonAdamW(model)
    train(optimizer, trained := [w for w in model.parameters() if w.requires_grad], range(2))
    assert set(optimizer.state) == set(trained)
    assert "1.weight" in optimizer.describe()


def test_many_groups_walk_their_model_once():
    model = nn.Sequential(*(nn.Linear(2, 2) for _ in range(389)))
    with mock.patch.object(groups, "roles", wraps=groups.roles) as walk:
        optimizer = MuonAdamW([{"params": w} for w in model.parameters()], roles_from=model)
    assert (len(optimizer.param_groups), walk.call_count) == (778, 1)
