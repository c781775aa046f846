"""Runs in which layers are frozen and thawed, beside PyTorch's own Muon and AdamW."""

import copy
import itertools

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

from cans_client.torch import MuonAdamW
from generated import checkpoints
from support.stored import network
from support.training import assert_same, randn, snapshot

_STEPS, _THAWED_AT, _FROZEN_AGAIN_AT = 7, 2, 5
_HIDDEN = ("1.weight", "2.weight", "3.weight")
_MUON = {"ns_coefficients": (15 / 8, -10 / 8, 3 / 8), "ns_steps": 12}
SCHEDULERS = {
    "exponential": lambda optimizer: lr_scheduler.ExponentialLR(optimizer, 0.7),
    "lambda": lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda t: 1 / (1 + t)),
    "cosine": lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, _STEPS + 1),
    "one cycle": lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.01, _STEPS + 1),
}
# By layer: all but the head, so that none of Muon's trains; all but one of Muon's; some of each.
_FROZEN = [(0, 1, 2, 3), (0, 1, 3, 4), (0, 2)]
_WAYS = ["in place", "added as a group", "swapped in both", "replaced in the model"]


def cases():
    """Yield them all.

    PyTorch's other schedulers cannot take a group that is added later. Its flattened checkpoints
    cannot hold the group that this leaves empty.
    """
    factors = _FROZEN, _WAYS, SCHEDULERS, checkpoints.FORMATS, (1, 4, 6)
    for frozen, way, scheduler, form, saved_at in itertools.product(*factors):
        lost_its_model = form == "pickle" and saved_at <= _THAWED_AT and way in _WAYS[1::2]
        beyond_pytorch = scheduler != "exponential" or (form == "flattened" and frozen != (0, 2))
        if not (lost_its_model or (way == "added as a group" and beyond_pytorch)):
            yield frozen, way, scheduler, form, saved_at


class _Run:
    """A model, its optimizers and their schedulers."""

    def __init__(self, frozen, way, scheduler, ours):
        self.model, self.frozen, self.way, self.ours = network(), frozen, way, ours
        self._require_gradients(False)
        if ours:
            self.optimizers = [MuonAdamW(self.model, **_MUON)]
        else:
            hidden, rest = self._sorted(range(5))
            if way == "added as a group":
                hidden, rest = self._sorted({*range(5)} - {*frozen})
            muon = torch.optim.Muon([{"params": hidden}], 0.02, **_MUON)
            self.optimizers = [muon, torch.optim.AdamW([{"params": rest}])]
        self.schedulers = list(map(SCHEDULERS[scheduler], self.optimizers))

    def prepare(self, step):
        if step in (_THAWED_AT, _FROZEN_AGAIN_AT):
            self._require_gradients(step == _THAWED_AT)
        if step != _THAWED_AT:
            return
        if self.way == "added as a group":
            parts = self._sorted(self.frozen)
            parts = [parts[0] + parts[1]] if self.ours else parts
            for optimizer, own in zip(self.optimizers, parts, strict=True):
                optimizer.add_param_group({"params": own, "lr": 0.005})
        elif self.way != "in place":
            old = self.model[self.frozen[-1]]
            self.model[self.frozen[-1]] = new = copy.deepcopy(old)
            swapped = dict(zip(old.parameters(), new.parameters(), strict=True))
            for group in (g for each in self.optimizers for g in each.param_groups):
                if self.way == "swapped in both":  # As Accelerate does once it has sharded.
                    group["params"] = [swapped.get(weight, weight) for weight in group["params"]]

    def step(self, step):
        self.model.zero_grad()
        sum((w * randn(*w.shape, seed=step)).sum() for w in self.model.parameters()).backward()
        for each in (*self.optimizers, *self.schedulers):
            each.step()

    def _require_gradients(self, required):
        for layer in self.frozen:
            self.model[layer].requires_grad_(required)

    def _sorted(self, layers):
        named = [(n, w) for n, w in self.model.named_parameters() if int(n[0]) in layers]
        return [[w for n, w in named if (n in _HIDDEN) == muon] for muon in (True, False)]


def _resumed(old, case, folder):
    *start, form, saved_at = case
    new = _Run(*start, ours=True)
    if form == "pickle":
        both = checkpoints.through_a_file((old.model, old.optimizers), weights_only=False)
        (old.model, old.optimizers), old.schedulers[0].optimizer = both, both[1][0]
        return old
    for step in range(saved_at):
        new.prepare(step)
    new.model.load_state_dict(old.model.state_dict())
    checkpoints.transfer(form, *((run.model, run.optimizers[0]) for run in (old, new)), folder)
    new.schedulers[0].load_state_dict(old.schedulers[0].state_dict())
    return new


def run(case, folder):
    """After each step, every weight has moved as far as PyTorch's, and the same way."""
    frozen, way, scheduler, form, saved_at = case
    ours, theirs = (_Run(frozen, way, scheduler, each) for each in (True, False))
    for step in range(_STEPS):
        if step == saved_at and form != "none":
            ours = _resumed(ours, case, folder)
        changes = []
        for each in (ours, theirs):
            each.prepare(step)
            before = nn.utils.parameters_to_vector(each.model.parameters()).detach()
            if step == _THAWED_AT and way == "replaced in the model":  # PyTorch's never trains it.
                kept = snapshot(ours.optimizers[0])
                with pytest.raises(RuntimeError, match=rf"{frozen[-1]}\.weight would never train"):
                    ours.step(step)
                assert_same(snapshot(ours.optimizers[0]), kept)
                return
            each.step(step)
            change = nn.utils.parameters_to_vector(each.model.parameters()).detach() - before
            changes.append(change.split([weight.numel() for weight in each.model.parameters()]))
        for (name, _), actual, expected in zip(
            ours.model.named_parameters(), *changes, strict=True
        ):
            allowed = (0.05 if name in _HIDDEN else 0.01) * expected.norm()
            assert (actual - expected).norm() <= allowed, f"{name} at step {step} of {case}"
