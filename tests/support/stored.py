"""The runs that tests/data/released/format-2 holds. As a program, it writes such a folder.

It uses public names alone, so that any release can run it: `python -m support.stored FOLDER`.
"""

import copy
import pickle
import sys
from pathlib import Path

import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.distributed.checkpoint.state_dict import get_state_dict

import cans_client
import cans_client.torch as ours
from support.training import train, weights

LONG_RUN = [(48, 32), (16, 64), (16, 64), (33, 33)]


def network():
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Embedding(20, 8), nn.Linear(8, 24), nn.Linear(24, 8), nn.Linear(8, 24), nn.Linear(24, 5)
    )


def whole_model(**settings):
    model = network()
    return model, ours.MuonAdamW(model, overrides={"1.weight": {"splits": [16, 8]}}, **settings)


def wrapped_block():
    """Format 2's release missed the override in the wrapped block, so it had other groups."""
    model = nn.ModuleDict({"a": network(), "b": network()})
    model["b"][1] = checkpoint_wrapper(model["b"][1])
    return model, ours.MuonAdamW(model, overrides={"*.1.weight": {"splits": [16, 8]}})


def matrices(name, dtype=torch.float32, **settings):
    torch.manual_seed(0)
    shapes = {"plain": (6, 10), "fused": (12, 4), "stack": (2, 6, 4)}
    model = nn.ParameterDict({key: torch.randn(shape) for key, shape in shapes.items()}).to(dtype)
    groups = [
        {"params": [model["plain"]]},
        {"params": [model["fused"]], "splits": [8, 4]},
        {"params": [model["stack"]], "layout": "experts"},
    ]
    return model, getattr(ours, name)(groups, **settings)


RUNS = {
    "MuonAdamW": whole_model,
    "delayed MuonAdamW": lambda: whole_model(delay=True, timeout=60),
    "wrapped block": wrapped_block,
    "Muon": lambda: matrices("Muon", lr=0.02, method="polynomial", compute="local"),
    "delayed Muon": lambda: matrices("Muon", lr=0.02, delay=True, fallback=True),
    "StiefelSGD": lambda: matrices("StiefelSGD"),
    "StiefelAdam": lambda: matrices("StiefelAdam"),
    "bf16 StiefelAdam": lambda: matrices("StiefelAdam", torch.bfloat16),
}


def _trainable(model):
    return [weight for weight in model.parameters() if weight.requires_grad]


def carry_on(model, optimizer):
    """Take the steps after those that were stored."""
    train(optimizer, _trainable(model), [2, 3])
    getattr(optimizer, "flush", lambda: None)()
    return copy.deepcopy(dict(model.state_dict()))


def assert_within_rounding(params, starts, expected):
    """Directions and updates are bf16, so that is the rounding of the distance that was moved."""
    for weight, start, end in zip(params, starts, expected, strict=True):
        assert (weight - end).norm() <= 2**-9 * (end - start).norm()


def write_runs(runs, folder):
    stored, sharded = {}, {}
    for name, make in runs.items():
        model, optimizer = make()
        train(optimizer, _trainable(model), range(2))
        pair = get_state_dict(model, optimizer)
        sharded[name] = copy.deepcopy(dict(zip(("model", "optimizer"), pair, strict=True)))
        stored[name] = copy.deepcopy(
            {"pickled": (model, optimizer), "state": optimizer.state_dict()}
        )
        stored[name]["next"] = carry_on(model, optimizer)
    torch.save(stored, folder / "whole.pt")
    dcp.save(sharded, checkpoint_id=folder / "sharded")


def write(folder):
    folder.mkdir()
    write_runs(RUNS, folder)
    params = weights(*LONG_RUN)
    train(ours.Muon(params), params, range(100))
    torch.save([weight.data for weight in params], folder / "hundred-steps.pt")

    here, tls = cans_client.Client(), cans_client.Tls("ca.pem", server_name="localhost")
    values = {
        "in process": here,
        "socket": cans_client.Client("unix:socket", token="secret", retry_for=0, streams=2),
        "tls": cans_client.Client("unix:socket", tls=tls, retry_for=0),
        "on a server": matrices("Muon", server="unix:socket"),
        "result": here.submit_orthogonalize([[3, 4]]).result(),
        "schedule": here.schedule(steps=5, delta=0.1),
        "info": here.info(),
        "error": cans_client.InvalidArgumentError("a: wrong"),
        "functions": (ours.orthogonalize, ours.split_parameters, ours.to_stiefel_),
    }
    (folder / "values.pickle").write_bytes(pickle.dumps(values))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
