"""The runs that tests/data/released/format-3 holds. As a program, it writes such a folder.

It uses public names alone, so that any release from that one on can run it:
`python -m support.stored_3 FOLDER`.
"""

import sys
from pathlib import Path

import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import distribute_tensor

import cans_client.torch as ours
from support.ranks import launch
from support.stored import matrices, network, whole_model, write_runs
from support.training import randn, train

VARIANTS = {"normuon_beta": 0.9, "cautious_decay": True, "stochastic_rounding": True}


def in_bf16(**settings):
    model = network().bfloat16()
    return model, ours.MuonAdamW(model, **settings)


def partly_frozen():
    model = network()
    model[:2].requires_grad_(False)
    return model, ours.MuonAdamW(model)


RUNS = {
    "NorMuon": lambda: matrices("Muon", lr=0.02, normuon_beta=0.9),
    "delayed NorMuon": lambda: matrices("Muon", lr=0.02, normuon_beta=0.9, delay=True),
    "stochastic Muon": lambda: matrices("Muon", torch.bfloat16, lr=0.02, stochastic_rounding=True),
    "MuonAdamW with every variant": lambda: in_bf16(delay=True, **VARIANTS),
    "capturable MuonAdamW": lambda: whole_model(lr=torch.tensor(0.02), capturable=True),
    "partly frozen MuonAdamW": partly_frozen,
    "StiefelAdam": lambda: matrices("StiefelAdam"),
}


def on_ranks(world):
    model = fully_shard(network(), mesh=init_device_mesh("cpu", (world,)))
    return model, ours.MuonAdamW(model, delay=True, normuon_beta=0.9)


def train_on_ranks(model, optimizer, steps):
    for step in steps:
        for i, weight in enumerate(model.parameters()):
            gradient = randn(*weight.shape, seed=1000 * (step + 1) + i)
            weight.grad = distribute_tensor(gradient, weight.device_mesh, weight.placements)
        optimizer.step()


def _write_on_ranks(folder):
    model, optimizer = on_ranks(2)
    train_on_ranks(model, optimizer, range(2))
    state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
    dcp.save(state, checkpoint_id=folder / "two-ranks")
    train_on_ranks(model, optimizer, [2, 3])
    optimizer.flush()
    ends = [weight.full_tensor().detach() for weight in model.parameters()]
    if torch.distributed.get_rank() == 0:
        torch.save(ends, folder / "two-ranks-next.pt")


def hundred_steps(name):
    model, optimizer = RUNS[name]()
    train(optimizer, [each for each in model.parameters() if each.requires_grad], range(100))
    return [weight.data for weight in model.parameters()]


def write(folder):
    folder.mkdir()
    launch(2, _write_on_ranks, folder)
    write_runs(RUNS, folder)
    torch.save({name: hundred_steps(name) for name in RUNS}, folder / "hundred-steps.pt")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
