"""A step in one process changes everything or nothing, wherever it fails."""

import contextlib
import copy
import gc
import weakref

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

from cans_client import InvalidArgumentError
from cans_client.torch import Muon, MuonAdamW, StiefelAdam, StiefelSGD
from generated import faults
from support.training import assert_same, randn, snapshot, train, weights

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
    from cans_client.torch._optimizers.step import Step  # noqa: PLC0415

    monkeypatch.setattr(Step, "apply", torch.profiler.record_function("apply")(Step.apply))
    optimizer = whole_model(dtype, width, **settings)
    train(optimizer, given_gradients(optimizer), range(2))
    with torch.profiler.profile(profile_memory=True) as profile:
        optimizer.step()
    events = profile.profiler.kineto_results.events()
    spans = [(e.start_ns(), e.end_ns()) for e in events if e.name() == "apply"]
    taken = [(e.start_ns(), e.nbytes()) for e in events if e.name() == "[memory]"]
    assert len(spans) == 1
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


class Packed(torch.Tensor):
    """As torchao's int8 weights do, it wraps its values and knows only the operations it lists."""

    known = ()

    def __new__(cls, values):
        return torch.Tensor._make_wrapper_subclass(cls, values.shape, dtype=values.dtype)

    def __init__(self, values):
        self.values = values

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments, named=None):
        name = function.overloadpacket.__name__
        if name not in ("detach", *cls.known):
            raise NotImplementedError(name)
        plain = [each.values if isinstance(each, Packed) else each for each in arguments]
        result = function(*plain, **(named or {}))
        return arguments[0] if name == "copy_" else result if name == "zeros_like" else cls(result)


@pytest.mark.parametrize("layer", [0, 2])
@pytest.mark.parametrize("known", [(), ("copy_", "clone", "zeros_like")])
def test_a_wrapped_weight_is_stepped_or_nothing_changes(monkeypatch, known, layer):
    monkeypatch.setattr(Packed, "known", known)
    plain = nn.Sequential(nn.Linear(6, 8), nn.Linear(8, 8), nn.Linear(8, 3))
    model = copy.deepcopy(plain)
    model[layer].weight = nn.Parameter(Packed(model[layer].weight.detach()))
    optimizer = MuonAdamW(model)
    with contextlib.nullcontext() if known else pytest.raises(ValueError, match=f"{layer}.weight"):
        train(optimizer, list(model.parameters()), range(2))
        train(MuonAdamW(plain), list(plain.parameters()), range(2))
    ours = [w.values if isinstance(w, Packed) else w for w in model.parameters()]
    torch.testing.assert_close(ours, list(plain.parameters()))


@pytest.mark.parametrize("way", ["loaded", "assigned"])
def test_state_from_inference_mode_is_stepped_or_nothing_changes(way):
    optimizer, twin = whole_model(torch.float32), whole_model(torch.float32)
    for each in (optimizer, twin):
        train(each, given_gradients(each), [0])
    with torch.inference_mode():
        if way == "loaded":
            optimizer.load_state_dict(copy.deepcopy(twin.state_dict()))
        else:
            state = optimizer.state[optimizer.param_groups[-1]["params"][-1]]
            state["exp_avg"] = state["exp_avg"].clone()
    refused = pytest.raises(InvalidArgumentError, match="inference_mode")
    with contextlib.nullcontext() if way == "loaded" else refused:
        optimizer.step(), twin.step()
    assert_same(snapshot(optimizer), snapshot(twin))


@pytest.mark.parametrize("algorithm", ["muon", "adamw"])
def test_a_tensor_rate_reaches_weights_on_two_devices(algorithm):
    """Fake tensors hold to the rule that an operation's tensors share a device."""
    with FakeTensorMode(allow_non_fake_inputs=True):
        params = [torch.empty(6, 4, device=f"cuda:{i}") for i in (0, 1)]
        for weight in params:
            weight.grad = torch.empty_like(weight)
        lr = torch.empty((), device="cuda:0")
        optimizer = MuonAdamW([{"params": params, "algorithm": algorithm, "lr": lr}])
        optimizer.step()
    found = [list(optimizer.state[weight].values())[-1].device for weight in params]
    assert found == [weight.device for weight in params]
