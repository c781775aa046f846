"""The runs that tests/data/released/format-4 holds. As a program, it writes such a folder.

It uses public names alone, and that release's defaults: `python -m support.stored_4 FOLDER`.
"""

import copy
import os
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import torch
from torch import nn

import cans_client
import cans_client.torch as ours
from support.stored import matrices, network, write_runs
from support.stored_3 import in_bf16
from support.training import train

TOKEN = "made-up-token"


def in_f16():
    model = network().half()
    return model, ours.MuonAdamW(model)


def thawed(frozen, thaw, **settings):
    """A layer whose settings no group had became the guest of another group."""
    model = network()
    for i in frozen:
        model[i].requires_grad_(False)
    optimizer = ours.MuonAdamW(model, **settings)
    for i in thaw:
        model[i].requires_grad_(True)
    return model, optimizer


def convolutions():
    """By their names, the depthwise and the transposed kernel were plain ones of Muon's."""
    torch.manual_seed(0)
    layers = [nn.Conv2d(3, 8, 3), nn.Conv2d(8, 8, 3, groups=8), nn.ConvTranspose2d(8, 4, 2)]
    return nn.Sequential(*layers, nn.Linear(4, 12), nn.Linear(12, 5))


def split():
    model = convolutions()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        groups, rest = ours.split_parameters(model)
    for weight in rest:
        weight.requires_grad_(False)
    return model, ours.Muon(groups, lr=0.02)


def kernel():
    torch.manual_seed(0)
    model = nn.Conv2d(2, 6, 3, bias=False)
    return model, ours.StiefelSGD(model.parameters())


SPLITS = {"1.weight": {"splits": [16, 8], "lr": 0.005}}
RUNS = {
    "bf16 Muon": lambda: matrices("Muon", torch.bfloat16, lr=0.02),
    "f16 Muon": lambda: matrices("Muon", torch.float16, lr=0.02),
    "bf16 MuonAdamW": in_bf16,
    "f16 MuonAdamW": in_f16,
    "delayed bf16 MuonAdamW": lambda: in_bf16(delay=True),
    "stochastic MuonAdamW": lambda: in_bf16(stochastic_rounding=True),
    "bf16 StiefelSGD": lambda: matrices("StiefelSGD", torch.bfloat16),
    "bf16 StiefelAdam": lambda: matrices("StiefelAdam", torch.bfloat16),
    "StiefelSGD on a kernel": kernel,
    "frozen": lambda: thawed([0, 2], []),
    "frozen but for the head": lambda: thawed([0, 1, 2, 3], []),
    "thawed into its group": lambda: thawed([0, 2], [2]),
    "guests of AdamW's": lambda: thawed([0, 1, 2, 3], [1, 2], overrides=SPLITS),
    "a guest of Muon's": lambda: thawed([1], [1], overrides=SPLITS),
    "split by name": split,
}


def write(folder):
    folder.mkdir()
    write_runs(RUNS, folder)
    with tempfile.NamedTemporaryFile("w") as tokens:
        print(TOKEN, file=tokens, flush=True)
        os.environ["CANS_TOKEN_FILE"] = tokens.name
        model, optimizer = matrices("Muon", lr=0.02, server="unix:socket", compute="local")
        values = {"from a file": matrices("Muon", lr=0.02, server="unix:socket")}
        del os.environ["CANS_TOKEN_FILE"]
    train(optimizer, list(model.parameters()), range(2))
    values["trained"] = copy.deepcopy((model, optimizer))
    values["in the clear"] = cans_client.Client("cans.invalid:50051", token=TOKEN, retry_for=0)
    (folder / "tokens.pickle").write_bytes(pickle.dumps(values))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
