"""`polar` beside its definition, SciPy and finite differences."""

import itertools
import sys
import warnings

import numpy as np
import pytest
import scipy.linalg
import torch

from cans_client import CansError, Client, InvalidArgumentError, nearest_rotation, polar
from support.programs import ROOT, run

SIDES = ["right", "left"]
SIZES = [1, 2, 3, 4, 7, 8, 9, 16, 17, 40, 130]
# The manual's bounds: the condition number, ‖UᴴU − I‖₂ and the backward error.
PROMISES = {"d": (1e12, 1e-11, 1e-12), "f": (1e5, 1e-4, 1e-5)}


def adjoint(a):
    return a.conj().swapaxes(-2, -1)


def with_spectrum(rng, m, n, values, complex_):
    def basis(rows):
        x = rng.standard_normal((rows, len(values), 2)) @ [1, 1j if complex_ else 0]
        return np.linalg.qr(x).Q

    return basis(m) * values @ adjoint(basis(n))


def spectra(rng, k, condition):
    small = np.arange(k) >= rng.integers(1, k + 1)
    return [
        np.ones(k),
        np.geomspace(1, 0.3, k),
        np.geomspace(1, 1 / condition, k),
        np.where(small, 1 / condition ** rng.uniform(), 1),
        np.where(small, 0, 1),
        np.zeros(k),
    ]


def assert_decomposes(a, u, h, side):
    assert u.dtype == h.dtype == a.dtype
    _, orthogonality, backward = PROMISES[a.real.dtype.char]
    a, u, h = (each.astype(complex) for each in (a, u, h))
    gram = adjoint(u) @ u if a.shape[0] >= a.shape[1] else u @ adjoint(u)
    size = np.abs(a).max() or 1
    assert np.linalg.norm(gram - np.eye(len(gram)), 2) <= orthogonality
    assert np.array_equal(h, adjoint(h))
    a, h = a / size, h / size
    assert np.linalg.norm((u @ h if side == "right" else h @ u) - a) <= backward * np.linalg.norm(a)
    assert np.linalg.eigvalsh(h)[0] >= -backward * np.linalg.norm(a)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_both_factors_meet_the_definition_and_match_scipy(dtype):
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    for trial in range(60):
        (m, n), side = (300, 270) if trial == 0 else rng.choice(SIZES, 2), rng.choice(SIDES)
        listed = spectra(rng, min(m, n), PROMISES[info.dtype.char][0])
        scale = rng.choice([1, 1, 1e-30, 1e30])
        stack = [scale * with_spectrum(rng, m, n, s, np.iscomplexobj(dtype())) for s in listed]
        stack = np.array(stack, dtype)
        with warnings.catch_warnings(action="error"):
            found = polar(stack if trial % 2 else torch.from_numpy(stack), side)
        for a, u, h, values in zip(stack, *map(np.asarray, found), listed, strict=True):
            assert_decomposes(a, u, h, side)
            their_u, their_h = scipy.linalg.polar(a.astype(complex), side)
            assert np.abs(h - their_h).max() <= max(2e-12, 50 * info.eps) * scale
            if values[-1] > 0:
                assert np.abs(u - their_u).max() <= max(2e-12, 4 * info.eps) / values[-1]


@pytest.mark.parametrize("unit", [1, 1j, 1 + 1j])
def test_exactly_singular_matrices(unit):
    patterns = itertools.product([0, 1, -1], repeat=6)
    for shape, pattern in zip(itertools.cycle([(2, 3), (3, 2)]), patterns):
        a = np.reshape(pattern, shape) * (1.0 * unit)
        for each in (a, a[:2, :2], np.kron(a, np.ones((4, 4)))):
            assert_decomposes(each, *polar(each), "right")


@pytest.mark.parametrize("kind", [np.asarray, torch.from_numpy])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
@pytest.mark.parametrize("side", [2, 7, 300])
def test_h_is_finite_wherever_the_true_one_is(kind, dtype, side):
    """A square of equal positive entries is its own H, and a taller one has an H that is larger."""
    info = np.finfo(dtype)
    sizes = np.array([0.6 * info.max, info.max, info.smallest_normal], dtype)[:, None, None]
    with warnings.catch_warnings(action="error"):
        h = np.asarray(polar(kind(sizes * np.ones((side, side), dtype)))[1])
        tall = np.asarray(polar(kind(sizes[0] * np.ones((4 * side, side), dtype)))[1])
    np.testing.assert_allclose(h.real / sizes.real, 1, rtol=1e-4)
    assert np.isposinf(tall.real).all()


@pytest.mark.parametrize("kind", [np.asarray, torch.from_numpy])
def test_h_of_long_columns_of_equal_entries(kind):
    a = np.full((20000, 4), 0.3, np.float32)
    h = np.asarray(polar(kind(a))[1])
    assert h.dtype == np.float32
    np.testing.assert_allclose(h, 0.3 * 5000**0.5, rtol=2e-6)


def test_a_zero_matrix_gets_scipys_factor():
    for dtype in (float, complex):
        u, h = polar(np.zeros((3, 2), dtype))
        assert np.allclose(adjoint(u) @ u, np.eye(2), atol=1e-14)
        assert not h.any()
    assert np.array_equal(polar(np.zeros((3, 2)))[0], scipy.linalg.polar(np.zeros((3, 2)))[0])


@pytest.mark.parametrize("shape", [(0, 0), (3, 0), (0, 3), (0, 4, 2), (2, 0, 300)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.cdouble])
def test_empty_input(shape, dtype):
    a = torch.zeros(shape, dtype=dtype, requires_grad=True)
    for given, (side, n) in itertools.product(
        [a, a.detach().numpy()], [("right", shape[-1]), ("left", shape[-2])]
    ):
        u, h = polar(given, side)
        assert (u.shape, h.shape) == (shape, (*shape[:-2], n, n))
        assert not h.any()
    polar(a)[1].abs().sum().backward()
    assert a.grad.shape == shape


@pytest.mark.parametrize("dtype", [torch.float32, torch.cdouble])
def test_a_huge_stack_of_empty_matrices(dtype, either):
    a = torch.empty(2**40, 0, 0, dtype=dtype)
    for given in (a, a.numpy()):
        assert [each.shape for each in polar(given, server=either)] == [a.shape] * 2
        assert nearest_rotation(given.real, server=either).shape == a.shape


def test_types_views_and_lists():
    expected = scipy.linalg.polar([[1, -1], [2, 4]])
    a = torch.tensor([[1, -1], [2, 4]])
    for given, dtype in [
        (a.tolist(), np.float64),
        (a.numpy().astype(">f4"), np.float32),
        (np.asfortranarray(a.numpy().astype(np.float16)), np.float16),
        (a, torch.float64),
        (a.bfloat16(), torch.bfloat16),
        (a.cfloat().conj(), torch.cfloat),
        ((1j * a.neg()).conj().imag, torch.float32),
    ]:
        for ours, theirs in zip(polar(given), expected, strict=True):
            assert ours.dtype == dtype
            assert np.allclose(ours.tolist(), theirs, rtol=1e-2)
    assert polar(torch.empty(5, 3, device="meta"), "left")[1].shape == (5, 5)


@pytest.mark.parametrize(
    ("given", "side", "message"),
    [
        (np.eye(2), "up", "side 'up'"),
        (np.ones(3), "right", "two axes"),
        (torch.ones(3), "right", "two axes"),
        (np.array([["a"]]), "right", "type <U1"),
        (np.eye(2, dtype=np.longdouble), "right", "type float128"),
        (torch.eye(2).to_sparse(), "right", "sparse"),
        (np.array([[1, np.nan]]), "right", r"NaN, at \[0, 1\]"),
        (torch.tensor([[1j, torch.inf]]), "right", r"\[0, 1\] is not finite"),
    ],
)
def test_bad_input_names_its_cause(given, side, message):
    with pytest.raises(InvalidArgumentError, match=message):
        polar(given, side)


def test_on_a_server(server):
    a = torch.randn(3, 6, 4, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0))
    with Client(server.address) as client:
        for given, where in itertools.product([a, a.numpy()], [client, server.address]):
            before = server.metric("cans_matrices_total")
            assert np.allclose(polar(given, server=where)[1], polar(given)[1], atol=1e-13)
            assert server.metric("cans_matrices_total") == before + 3
    with pytest.raises(CansError, match="closed"):
        polar(a, server=client)


def points(shape, dtype):
    a = torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(1))
    return [a, torch.eye(*shape[-2:], dtype=dtype).expand(shape), polar(a)[0] * 3]


def loss(a, function=polar):
    u, h = function(a)
    return (u * torch.arange(u.shape[-1])).sin().sum() + h.cos().sum()


def test_an_ill_conditioned_square_matrix_has_an_accurate_gradient_in_f32():
    values = np.r_[np.linspace(1, 0.5, 29), 1e-5]
    a = torch.tensor(with_spectrum(np.random.default_rng(3), 30, 30, values, False)).float()
    exact = torch.func.grad(loss)(a.double(), torch.linalg.polar)
    assert (torch.func.grad(loss)(a) - exact).norm() < 1e-4 * exact.norm()


def test_inside_vmap_and_compile(server):
    a = points((4, 5, 3), torch.float64)[0]
    expected = torch.func.grad(loss)(a, torch.linalg.polar)
    torch.testing.assert_close(
        torch.vmap(polar, 1)(a.transpose(0, 1)), tuple(torch.linalg.polar(a))
    )
    torch.testing.assert_close(torch.vmap(torch.func.grad(loss))(a), expected)
    for where in (None, Client(server.address)):
        compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
        leaf = a.clone().requires_grad_()
        compiled(leaf, lambda x, where=where: polar(x, server=where)).backward()
        torch.testing.assert_close(leaf.grad, expected)


def test_its_first_use_may_be_inside_compile():
    program = """
import torch, cans_client
f = torch.compile(lambda a: cans_client.polar(a)[1], fullgraph=True, backend="aot_eager")
print(f(torch.tensor([[3.0], [4.0]], requires_grad=True)).item())
"""
    found = run(sys.executable, "-c", program, env={"PYTHONPATH": f"{ROOT}/client/python/src"})
    assert float(found.stdout) == pytest.approx(5)


def test_the_trainers_shortcuts_do_not_reach_it():
    a = points((40, 30), torch.float32)[0]
    losses = loss, lambda a: polar(a)[0].sin().sum()  # The second leaves H out.
    expected = polar(a), [torch.func.grad(each)(a) for each in losses]
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"), torch.device("meta"):
            factors = polar(a)
        with torch.autocast("cpu"):
            gradients = [torch.func.grad(each)(a) for each in losses]
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close((factors, gradients), expected, atol=1e-4, rtol=0)


def test_the_example_learns_its_rotation():
    env = {"PYTHONPATH": f"{ROOT}/client/python/src"}
    lines = run(sys.executable, ROOT / "examples/orthogonal_layer.py", env=env).stdout.splitlines()
    distance, orthogonality = (float(line.split()[-1]) for line in lines[-2:])
    assert distance < 0.01
    assert orthogonality < 1e-5
