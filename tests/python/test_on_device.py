"""The path that a GPU's weights take, with its arithmetic run on the CPU."""

import numpy as np
import pytest
import torch

from cans_client import InvalidArgumentError, _engine
from cans_client._jobs import Deadline
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client.torch import Muon
from cans_client.torch._device import Device, interpreter, retraction, symmetric
from cans_client.torch._optimizers.jobs import budget
from support.linalg import gaussian, graded, polar
from support.programs import DATA
from support.training import randn, train, weights

GPU = torch.device("cuda")


def on_a_gpu(options):
    return Device(_engine.Engine()).schedule(options, GPU, Deadline(None))


def test_a_gpu_takes_polar_switch_in_f16_where_the_promise_allows():
    def choice(**settings):
        schedule = on_a_gpu(budget(0, **settings))
        return schedule.method, schedule.precision

    assert choice() == ("polar-switch", "f16")
    assert choice(delta=0.05) == ("polynomial", "f16")
    assert choice(delta=1e-3) == ("polynomial", "f32")
    assert choice(method="polynomial") == ("polynomial", "bf16")


def hard_matrices(seed):
    rng = np.random.default_rng(seed)
    for rows, cols in [(1, 1), (2, 2), (5, 3), (17, 17), (40, 96), (300, 64), (70_000, 3)]:
        pair = gaussian(2, cols, seed=seed)
        signs = np.sign(gaussian(rows, 1, seed=seed))
        yield graded((rows, cols), 10 ** rng.uniform(1, 5), seed)
        yield np.outer(gaussian(rows, seed=seed), pair[0])
        yield np.full((rows, cols), rng.uniform(1, 2))
        yield np.sign(gaussian(rows, cols, seed=seed))
        yield pair[0] + rng.uniform(2e-3, 1e-2) * signs * pair[1]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("blocks", [False, True])
@pytest.mark.parametrize(
    ("method", "above", "below", "added_to_a"),
    [("fastest", 1.103, 0.892, 2**-10), ("polynomial", 1.12, 0.84, 2**-7)],
)
def test_16_bits_keep_the_budget_promise(
    monkeypatch, seed, blocks, method, above, below, added_to_a
):
    schedule = on_a_gpu(budget(0, method=method))
    if blocks:
        monkeypatch.setattr(symmetric, "_MIN_BLOCK_WORK", 1)
    for a in hard_matrices(seed):
        scaled = torch.from_numpy(a).float() * 10.0 ** (10 * seed - 30)
        y = interpreter.run_schedule(scaled[None], schedule)[0]
        before, after = (
            np.linalg.svd(a.astype(float), compute_uv=False),
            torch.linalg.svdvals(y.double()),
        )
        scale = (before**8).sum() ** (1 / 8)
        assert after[0] <= above
        assert after[(before > (schedule.interval[0] + added_to_a) * scale).sum() - 1] >= below


@pytest.mark.parametrize("n", [2, 3, 4])
def test_f16_keeps_it_where_polar_switch_is_most_sensitive(n):
    rng = np.random.default_rng(n)
    spectra = np.repeat(rng.uniform(0.01, 0.9, (20_000, 1)), n, axis=1)
    spectra[:, 0], spectra[:, -1] = 1, rng.uniform(0.028, 0.038, 20_000)
    u, v = np.linalg.qr(rng.standard_normal((2, 20_000, n, n)))[0]
    stack = torch.from_numpy(u * spectra[:, None] @ v).float()
    after = torch.linalg.svdvals(interpreter.run_schedule(stack, on_a_gpu(budget(0))))
    assert 0.892 <= after.min() <= after.max() <= 1.103


def test_f16_keeps_it_when_repeated_entries_round_alike():
    rng = np.random.default_rng(0)
    spectra = np.stack([np.ones(20_000), rng.uniform(0.8, 0.9, 20_000)], axis=1)
    u, v = np.linalg.qr(rng.standard_normal((2, 20_000, 2, 2)))[0]
    stack = torch.from_numpy(np.tile(u * spectra[:, None] @ v, (4, 4))).float()
    after = torch.linalg.svdvals(interpreter.run_schedule(stack, on_a_gpu(budget(0))))[:, :2]
    assert 0.892 <= after.min() <= after.max() <= 1.103


def test_a_retraction_is_measured_truly_on_a_long_column_of_equal_entries():
    point = torch.full((1, 15449, 1), 0.3)
    schedule = Device(_engine.Engine()).schedule(pb.RetractOptions(), point.device, Deadline(None))
    factor, good = retraction.attempt(point, schedule)
    tolerance = (16 * 5 + 15449**0.5 / 4) * 2**-24
    assert good.item() == (abs(factor.double().square().sum() - 1) <= tolerance)
    assert abs(retraction.by_svd(point)[0].double().square().sum() - 1) <= tolerance


def test_f16_on_real_updates():
    updates = [np.load(path) for path in sorted(DATA.glob("momentum/*.npy"))]
    results = [
        interpreter.run_schedule(torch.from_numpy(u)[None], on_a_gpu(budget(0))) for u in updates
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
            weight.grad = randn(6, 9, seed=i) * (1e-9 if i == count - 1 else 1)
        optimizer = Muon(params, 1, server=client, compute="local", method="polynomial")
        with Watch() as watch:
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
