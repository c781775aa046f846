"""A step in one process changes everything or nothing, wherever it fails."""

import gc
import weakref

import pytest
import torch
from torch import nn

from cans_client.torch import Muon, MuonAdamW, StiefelAdam, StiefelSGD
from generated import faults
from support.training import randn, train, weights

VARIANTS = {"normuon_beta": 0.9, "cautious_decay": True, "stochastic_rounding": True}


def whole_model(dtype, width=6, **settings):
    torch.manual_seed(0)
    layers = [nn.Linear(width, 2 * width), nn.Linear(width, 2 * width), nn.Linear(2 * width, 3)]
    model = nn.Sequential(*layers).to(dtype)
    return MuonAdamW(model, overrides={"1.weight": {"splits": [2 * width - 2, 2]}}, **settings)


def given_gradients(optimizer, seed=0):
    params = [weight for group in optimizer.param_groups for weight in group["params"]]
    for weight in params:
        weight.grad = randn(*weight.shape, seed=seed).to(weight.dtype)
    return params


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize(
    "make",
    [
        lambda: Muon([nn.Parameter(w.bfloat16()) for w in weights((6, 4), (6, 4), (5, 7))]),
        lambda: Muon(weights((6, 4)), delay=True),
        lambda: StiefelSGD(weights((6, 4))),
        lambda: StiefelAdam(weights((6, 4))),
    ],
    ids=["bf16", "delay", "sgd", "adam"],
)
def test_every_allocation_may_fail_and_every_operation_be_interrupted(make, first):
    optimizer, earlier = make(), None
    params = given_gradients(optimizer)
    if not first:
        earlier = faults.Moment(optimizer, params)
        optimizer.step()
    faults.exhaust(optimizer, params, earlier)


@pytest.mark.parametrize("width", [24, 200])  # Worked on together, and one by one.
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
@pytest.mark.parametrize(
    "settings", [{}, VARIANTS, {"delay": True, **VARIANTS}, {"capturable": True, **VARIANTS}]
)
def test_no_kernel_takes_memory_of_its_own_while_the_changes_are_made(
    monkeypatch, settings, dtype, width
):
    """The profiler sees the allocator itself. PyTorch wraps each number in a tiny tensor."""
    from cans_client.torch._optimizers import adamw_rule, draft, muon_rule  # noqa: PLC0415

    for kind in (
        muon_rule.MomentumUpdate,
        muon_rule.WeightUpdate,
        adamw_rule.AdamWUpdate,
        draft.Draft,
    ):
        monkeypatch.setattr(kind, "apply", torch.profiler.record_function("apply")(kind.apply))
    optimizer = whole_model(dtype, width, **settings)
    train(optimizer, given_gradients(optimizer), range(2))
    with torch.profiler.profile(profile_memory=True) as profile:
        optimizer.step()
    events = profile.profiler.kineto_results.events()
    spans = [(e.start_ns(), e.end_ns()) for e in events if e.name() == "apply"]
    taken = [(e.start_ns(), e.nbytes()) for e in events if e.name() == "[memory]"]
    assert len(spans) > 3
    assert max(size for _, size in taken) > 1000
    assert max((size for at, size in taken if any(a <= at <= b for a, b in spans)), default=0) <= 8


def test_a_step_that_ran_out_of_memory_gives_its_own_back_at_once(monkeypatch):
    optimizer, stacks, new_empty = Muon(weights((6, 4))), [], torch.Tensor.new_empty
    given_gradients(optimizer)

    def once(*arguments, **named):
        if stacks:
            raise torch.OutOfMemoryError(faults.MESSAGE)
        stacks.append(weakref.ref((made := new_empty(*arguments, **named)).untyped_storage()))
        return made

    monkeypatch.setattr(torch.Tensor, "new_empty", once)
    gc.disable()
    try:
        with pytest.raises(torch.OutOfMemoryError):
            optimizer.step()
        assert stacks[0]() is None
    finally:
        gc.enable()
