"""What users stored with a release opens whole. The files in data/released never change."""

import pytest
import torch

import cans_client.torch
from support.programs import DATA, Server, cans_json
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
