"""The accuracy promises through a real server, on each kind of device."""

import numpy as np
import pytest

from cans_client import Client, InvalidArgumentError
from support.linalg import backward_error, gaussian, graded, is_polar_factor, orthogonality, polar
from support.programs import DATA, Server

TARGETS = [(np.float64, 1e12, 1e-11, 1e-12), (np.float32, 1e5, 1e-4, 1e-5)]


@pytest.mark.parametrize(("dtype", "worst", "orthogonal", "backward"), TARGETS)
@pytest.mark.parametrize("shape", [(300, 200), (64, 500), (129, 129), (2, 3, 33, 17)])
def test_exact_mode(any_client, shape, dtype, worst, orthogonal, backward):
    for condition in (1, 30, worst):
        a = graded(shape, condition).astype(dtype)
        u = any_client.orthogonalize(a)
        assert (u.dtype, u.shape) == (a.dtype, a.shape)
        assert orthogonality(u) <= orthogonal
        assert backward_error(a, u) <= backward


@pytest.mark.parametrize(("dtype", "worst", "orthogonal", "backward"), TARGETS)
def test_a_tensor_far_over_the_message_limit(any_client, dtype, worst, orthogonal, backward):
    a = graded((400_000, 12), worst).astype(dtype)
    assert a.nbytes > 16 << 20
    u = any_client.orthogonalize(a)
    assert orthogonality(u) <= orthogonal
    assert backward_error(a, u) <= backward


@pytest.mark.parametrize(("dtype", "worst", "orthogonal", "backward"), TARGETS)
def test_hard_spectra_leave_room_under_the_backward_bound(
    client, dtype, worst, orthogonal, backward
):
    u, v = polar(gaussian(2048, 512)), polar(gaussian(512, 512, seed=1))
    clusters = u * np.repeat([1, 1 / worst], 256) @ v
    for a in (clusters.astype(dtype), (u @ v * np.geomspace(1, 10 / worst, 512)).astype(dtype)):
        result = client.orthogonalize(a)
        assert orthogonality(result) <= orthogonal
        assert backward_error(a, result) <= 0.7 * backward


def test_budget_mode_on_real_updates(any_client):
    updates = [np.load(path) for path in sorted(DATA.glob("momentum/*.npy"))]
    results = any_client.orthogonalize_many(updates, steps=5, delta=0.1, precision="bf16")
    errors = [
        np.linalg.norm(y - polar(a)) / 192**0.5 for y, a in zip(results, updates, strict=True)
    ]
    assert len(errors) == 12
    assert np.mean(errors) <= 0.31
    assert max(np.linalg.norm(y, 2) for y in results) <= 1.12


@pytest.mark.parametrize("shape", [(200, 40), (31, 90), (65, 65), (9000, 40)])
def test_retraction(any_client, shape):
    x, step = polar(gaussian(*shape)).astype(np.float32), gaussian(*shape, seed=1)
    for size in (0, 1e-3, 1, 1e4):
        expected = polar(x + size * step.astype(np.float64))
        assert np.linalg.norm(any_client.retract(x, step, step_size=size) - expected) <= 1e-4
    assert is_polar_factor(any_client.retract(x + 0.01 * step), x + 0.01 * step)


def test_inf_spares_another_callers_matrix_in_the_same_batch():
    flags = ["--max-batch-delay=60s", "--max-batch-bytes=32"]
    with Server(*flags) as server, Client(server.address) as one, Client(server.address) as other:
        bad = one.submit_orthogonalize(np.float32([[np.inf, 0], [0, 1]]), name="layer3.up")
        good = other.submit_orthogonalize(np.float32([[3, 0], [0, 4]])).result()
        with pytest.raises(InvalidArgumentError, match=r"^layer3.up: 1 value is Inf, at \[0, 0\]"):
            bad.result()
        assert good.report.batch_size == 2
        np.testing.assert_allclose(good.value, np.eye(2), atol=1e-6)
        assert server.metric("cans_nonfinite_results_total") == 1


def test_replicas_with_different_threads_give_the_same_bits(client):
    a = gaussian(64, 256)
    with Server("--threads=3") as server, Client(server.address) as other:
        batched = other.orthogonalize(np.stack([2 * a + 1, a, -a]), steps=5)
    assert np.array_equal(batched[1], client.orthogonalize(a, steps=5))
