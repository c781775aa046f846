"""What users stored with a release opens whole. The files in data/released never change."""

import os
import pickle
import re
import warnings

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import cans_client.torch
from support import stored as format_2
from support import stored_3 as format_3
from support.certificates import issue, make_authority
from support.programs import BUILD, DATA, Server, cans_json
from support.training import train, weights


def test_a_config_file():
    with Server("--config", DATA / "released/cansd-1.0.toml") as server:
        limits = cans_json("info", "--server", server.address)["limits"]
    assert (limits["memory_budget_bytes"], limits["stall_timeout_seconds"]) == (512_000_000, 60)


@pytest.mark.parametrize("name", ["Muon", "StiefelSGD", "StiefelAdam"])
def test_a_checkpoint_continues_as_it_did(client, name):
    """Each holds a fused 12 × 4 weight after steps 0 and 1, and where step 2 then took it."""
    stored = torch.load(DATA / "released/optimizers-1.0.pt", weights_only=True)[name]
    weight = torch.nn.Parameter(stored["weight"])
    optimizer = getattr(cans_client.torch, name)([weight], server=client)
    optimizer.load_state_dict(stored["optimizer"])
    train(optimizer, [weight], [2])
    # The devices differ in whether they compute Muon's update in bf16.
    torch.testing.assert_close(
        weight.data, stored["next"], atol=4e-3 if name == "Muon" else 1e-5, rtol=0
    )


def resume(name):
    """Each has a fused weight and a stack, after steps 0 and 1. PyTorch's has the first alone."""
    shapes = {"fused": (12, 4)} if name == "torch" else {"fused": (12, 4), "stack": (2, 6, 4)}
    model = torch.nn.ParameterDict({key: torch.randn(shape) for key, shape in shapes.items()})
    groups = [
        {"params": [weight], "layout": "experts" if weight.ndim == 3 else None}
        for weight in model.values()
    ]
    if name == "torch":
        return model, cans_client.torch.Muon(groups, ns_coefficients=(3.4445, -4.7750, 2.0315))
    return model, getattr(cans_client.torch, name)(
        groups, **({"method": "polynomial"} if name == "Muon" else {})
    )


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("route", ["state_dict", "pickle", "torch.distributed.checkpoint"])
@pytest.mark.parametrize("name", ["Muon", "StiefelSGD", "StiefelAdam", "torch"])
def test_every_kind_of_checkpoint_continues_as_it_did(name, route, monkeypatch):
    monkeypatch.setenv(
        "PATH", f"{BUILD}/bin:{os.environ['PATH']}"
    )  # A pickle keeps its private server.
    stored = torch.load(DATA / "released/whole-1.0.pt", weights_only=False)[name]
    model, optimizer = stored["pickled"] if route == "pickle" else resume(name)
    if route == "state_dict":
        model.load_state_dict(stored["pickled"][0].state_dict())
        optimizer.load_state_dict(stored["state"])
    elif route != "pickle":
        state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
        planner = dcp.DefaultLoadPlanner(allow_partial_load=name == "torch")
        dcp.load({name: state}, checkpoint_id=DATA / "released/sharded-1.0", planner=planner)
        set_state_dict(
            model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
        )
    train(optimizer, list(model.parameters()), [2])
    torch.testing.assert_close(
        dict(model.state_dict()),
        stored["next"],
        atol=4e-3 if name in ("Muon", "torch") else 1e-5,
        rtol=0,
    )


FORMAT_2 = DATA / "released/format-2"
RUNS = {"format-2": format_2.RUNS, "format-3": format_3.RUNS}
ROUTES = ["state_dict", "pickle", "torch.distributed.checkpoint"]


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("folder", "name"), [(f, name) for f in RUNS for name in RUNS[f]], ids=str)
def test_formats_2_and_3_continue_as_they_did(folder, name, route):
    stored = torch.load(DATA / "released" / folder / "whole.pt", weights_only=False)[name]
    model, optimizer = stored["pickled"] if route == "pickle" else RUNS[folder][name]()
    regroups = name == "wrapped block"
    if route == "state_dict":
        model.load_state_dict(stored["pickled"][0].state_dict())
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            optimizer.load_state_dict(stored["state"])
        assert ["groups" in str(each.message) for each in warned] == [True] * regroups
    elif route != "pickle":
        if regroups:  # It goes by our groups, so they must be the old ones: see the manual.
            overrides = {"a.1.weight": {"splits": [16, 8]}}
            optimizer = cans_client.torch.MuonAdamW(model, overrides=overrides)
        state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
        dcp.load({name: state}, checkpoint_id=DATA / "released" / folder / "sharded")
        set_state_dict(
            model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
        )
    # The devices differ in whether they compute Muon's update in bf16.
    rough = "Muon" in name or "bf16" in name or regroups
    atol = 4e-3 if rough else 1e-5
    at_random = "stochastic" in name or "variant" in name  # A last place may then differ too.
    ends = format_2.carry_on(model, optimizer)
    torch.testing.assert_close(ends, stored["next"], atol=atol, rtol=2**-7 * at_random)


@pytest.mark.parametrize("name", format_3.RUNS)
def test_a_hundred_steps_end_where_format_3s_did(name):
    """On the CPU that wrote them the bits are the same. Another's kernels round otherwise."""
    expected = torch.load(DATA / "released/format-3/hundred-steps.pt")[name]
    starts = format_3.RUNS[name]()[0].parameters()
    for ours, start, end in zip(format_3.hundred_steps(name), starts, expected, strict=True):
        share = 2**-9 if ours.dtype == torch.float32 else 2**-4
        assert (ours.float() - end).norm() <= share * (end.float() - start).norm()


@pytest.mark.parametrize("where", ["in process", "server"])
def test_a_hundred_steps_end_where_format_2s_did(where, client):
    params, starts = weights(*format_2.LONG_RUN), weights(*format_2.LONG_RUN)
    train(
        cans_client.torch.Muon(params, server=client if where == "server" else None),
        params,
        range(100),
    )
    format_2.assert_within_rounding(params, starts, torch.load(FORMAT_2 / "hundred-steps.pt"))


def test_format_2s_clients_and_values(tmp_path, monkeypatch):
    values = pickle.loads((FORMAT_2 / "values.pickle").read_bytes())
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tokens").write_text("secret")
    model, optimizer = values["on a server"]
    with Server("--listen=unix:socket", "--token-file=tokens"):
        assert values["socket"].info().backend == "cpu"
    with Server("--listen=unix:socket") as server:
        train(optimizer, list(model.parameters()), [0])
        assert server.metric("cans_matrices_total") == 5
    make_authority(tmp_path, "our")
    (tmp_path / "ca.pem").write_bytes((tmp_path / "our-ca.pem").read_bytes())
    with Server("--listen=unix:socket", *issue(tmp_path, "our", "server")):
        assert values["tls"].info().backend == "cpu"
    here = values["in process"]
    assert here.orthogonalize([[3, 4]]) == pytest.approx(values["result"].value)
    assert here.schedule(steps=5, delta=0.1).interval == pytest.approx(values["schedule"].interval)
    assert (values["info"].backend, str(values["error"])) == ("cpu", "a: wrong")
    ours = cans_client.torch
    assert values["functions"] == (ours.orthogonalize, ours.split_parameters, ours.to_stiefel_)


def test_new_pickles_hold_no_private_name():
    values = pickle.loads((FORMAT_2 / "values.pickle").read_bytes())
    optimizers = [make()[1] for runs in RUNS.values() for make in runs.values()]
    named = set(re.findall(rb"cans_client[\w.]*", pickle.dumps((values, optimizers), protocol=2)))
    assert named == {b"cans_client", b"cans_client.torch"}
    assert not [key for each in optimizers for key in each.__getstate__() if key.startswith("_")]
