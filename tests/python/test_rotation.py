"""`nearest_rotation` beside an SVD in f64, and beside SciPy's alignment."""

import itertools
import sys
import warnings

import ml_dtypes
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from cans_client import InvalidArgumentError, nearest_rotation, polar
from support.programs import ROOT, run

BACKWARD = {"f": 1e-5, "d": 1e-12}  # The manual's, for polar.


def check(a, r):
    """Each is a rotation, and the SVD's wherever that is unique. Elsewhere it is as near."""
    assert (r.dtype, r.shape) == (a.dtype, a.shape)
    n, allowed = a.shape[-1], BACKWARD[a.dtype.char]
    a, r = (np.float64(each).reshape(-1, n, n) for each in (a, r))
    a = a / np.maximum(abs(a).max((1, 2), keepdims=True), 5e-324)
    u, s, vt = np.linalg.svd(a)
    sign, size = np.sign(np.linalg.det(u @ vt)), np.linalg.norm(s, axis=1)
    u[..., -1] *= sign[:, None]
    s[..., -1] *= sign
    assert abs(r.mT @ r - np.eye(n)).max() <= allowed
    assert (np.linalg.det(r) > 0).all()
    h = r.mT @ a
    assert (np.linalg.norm(h - h.mT, axis=(1, 2)) / 2 <= allowed * size).all()
    assert (abs(np.trace(h, axis1=1, axis2=2) - s.sum(1)) <= allowed * size * n**0.5).all()
    gap = s[:, -2:].sum(1) if n > 1 else size
    assert (np.linalg.norm(r - u @ vt, axis=(1, 2)) * gap <= 4 * allowed * size).all()


def with_values(values, seed):
    """Half are reflections."""
    u, v = np.linalg.qr(
        np.random.default_rng(seed).standard_normal((2, *values.shape, values.shape[1]))
    ).Q
    u[::2, 0] *= -1
    return u * values[:, None] @ v


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [1, 2, 3, 4, 8, 9, 40])
def test_values_that_are_equal_close_or_zero(dtype, n):
    rng, count = np.random.default_rng(n), 20_000 // n**2 if n != 3 else 30_000
    levels = rng.choice([0, 1e-17, 1e-8, 1e-3, 0.5, 1, 1], (count, n))
    values = levels * (1 + 10 ** rng.uniform(-18, 0, (count, 1)) * rng.uniform(-1, 1, (count, n)))
    a = with_values(values, n).astype(dtype)
    with warnings.catch_warnings(action="error"):
        check(a, nearest_rotation(a))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [2, 3])
def test_every_matrix_of_signs_at_the_ends_of_the_range(dtype, n):
    signs, info = (
        np.array(list(itertools.product([0, 1, -1], repeat=n * n)), dtype),
        np.finfo(dtype),
    )
    for scale, every in [(1, 1), (info.max, 7), (info.smallest_subnormal, 7)]:
        a = signs[::every].reshape(-1, n, n) * scale
        with warnings.catch_warnings(action="error"):
            check(a, nearest_rotation(a))


@pytest.mark.parametrize("n", [2, 3, 5, 20])
def test_an_answer_that_is_not_unique_is_always_the_same(server, n):
    values = np.array([np.ones(n), np.r_[2, np.ones(n - 1)], np.eye(n)[0], np.zeros(n)]).repeat(
        6, 0
    )
    a = with_values(values, 0)
    together = nearest_rotation(np.tile(a, (400, 1, 1)))[-len(a) :]
    assert np.array_equal([nearest_rotation(each) for each in a], together)
    assert np.array_equal(nearest_rotation(np.asfortranarray(a), server=server.address), together)
    assert np.array_equal(nearest_rotation(torch.tensor(a, requires_grad=True)).detach(), together)
    assert np.array_equal(together[-1], np.eye(n))


@pytest.mark.parametrize("flatten", [1, 1e-9, 0])
@pytest.mark.parametrize("mirror", [1, -1])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_point_sets_align_as_in_scipy(flatten, mirror, noise):
    rng = np.random.default_rng(0)
    before, after = (Rotation.random(50, rng=rng).as_matrix() for _ in range(2))
    points = rng.standard_normal((50, 12, 3)) * [3, 2, flatten]
    source, target = (
        points @ before,
        (points * [1, mirror, 1] + noise * rng.standard_normal(points.shape)) @ after,
    )
    expected = [
        Rotation.align_vectors(*pair)[0].as_matrix() for pair in zip(target, source, strict=True)
    ]
    np.testing.assert_allclose(nearest_rotation(target.mT @ source), expected, atol=1e-10)


def test_kinds_types_and_shapes():
    a, expected = torch.tensor([[0, 2], [1, 0]]), [[0, 1], [-1, 0]]
    for given, dtype in [
        (a.tolist(), np.float64),
        (a.numpy().astype(np.float16), np.float16),
        (a.numpy().astype(ml_dtypes.bfloat16), ml_dtypes.bfloat16),
        (a, torch.float64),
        (a.bfloat16(), torch.bfloat16),
        (a.T.float().contiguous().T, torch.float32),
        ((1j * a.neg()).conj().imag, torch.float32),
    ]:
        found = nearest_rotation(given)
        assert found.dtype == polar(given)[0].dtype == dtype
        assert np.allclose(found.tolist(), expected, atol=1e-6)
    for shape in [(0, 3, 3), (2, 0, 0), (2, 1, 4, 3, 3)]:
        for given in (np.ones(shape), torch.ones(shape), torch.ones(shape, device="meta")):
            assert nearest_rotation(given).shape == shape


@pytest.mark.parametrize("kind", [np.asarray, torch.as_tensor])
@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.ones(3), "two axes"),
        (np.ones((3, 2)), r"\[3, 2\]; a rotation is square"),
        (np.eye(2) * 1j, "complex"),
        (np.array([[1, np.nan], [0, 1]]), r"NaN, at \[0, 1\]"),
    ],
)
def test_bad_input_names_its_cause(kind, given, message):
    with pytest.raises(InvalidArgumentError, match=message):
        nearest_rotation(kind(given))


def test_the_example_learns_which_points_to_trust(tmp_path):
    env = {"PYTHONPATH": f"{ROOT}/client/python/src"}
    lines = run(sys.executable, ROOT / "examples/alignment.py", env=env, cwd=tmp_path).stdout
    before, after, weight = (float(line.split()[-1]) for line in lines.splitlines()[-3:])
    assert after < 0.6 < 3 < before
    assert weight < 0.03  # From a third.
    assert (tmp_path / "alignment.png").stat().st_size > 10_000
