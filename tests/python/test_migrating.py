"""The text of docs/migrating.md, beside restatements of the Muons that it is for."""

import copy

import pytest
import torch
from torch import nn

from cans_client.torch import orthogonalize
from support import other_muons as other
from support.manual import example
from support.training import randn

STEPS = 50
# Of a weight's whole change. The products are in bf16, whose roundoff is 2⁻⁸.
MUON_ERROR, ADAM_ERROR = 2 * 2**-8, 1e-3
USUAL, POLAR_EXPRESS = other.quintics(other.USUAL), other.quintics(other.POLAR_EXPRESS, 1.02)
SECTIONS = {
    "torch.optim.Muon": (other.PyTorch, USUAL),
    "Keller Jordan's MuonWithAuxAdam": (other.KellerJordan, USUAL),
    "Moonlight": (other.Moonlight, USUAL),
    "modded-nanogpt": (other.ModdedNanogpt, POLAR_EXPRESS),
}


def readers_own(restated):
    """Return Muon's weights, Adam's, and the names that the page leaves to its reader."""
    torch.manual_seed(0)
    if restated is other.ModdedNanogpt:
        banks = [nn.Parameter(0.3 * torch.randn(2, 96, 24)) for _ in range(3)]
        return banks, [], dict(zip(("attn_bank", "c_fc", "c_proj"), banks, strict=True))
    model = nn.Sequential(
        nn.Embedding(50, 32), nn.Linear(32, 96), nn.Linear(96, 32), nn.Linear(32, 50)
    )
    matrices = [model[1].weight, model[2].weight]
    rest = [w for w in model.parameters() if all(w is not m for m in matrices)]
    groups = [{"params": matrices, "use_muon": True}, {"params": rest, "use_muon": False}]
    names = {"model": model, "matrices": matrices, "groups": groups}
    names |= {"muon_params": matrices, "adamw_params": rest}
    return matrices, [] if restated is other.PyTorch else rest, names


def give_gradients(weights, step):
    """They share a part, and their rows differ in size, so that momentum and NorMuon both count."""
    for i, w in enumerate(weights):
        g = randn(*w.shape, seed=i) + randn(*w.shape, seed=100 * (step + 1) + i)
        w.grad = 0.01 * g * torch.linspace(0.5, 2, w.shape[-2])[:, None] if w.ndim > 1 else 0.01 * g


def schedule(step):
    return 1 - step % STEPS / (2 * STEPS)


def errors(section, recommended, resumed, change=("", "")):
    """Return each of Muon's weights' distance over its change, and those of Adam's."""
    restated, iterate = SECTIONS[section]
    reproduce, recommend, *before_a_step, load = (
        block.replace(*change) for block in example("docs/migrating.md", "py", section)
    )
    theirs = restated(*readers_own(restated)[:2], orthogonalize if recommended else iterate)
    matrices, rest, names = readers_own(restated)
    exec(recommend if recommended else reproduce, names)
    optimizer, mine, others = names["optimizer"], matrices + rest, theirs.matrices + theirs.others
    if resumed:
        for step in range(STEPS, STEPS + 20):
            give_gradients(others, step)
            theirs.step(1)
        torch._foreach_copy_([w.data for w in mine], others)
        if restated is other.PyTorch and not recommended:
            load = load.partition("for group")[0]  # As the page says.
        exec(load, names | {"saved": copy.deepcopy(theirs.saved())})
    start = [w.detach().clone() for w in mine]
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, schedule)
    for step in range(STEPS):
        give_gradients(mine, step)
        give_gradients(others, step)
        exec("".join(before_a_step), names)
        optimizer.step()
        scheduler.step()
        theirs.step(schedule(step))
    found = [
        ((a - b).norm() / (b - s).norm()).item()
        for a, b, s in zip(mine, others, start, strict=True)
    ]
    return max(found[: len(matrices)]), max(found[len(matrices) :], default=0)


@pytest.mark.parametrize("resumed", [False, True])
@pytest.mark.parametrize("recommended", [False, True])
@pytest.mark.parametrize("section", SECTIONS)
def test_each_call_follows_its_muon(section, recommended, resumed):
    muon, adam = errors(section, recommended, resumed)
    assert muon <= MUON_ERROR
    assert adam <= ADAM_ERROR


@pytest.mark.parametrize(
    ("section", "old", "new"),
    [
        ("torch.optim.Muon", ", ns_coefficients=(3.4445, -4.7750, 2.0315)", ""),
        ("Keller Jordan's MuonWithAuxAdam", '0.02, "weight_decay": 0', "0.02"),
        ("Keller Jordan's MuonWithAuxAdam", "(0.9, 0.95)", "(0.9, 0.999)"),
        ("Keller Jordan's MuonWithAuxAdam", "for rank in saved", "for rank in saved[:1]"),
        ("Moonlight", "adamw_weight_decay=0.1, ", ""),
        ("Moonlight", "share * ", ""),
        ("modded-nanogpt", "1.2 * factor", "1.2"),
        ("modded-nanogpt", "normuon_beta=0.95, ", ""),
        ("modded-nanogpt", "cautious_decay=True, ", ""),
    ],
)
def test_a_wrong_page_would_be_noticed(section, old, new):
    is_in_the_load = old in example("docs/migrating.md", "py", section)[-1]
    muon, adam = errors(section, recommended=False, resumed=is_in_the_load, change=(old, new))
    assert muon > MUON_ERROR or adam > ADAM_ERROR
