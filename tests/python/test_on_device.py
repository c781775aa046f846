"""The path that a GPU's weights take, with its arithmetic run on the CPU."""

import numpy as np
import pytest
import torch

from cans_client import InvalidArgumentError, _engine
from cans_client._jobs import Deadline
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client.torch import Muon
from cans_client.torch._device import Device, interpreter, retraction
from support import on_a_gpu
from support.linalg import polar
from support.on_a_gpu import schedule_on
from support.programs import DATA
from support.training import randn, train, weights


def test_a_gpu_takes_polar_switch_in_f16_where_the_promise_allows():
    def choice(**settings):
        schedule = schedule_on("cuda", **settings)
        return schedule.method, schedule.precision

    assert choice() == ("polar-switch", "f16")
    assert choice(delta=0.05) == ("polynomial", "f16")
    assert choice(delta=1e-3) == ("polynomial", "f32")
    assert choice(method="polynomial") == ("polynomial", "bf16")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", ["fastest", "polynomial"])
def test_16_bits_keep_the_budget_promise(seed, method):
    for a in on_a_gpu.hard_matrices(seed):
        on_a_gpu.check_promise(a, 10.0 ** (10 * seed - 30), method, "cpu")


@pytest.mark.parametrize("n", [2, 3, 4])
def test_f16_keeps_it_where_polar_switch_is_most_sensitive(n):
    on_a_gpu.check_values(on_a_gpu.at_the_peak(n, 20_000), n)


def test_f16_keeps_it_when_repeated_entries_round_alike():
    on_a_gpu.check_values(on_a_gpu.with_repeated_entries(20_000), 2)


def test_a_retraction_is_measured_truly_on_a_long_column_of_equal_entries():
    point = torch.full((1, 15449, 1), 0.3)
    schedule = Device(_engine.Engine().schedule).schedule(
        pb.RetractOptions(), point.device, Deadline(None)
    )
    factor, good = retraction.attempt(point, schedule)
    tolerance = (16 * 5 + 15449**0.5 / 4) * 2**-24
    assert good.item() == (abs(factor.double().square().sum() - 1) <= tolerance)
    assert abs(retraction.by_svd(point)[0].double().square().sum() - 1) <= tolerance


def test_f16_on_real_updates():
    updates = [np.load(path) for path in sorted(DATA.glob("momentum/*.npy"))]
    results = [
        interpreter.run_schedule(torch.from_numpy(u)[None], schedule_on("cuda")) for u in updates
    ]
    errors = [
        np.linalg.norm(y[0].numpy() - polar(u)) for y, u in zip(results, updates, strict=True)
    ]
    assert np.mean(errors) / 192**0.5 <= 0.295


class Watch(torch.overrides.TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.names.append(function.__name__)
        return function(*args, **(kwargs or {}))


def test_equal_shapes_share_their_products_and_one_wait(monkeypatch, client):
    monkeypatch.setattr(_engine, "AVAILABLE", False)

    def calls(count):
        params = [torch.nn.Parameter(torch.zeros(6, 9)) for _ in range(count)]
        for i, weight in enumerate(params):
            weight.grad = randn(6, 9, seed=i) * (1e-12 if i == count - 1 else 1)
        optimizer = Muon(params, 1, server=client, compute="local", method="polynomial")
        with Watch() as watch, monkeypatch.context() as patch:
            patch.setattr(torch.Tensor, "is_cpu", False, raising=False)
            optimizer.step()
        assert np.linalg.norm(params[0].detach().numpy() + polar(randn(6, 9, seed=0)), 2) <= 0.11
        assert torch.linalg.matrix_norm(params[-1], 2) < 0.1
        waits = ("tolist", "item", "__bool__", "__float__", "cpu", "numpy")
        products = sum(name in ("matmul", "bmm", "baddbmm") for name in watch.names)
        return products, sum(name in waits for name in watch.names)

    assert calls(2) == calls(40) == (15, 1)


@pytest.mark.parametrize("settings", [{}, {"method": "polynomial"}, {"delta": 1e-7, "ns_steps": 9}])
def test_without_the_engine_the_interpreter_keeps_the_servers_promise(
    monkeypatch, client, settings
):
    monkeypatch.setattr(_engine, "AVAILABLE", False)
    params, start = weights((8, 24), (6, 10)), weights((8, 24), (6, 10))
    optimizer = Muon(params, 1, weight_decay=0, server=client, compute="local", **settings)
    train(optimizer, params, range(1))
    for weight, before in zip(params, start, strict=True):
        error = (before - weight).detach().numpy() - polar(weight.grad)
        assert np.linalg.norm(error, 2) <= settings.get("delta", 0.1) + 0.01  # It is sent in bf16.
    params[1].grad[2, 2] = torch.inf
    with pytest.raises(InvalidArgumentError, match=r"\[0\]\[1\]: the update holds NaN or Inf"):
        optimizer.step()
