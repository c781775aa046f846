"""The circumstances of a run, and covers in which every two values of them meet."""

import random

import torch
from allpairspy import AllPairs

from generated import checkpoints, models

_SHARED = {
    "dtype": [torch.float32, torch.bfloat16, torch.float16, torch.float64],
    "gradient type": [None, *[torch.float32, torch.bfloat16] * hasattr(torch.Tensor, "grad_dtype")],
    "strides": ["contiguous", "reversed"],
    "gradients": ["all", "some missing", "a step without", "one NaN"],
    "frozen": [0, 0.4, 1],  # The share of the weights that are thawed only later, but for one.
    "rate": ["number", "tensor", "scheduled"],
    "momentum": [0.0, 0.9],
    "stochastic_rounding": [False, True],
    "where": ["engine", "server", "device"],
    "limits": ["usual", "tiny"],
    "checkpoint": checkpoints.FORMATS,
}
_MUON = {
    **_SHARED,
    "wrapper": models.WRAPPERS,
    "optimizer": ["MuonAdamW", "Muon"],
    "nesterov": [False, True],
    "weight_decay": [0, 0.1, 3],
    "adjust_lr_fn": [None, "match_rms_adamw", "spectral_unclamped"],
    "method": ["fastest", "polynomial", "coefficients"],
    "normuon_beta": [None, 0.8],
    "cautious_decay": [False, True],
    "delay": [False, True],
    "capturable": [False, True],
}
_STIEFEL = {**_SHARED, "wrapper": ["none"], "optimizer": ["StiefelSGD", "StiefelAdam"]}


def cover(seed, on_ranks):
    """Return Muon's cases, and then the Stiefel optimizers'."""
    choose, cases = random.Random(seed), []
    for table, sharings in ((_MUON, models.SHARINGS), (_STIEFEL, ["ddp", "fsdp"])):
        factors = {**table, "sharing": sharings if on_ranks else ["none"]}
        names = sorted(factors, key=lambda name: (-len(factors[name]), choose.random()))
        # By their places, since AllPairs takes 0 and False for one value.
        places = [choose.sample(range(len(factors[n])), len(factors[n])) for n in names]
        cases += [
            {name: factors[name][i] for name, i in zip(names, row, strict=True)}
            for row in AllPairs(places)
        ]
    return cases
