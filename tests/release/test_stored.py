"""What users stored with a release opens whole. The files in data/released never change."""

import os

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import cans_client.torch
from support.programs import BUILD, DATA, Server, cans_json
from support.training import train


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
