"""What a user gets who changes no setting, or gives one in another optimizer's words."""

import copy

import numpy as np
import peft
import pytest
import timm
import torch
import transformers
from torch import nn
from torch.autograd import forward_ad

import cans_client.torch
from cans_client import NotConvergedError
from cans_client.torch import (
    Muon,
    MuonAdamW,
    MuonAdamWFactory,
    StiefelAdam,
    _tasks,
    orthogonalize,
    split_parameters,
    to_stiefel_,
)
from cans_client.torch._device import precision
from frameworks import page
from support.linalg import graded
from support.stored import network
from support.training import assert_same, randn, snapshot, train, weights


def update_of(make, gradient, **settings):
    weight = nn.Parameter(torch.zeros_like(gradient))
    weight.grad = gradient
    make([weight], 1, momentum=0, **settings).step()
    return float(weight.detach().double().norm())


@pytest.mark.parametrize("where", ["engine", "server", "a GPU's f16"])
@pytest.mark.parametrize(
    ("spectrum", "steps"),
    [("flat", 3), ("flat", 6), *((s, 5) for s in ("flat", "1/k", "1/k²", "rank one"))],
)
def test_a_small_gradients_update_is_near_pytorchs(spectrum, steps, where, client, monkeypatch):
    if where == "a GPU's f16":
        monkeypatch.setattr(_tasks, "suits_the_engine", lambda job: False)
        monkeypatch.setattr(precision, "has_f16", lambda device: True)
    gradient = randn(400, 128, seed=0)
    u, _, vt = torch.linalg.svd(gradient, full_matrices=False)
    if power := {"1/k": 1, "1/k²": 2, "rank one": 40}.get(spectrum):
        gradient = u * torch.arange(1.0, 129) ** -power @ vt
    server = client if where == "server" else None
    for exponent in [-25, *range(-14, -4)]:
        given = gradient * (10.0**exponent / gradient.norm())
        theirs = update_of(torch.optim.Muon, given, ns_steps=steps)
        assert 1 / 3 < update_of(Muon, given, ns_steps=steps, server=server) / theirs < 3, exponent
    assert update_of(Muon, 0 * gradient, server=server) == 0


def test_other_muons_get_the_same_floor():
    gradient = (1e-11 * randn(64, 64, seed=0)).bfloat16().float()
    theirs = update_of(torch.optim.Muon, gradient)
    assert float(orthogonalize(gradient).norm()) == pytest.approx(theirs, rel=0.5)


def test_a_backward_pass_through_the_client_raises(either):
    (w,), plain = weights((6, 4)), randn(6, 4, seed=1)
    for result in (
        either.orthogonalize(w),
        either.orthogonalize_many([plain, w])[1],
        either.submit_orthogonalize(w).result().value,
        either.retract(plain, w),
        orthogonalize(w),
    ):
        with pytest.raises(RuntimeError, match="polar"):
            (result.mul_(2) + w).sum().backward()
    with forward_ad.dual_level(), pytest.raises(RuntimeError, match="polar"):
        either.orthogonalize(forward_ad.make_dual(plain, plain))
    with torch.no_grad():
        future = either.submit_orthogonalize(w)
    assert not future.result().value.requires_grad


def test_a_zero_matrix_is_an_error_but_can_be_initialized(either):
    for call in (either.orthogonalize, either.retract):
        with pytest.raises(NotConvergedError, match="zero matrix"):
            call(np.stack([np.eye(3), np.zeros((3, 3))]))
    stack = torch.stack([torch.zeros(3, 5), torch.from_numpy(graded((3, 5), 10)).float()])
    to_stiefel_(stack, layout="experts", server=either)
    torch.testing.assert_close(stack @ stack.mT, torch.eye(3).expand(2, 3, 3))


@pytest.mark.parametrize("name", ["ConvNeXt", "GPT-2"])
def test_split_parameters_routes_by_role(name):
    with torch.device("meta"):
        config = transformers.GPT2Config(n_layer=2)
        gpt2 = name == "GPT-2"
        model = transformers.GPT2LMHeadModel(config) if gpt2 else timm.create_model("convnext_atto")
    groups, _ = split_parameters(model)
    layouts = {name: group["layout"] for group in groups for name, _ in group["params"]}
    assert set(layouts.values()) == {"transposed" if gpt2 else "conv"}
    assert not [each for each in layouts if "conv_dw" in each]


def test_the_trainers_factory_needs_its_rates():
    for settings, missing in [({}, "needs lr"), ({"lr": 2e-5}, "needs adamw_lr")]:
        with pytest.raises(ValueError, match=missing):
            MuonAdamWFactory()(network(), **settings)
    assert MuonAdamWFactory()(network(), lr=0.01).param_groups[0]["lr"] == 0.01


@pytest.mark.parametrize(
    ("key", "theirs", "ours"),
    [
        ("lr", 0.02, 1e-3),
        ("weight_decay", 0, 0.1),
        ("eps", 1e-6, 1e-8),
        ("betas", (0, 0), (0, 0.9)),
    ],
)
def test_an_argument_for_adamw_that_reaches_nothing_is_refused(key, theirs, ours):
    def build(*others, **settings):
        groups = [{"params": model[:2].parameters(), key: theirs}, *others]
        return MuonAdamW(groups, roles_from=model, **settings)

    model = network()
    with pytest.raises(ValueError, match=f"adamw_{key} would reach nothing"):
        build(**{f"adamw_{key}": ours})
    build(**{f"adamw_{key}": theirs})
    build({"params": model[2:].parameters()}, **{f"adamw_{key}": ours})


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, 0.01),
        ({"weight_decay": 0}, 0),
        ({"weight_decay": 0.001}, 0.001),
        ({"weight_decay": 0, "adamw_weight_decay": 0.2}, 0.2),
    ],
)
def test_adamw_decays_no_more_than_was_asked(settings, expected):
    model = network()
    start, optimizer = model[0].weight.detach().clone(), MuonAdamW(model, 1, 1, **settings)
    model[0].weight.grad = torch.zeros_like(start)
    optimizer.step()
    torch.testing.assert_close(model[0].weight.detach(), (1 - expected) * start)


@pytest.mark.parametrize("route", ["checkpoint", "assignment"])
def test_betas_are_honoured(route):
    ours, theirs = weights((9,)), weights((9,))
    optimizer = MuonAdamW([{"params": ours, "use_muon": False}])
    saved = optimizer.state_dict()
    group = (saved["param_groups"] if route == "checkpoint" else optimizer.param_groups)[0]
    group["betas"] = 0.8, 0.95
    if route == "checkpoint":
        optimizer.load_state_dict(saved)
    train(optimizer, ours, range(5))
    train(torch.optim.AdamW(theirs, betas=(0.8, 0.95)), theirs, range(5))
    assert_same(ours, theirs)


@pytest.mark.parametrize("then", ["step", "state_dict", "pickle"])
def test_new_coefficients_in_a_live_group_are_run(then):
    given = 1.875, -1.25, 0.375
    ours, theirs = weights((9, 5)), weights((9, 5))
    optimizer = Muon(ours)
    optimizer.param_groups[0]["ns_coefficients"] = given
    if then == "state_dict":
        saved, optimizer = optimizer.state_dict(), Muon(ours)
        optimizer.load_state_dict(saved)
    elif then == "pickle":
        optimizer, ours = copy.deepcopy((optimizer, ours))
    train(optimizer, ours, range(2))
    train(Muon(theirs, ns_coefficients=given), theirs, range(2))
    assert_same(ours, theirs)


def test_a_wrapper_that_writes_equal_settings_back_changes_nothing():
    train(optimizer := Muon(params := weights((9, 5))), params, [0])
    (group,) = optimizer.param_groups
    group["ns_coefficients"] = list(group["ns_coefficients"])
    optimizer.step()
    assert group["use_cans"]


@pytest.mark.parametrize(
    "setting",
    [{"split_sizes": [6, 3]}, {"fallback_lr_scale": 0.1}, {"weight_decouple": False}, {"mu": 0.9}],
    ids=str,
)
@pytest.mark.parametrize("route", ["group", "assignment", "checkpoint"])
def test_another_muons_key_is_refused_by_every_route(setting, route):
    params = weights((9, 5))
    train(optimizer := Muon(params), params, [0])
    saved, before = torch.optim.Muon(params).state_dict(), snapshot(optimizer)
    saved["param_groups"][0] |= setting
    attempts = {
        "group": lambda: Muon([{"params": params, **setting}]),
        "assignment": lambda: (optimizer.param_groups[0].update(setting), optimizer.step()),
        "checkpoint": lambda: optimizer.load_state_dict(saved),
    }
    with pytest.raises(ValueError, match=next(iter(setting))):
        attempts[route]()
    assert_same(snapshot(optimizer), before)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_a_state_that_was_saved_in_another_type_resumes(dtype):
    params = weights((9, 5))
    train(optimizer := Muon(params, 0.1, normuon_beta=0.9, delay=True), params, range(2))
    saved, others = copy.deepcopy((optimizer.state_dict(), params))
    state = saved["state"][0]
    state |= {key: value.to(dtype) for key, value in state.items() if torch.is_tensor(value)}
    (resumed := Muon(others, delay=True)).load_state_dict(saved)
    train(optimizer, params, range(2, 4))
    train(resumed, others, range(2, 4))
    torch.testing.assert_close(others, params, atol=3e-3, rtol=0)


def test_a_stiefel_weight_of_four_axes_needs_its_layout():
    stack = nn.Parameter(torch.linalg.qr(randn(6, 4, 16, 8, seed=0))[0].contiguous())
    for use in (StiefelAdam, to_stiefel_):
        with pytest.raises(ValueError, match="layout"):
            use([stack])
    train(StiefelAdam([{"params": [stack], "layout": "experts"}]), [stack], [0])
    torch.testing.assert_close(stack.mT @ stack, torch.eye(8).expand(6, 4, 8, 8))


@pytest.mark.parametrize(
    ("method", "settings"), [("OFT", {}), ("RandLora", {}), ("VBLoRA", {"vector_length": 16})]
)
def test_pefts_packed_tables_go_to_adamw(method, settings):
    model = nn.Sequential(nn.Embedding(10, 64), nn.Linear(64, 64), nn.Linear(64, 5))
    config = getattr(peft, f"{method}Config")(target_modules=["1"], **settings)
    groups, rest = split_parameters(peft.get_peft_model(model, config), by="role")
    assert groups == []
    assert any(weight.ndim == 2 and min(weight.shape) > 1 for weight in rest)


def test_deepspeeds_recipe_lets_an_overflow_out():
    """ZeRO looks for it in the output."""
    (line,) = [each for each in page.recipes()["DeepSpeed"].split("\n") if each.startswith("ours")]
    exec(line, names := {"cans": cans_client.torch})
    assert names["ours"](torch.tensor([[torch.inf, 1], [2, 3]]), 5).isnan().all()
    assert names["ours"](torch.eye(2), 5).isfinite().all()
