"""What frameworks hand to the optimizers: groups, other Muons' keys, names, and hooks."""

import copy
import pickle
import re
import sys
import types

import pytest
import torch
from torch import nn

from cans_client import InvalidArgumentError
from cans_client.torch import (
    Muon,
    MuonAdamW,
    StiefelAdam,
    StiefelSGD,
    orthogonalize,
    split_parameters,
    to_stiefel_,
)
from frameworks import page
from support.stored import network
from support.training import assert_same, randn, train, weights


def trained(make, steps=3):
    model = network()
    train(make(model), list(model.parameters()), range(steps))
    return list(model.parameters())


def by_decay(model):
    vectors = [weight for weight in model.parameters() if weight.ndim == 1]
    rest = [weight for weight in model.parameters() if weight.ndim > 1]
    return [
        {"params": vectors, "weight_decay": 0.0, "lr_scale": 0.5, "min_lr": 1},
        {"params": []},
        {"params": rest, "weight_decay": 0.3, "lr": 0.004},
    ]


@pytest.mark.parametrize("given", [nn.Module.parameters, nn.Module.named_parameters])
def test_parameters_with_their_model_train_as_the_model_does(given):
    assert_same(trained(lambda m: MuonAdamW(given(m), roles_from=m)), trained(MuonAdamW))


def test_a_frameworks_groups_keep_their_rates_decays_and_keys():
    model, overrides = network(), {"2.weight": {"lr": 0.1, "lr_scale": 0.25}}
    optimizer = MuonAdamW(by_decay(model), roles_from=model, overrides=overrides)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda t: 0.5**t)
    train(optimizer, list(model.parameters()), [0])
    scheduler.step()
    found = {
        name: (g["algorithm"], 2 * g["lr"], g["weight_decay"], g.get("lr_scale"))
        for g in optimizer.param_groups
        for name in g["param_names"]
    }
    assert found["1.bias"] == ("adamw", 1e-3, 0, 0.5)
    assert found["0.weight"] == ("adamw", 0.004, 0.3, None)
    assert found["1.weight"] == ("muon", 0.004, 0.3, None)
    assert found["2.weight"] == ("muon", 0.1, 0.3, 0.25)


def test_keller_jordans_groups():
    def theirs(model):
        hidden = [layer.weight for layer in model[1:4]]
        rest = [w for w in model.parameters() if all(w is not each for each in hidden)]
        adam = {"params": rest, "use_muon": False, "lr": 3e-4, "betas": (0.9, 0.95)}
        return MuonAdamW([{"params": hidden, "use_muon": True, "lr": 0.05}, adam])

    ours = trained(lambda model: MuonAdamW(model, 0.05, 3e-4, adamw_betas=(0.9, 0.95)))
    assert_same(trained(theirs), ours)
    assert [group["use_muon"] for group in theirs(network()).param_groups] == [True, False]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda m: MuonAdamW(m.parameters()), "roles_from"),
        (lambda m: MuonAdamW(m.parameters(), roles_from=network()), "has no role"),
        (lambda m: MuonAdamW(m, roles_from=network()), "another model"),
        (lambda m: MuonAdamW(m.parameters(), roles_from="gpt2"), "not a model"),
        (
            lambda m: MuonAdamW([{"params": m[1].weight, "use_muon": True}], heads=["4"]),
            "roles_from",
        ),
        (lambda m: MuonAdamW([{"params": m[1].weight, "use_muon": "no"}]), "True or False"),
        (
            lambda m: MuonAdamW([{"params": m[1].weight, "use_muon": False, "algorithm": "muon"}]),
            "contradicts",
        ),
        (lambda m: MuonAdamW([{"params": m[1].weight, "algorithm": "lion"}]), "lion"),
        (lambda m: Muon([{"params": m[1].weight, "use_muon": False}]), "MuonAdamW"),
        (lambda m: Muon([{"params": m[1].weight, "algorithm": "adamw"}]), "MuonAdamW"),
        (lambda m: StiefelSGD([{"params": m[1].weight, "use_muon": True}]), "use_muon"),
        (lambda m: Muon([{"params": m[1].weight, "mu": 0.9}]), "momentum"),
        (lambda m: Muon([{"params": m[1].weight, "use_nesterov": False}]), "nesterov"),
        (lambda m: Muon([{"params": m[1].weight, "adjust_lr": "rms_norm"}]), "adjust_lr_fn"),
        (lambda m: Muon([{"params": m[1].weight, "num_heads": 5}]), "divides"),
        (lambda m: Muon([{"params": m[1].weight, "num_heads": True}]), "count"),
        (lambda m: Muon([{"params": m[1].weight, "num_heads": 2, "splits": [12, 12]}]), "both"),
        (lambda m: MuonAdamW(m, overrides={"0.weight": {"num_heads": 2}}), "no 'num_heads'"),
        (lambda m: MuonAdamW(m, overrides={"1.weight": {"weight_decy": 0}}), "did you mean"),
        (
            lambda m: MuonAdamW(m, overrides={"1.*": {"lr": 1}, "1.weight": {"splits": [12, 12]}}),
            "earlier",
        ),
        (lambda m: MuonAdamW(m, heads=4), "num_heads"),
        (lambda m: MuonAdamW(m, heads=["head"]), "no such module"),
        (lambda m: split_parameters(m, experts=[3]), "modules or their names"),
    ],
)
def test_what_cannot_be_honoured_is_refused(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make(network())


def test_a_pickle_of_groups_still_guesses_no_role():
    model = network()
    optimizer = pickle.loads(pickle.dumps(MuonAdamW(model[1].parameters(), roles_from=model)))
    with pytest.raises(ValueError, match="has no role"):
        optimizer.add_param_group({"params": model[0].weight})


@pytest.mark.parametrize("heads", [["2"], "2", ["_orig_mod.2"]])
def test_heads_by_name_with_or_without_a_wrappers_words(heads):
    model = torch.compile(network())
    assert (
        MuonAdamW(model, heads=heads).describe()
        == MuonAdamW(model, heads=[model._orig_mod[2]]).describe()
    )
    assert re.search(r"\.2\.weight .* an output layer", MuonAdamW(model, heads=heads).describe())


@pytest.mark.parametrize(
    "make", [Muon, lambda g: Muon(g, normuon_beta=0.9, delay=True), StiefelAdam]
)
@pytest.mark.parametrize("layout", [None, "transposed"])
def test_num_heads_is_that_many_equal_splits(make, layout):
    results = []
    for parts in ({"num_heads": 3}, {"splits": [4, 4, 4]}, {}):
        to_stiefel_(params := weights((12, 12)), layout=layout, **parts)
        train(make([{"params": params, "layout": layout, **parts}]), params, range(3))
        results.append(params[0].detach())
    assert_same(results[0], results[1])
    assert not torch.equal(results[0], results[2])


def test_a_weight_that_was_flattened_after_it_was_given_names_the_cause():
    optimizer = Muon(weights((32, 16)))
    optimizer.param_groups[0]["params"] = flat = weights((512,))
    with pytest.raises(ValueError, match=r"ZeRO.*frameworks\.md"):
        train(optimizer, flat, [0])


def test_orthogonalize_keeps_the_promise_that_it_is_given():
    x = randn(40, 24, seed=0) * torch.logspace(0, -2, 24)

    def miss(**promise):
        return (torch.linalg.svdvals(orthogonalize(x, **promise)) - 1).abs().max()

    assert miss(ns_steps=8, delta=0.002) <= 0.0021 < miss() <= 0.102 < miss(ns_steps=1)
    for wrong in ({"ns_steps": 0}, {"delta": 1.0}):
        with pytest.raises(InvalidArgumentError, match=next(iter(wrong))):
            orthogonalize(x, **wrong)


def test_every_recipe_has_at_most_six_lines():
    lengths = [len(list(filter(None, each.split("\n")))) for each in page.recipes().values()]
    assert len(lengths) == 8
    assert max(lengths) <= 6


@pytest.mark.parametrize("shape", [(24, 8), (3, 8, 24)])
def test_dions_recipe_fits_its_hook(shape, monkeypatch):
    monkeypatch.setitem(sys.modules, "dion", types.SimpleNamespace(Muon=lambda _, **named: named))
    hook = page.follow("Dion", groups=[])["optimizer"]["newton_schulz_func"]
    x = randn(*shape, seed=0).bfloat16()
    kept = copy.deepcopy(x)
    for result in (hook(x, torch.tensor(1e-8)), hook(x, epsilon=1e-8)):
        assert (result.shape, result.dtype) == (x.shape, x.dtype)
        assert (torch.linalg.svdvals(result.float()) - 1).abs().max() <= 0.11
    assert_same(x, kept)
