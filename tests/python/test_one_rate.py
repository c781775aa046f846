"""The warning for a scheduler that gives AdamW's groups Muon's rate."""

import pickle
import warnings

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler, swa_utils

from cans_client.torch import MuonAdamW

STEPS = 20
EVENING = {
    "one cycle": lambda o: lr_scheduler.OneCycleLR(o, max_lr=0.02, total_steps=STEPS + 1),
    "a high floor": lambda o: lr_scheduler.CosineAnnealingLR(o, STEPS - 1, eta_min=0.005),
    "averaging": lambda o: swa_utils.SWALR(o, swa_lr=0.01, anneal_epochs=5),
}
HARMLESS = {
    "a rate for each": lambda o: lr_scheduler.OneCycleLR(o, [0.04, 0.002], total_steps=STEPS + 1),
    "a low floor": lambda o: lr_scheduler.CosineAnnealingLR(o, STEPS - 1, eta_min=1e-5),
    "from zero to far above": lambda o: lr_scheduler.LambdaLR(o, lambda step: 2 * step),
}


def warnings_of(schedule, through_a_pickle=False, **rates):
    model = nn.Sequential(nn.Embedding(9, 8), nn.Linear(8, 8), nn.Linear(8, 9))
    optimizer = MuonAdamW(model, **rates)
    if through_a_pickle:
        model, optimizer = pickle.loads(pickle.dumps((model, optimizer)))
    scheduler = schedule(optimizer)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(STEPS):
            optimizer.zero_grad()
            model(torch.arange(9)).square().sum().backward()
            optimizer.step()
            scheduler.step()
    return [str(each.message) for each in caught]


@pytest.mark.parametrize("through_a_pickle", [False, True])
@pytest.mark.parametrize("name", EVENING)
def test_it_warns_once_and_gives_the_cure(name, through_a_pickle):
    (message,) = warnings_of(EVENING[name], through_a_pickle)
    assert "adjust_lr_fn='match_rms_adamw'" in message


@pytest.mark.parametrize("name", HARMLESS)
def test_a_scheduler_that_keeps_them_apart_gets_none(name):
    assert warnings_of(HARMLESS[name]) == []


@pytest.mark.parametrize(
    "rates",
    [
        {"lr": 1e-3, "adamw_lr": 1e-3, "adjust_lr_fn": "match_rms_adamw"},
        {"lr": 4e-3, "adamw_lr": 1e-3, "adjust_lr_fn": "match_rms_adamw"},
        {"lr": 0.02, "adamw_lr": 0.01},
    ],
)
def test_rates_that_were_on_one_scale_get_none(rates):
    assert warnings_of(EVENING["one cycle"], **rates) == []
