"""The derivatives of `polar` and `nearest_rotation`, beside finite differences and each other."""

import itertools

import pytest
import torch
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vmap
from torch.utils._python_dispatch import TorchDispatchMode

from cans_client import nearest_rotation, polar
from cans_client.torch import _function
from cans_client.torch._polar import functions, solver


def randn(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def with_values(*values, rows=None, dtype=torch.float64):
    """Its determinant has the sign of their product."""
    n = len(values)
    u, v = (
        torch.linalg.qr(randn(m, n, seed=i, dtype=dtype)).Q for i, m in enumerate((rows or n, n))
    )
    if not rows and not dtype.is_complex:
        u[:, 0] *= torch.linalg.det(u @ v).sign()
    return u * torch.tensor(values, dtype=dtype) @ v


def check_both_modes(function, a):
    leaf = a.clone().requires_grad_()
    assert gradcheck(function, leaf, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(function, leaf, check_fwd_over_rev=True, fast_mode=True)


ROTATED = {
    "the identity": lambda n: torch.eye(n, dtype=torch.float64),
    "rank n − 1": lambda n: with_values(*range(n - 1, -1, -1)),
    "an exact zero": lambda n: torch.arange(n, dtype=torch.float64).diag(),
    "a reflection": lambda n: with_values(*[2] * (n - 1), -1),
    "a stack": lambda n: randn(2, 2, n, n),
}


@pytest.mark.parametrize("n", [1, 2, 3, 5])
@pytest.mark.parametrize("point", ROTATED)
def test_a_rotations_match_finite_differences(point, n):
    check_both_modes(nearest_rotation, ROTATED[point](n))


@pytest.mark.parametrize("dtype", [torch.float64, torch.cdouble])
@pytest.mark.parametrize("shape", [(3, 3), (2, 2), (4, 4), (4, 2), (2, 4), (2, 3, 2), (1, 1)])
@pytest.mark.parametrize("side", ["right", "left"])
def test_polars_match_finite_differences_also_at_equal_singular_values(dtype, shape, side):
    a, identity = randn(*shape, dtype=dtype), torch.eye(*shape[-2:], dtype=dtype).expand(shape)
    for point in (a, identity, polar(a)[0] * -3):
        check_both_modes(lambda x: polar(x, side), point)


def loss_of(function):
    def loss(a):
        found = function(a)
        parts = found if isinstance(found, tuple) else [found]
        return sum((x.flatten() * torch.arange(x.numel()).cos()).sin().sum() for x in parts)

    return loss


def by_newton_schulz(a):
    """Both factors in plain operations, which PyTorch differentiates by itself."""
    u = a / 8
    for _ in range(40):
        u = 1.5 * u - 0.5 * u @ u.mT @ u
    return u, u.mT @ a


@pytest.mark.parametrize("shape", [(3, 3), (4, 4), (4, 2), (2, 3)])
@pytest.mark.parametrize(("outer", "inner"), [*itertools.product([jacfwd, jacrev], repeat=2)])
def test_every_second_derivative_of_torch_func(shape, outer, inner):
    a = randn(2, *shape)
    expected = vmap(hessian(loss_of(by_newton_schulz)))(a)
    torch.testing.assert_close(vmap(outer(inner(loss_of(polar))))(a), expected)
    if shape[0] == shape[1]:
        a = with_values(*range(shape[0], 0, -1))
        expected = hessian(loss_of(lambda x: by_newton_schulz(x)[0]))(a)
        torch.testing.assert_close(outer(inner(loss_of(nearest_rotation)))(a), expected)


@pytest.mark.parametrize("function", [polar, nearest_rotation])
@pytest.mark.parametrize("transform", [lambda f: f, grad, jacfwd, hessian, lambda f: vmap(grad(f))])
def test_inside_compile(function, transform):
    torch.compiler.reset()
    a, weights = randn(2, 3, 3), randn(3, 3, seed=1)

    def loss(x):
        return sum((each * weights).sin().sum() for each in function(x))

    compiled = torch.compile(transform(loss), fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(a), transform(loss)(a))


def factor(a):
    return polar(a)[0]


UNDEFINED = [
    (nearest_rotation, with_values(2, 1, -1)),
    (nearest_rotation, with_values(1, -1)),
    (nearest_rotation, with_values(3, 2, 1, 0, 0)),
    (nearest_rotation, torch.zeros(3, 3)),
    (factor, with_values(2, 0, 0)),
    (factor, torch.zeros(2, 2)),
    (factor, with_values(2, 1, 0, rows=5)),
    (factor, with_values(2, 1, 0, rows=5).T),
    (factor, with_values(*[1] * 39, 0, rows=60)),
    (factor, with_values(2, 1, 0, dtype=torch.cdouble)),
]


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize(("function", "singular"), UNDEFINED)
def test_only_a_matrix_without_a_derivative_gets_nan_and_only_if_it_is_used(
    function, singular, bits
):
    dtype = getattr(torch, f"float{bits}")
    dtype = dtype.to_complex() if singular.is_complex() else dtype
    regular = randn(*singular.shape, dtype=dtype)
    a, change = (
        torch.stack([singular.to(dtype), regular]),
        randn(2, *regular.shape, seed=3, dtype=dtype),
    )

    def loss(x, used=slice(None)):
        return (function(x)[used] * change[1]).real.sin().sum()

    for found in (grad(loss)(a), jvp(function, (a,), (change,))[1]):
        assert [found[0].isnan().all(), found[1].isfinite().all()] == [True, True]

    def ignoring(x):
        return loss(x, 1)

    def slope(x):
        return jvp(ignoring, (x,), (change,))[1]

    assert slope(a).isfinite()
    twice = grad(lambda x: (grad(ignoring)(x) * change).real.sum())
    for found in (
        grad(ignoring)(a),
        twice(a),
        jvp(grad(ignoring), (a,), (change,))[1],
        grad(slope)(a),
    ):
        assert not found[0].any()
        assert found[1].isfinite().all()
        assert found[1].any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("side", ["right", "left"])
@pytest.mark.parametrize("a", [a for _, a in UNDEFINED if not a.is_complex()])
def test_a_loss_on_h_alone_has_a_gradient_at_any_matrix(a, side, dtype):
    """The trace of H² is the sum of A's squares."""
    a = a.to(dtype)
    torch.testing.assert_close(
        grad(lambda x: polar(x, side)[1].square().sum())(a), 2 * a, atol=1e-4, rtol=0
    )
    assert grad(loss_of(lambda x: polar(x, side)[1]))(a).abs().max() < 100
    assert jvp(lambda x: polar(x, side)[1], (a,), (torch.ones_like(a),))[1].isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_distance_after_alignment_has_a_gradient_for_points_on_a_line(dtype):
    a = with_values(2, 0, 0).to(dtype)
    found = grad(lambda x: (nearest_rotation(x) * x).sum())(a)
    torch.testing.assert_close(found, nearest_rotation(a))


@pytest.mark.parametrize("scale", [1, 1e-25, 1e25])
@pytest.mark.parametrize(
    ("values", "rows"),
    [((1, 1, 1e-7), 3), ((1, 1e-9, 1e-9), 3), ((1, 1, 1e-7), 4), ((3, 2, 1, 1e-8, 1e-9), 5)],
)
def test_a_tiny_singular_value_that_f32_holds_exactly(values, rows, scale):
    a = torch.eye(rows, len(values)) * torch.tensor(values) * scale
    weights = randn(rows, len(values), dtype=torch.float32)
    sums, square = a.diagonal()[:, None] + a.diagonal(), weights[: len(values)]
    expected = torch.cat([(square - square.T) / sums, weights[len(values) :] / a.diagonal()])
    found = grad(lambda x: (factor(x) * weights).sum())(a)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5 * float(expected.abs().max()))


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [(torch.float32, 1e-24), (torch.float32, 1e20), (torch.float64, 1e-200), (torch.bfloat16, 1)],
)
@pytest.mark.parametrize("rows", [None, 5])
def test_a_loss_on_h_alone_at_rank_one_and_any_scale(dtype, scale, rows):
    a = (with_values(2, 0, 0, rows=rows) * scale).to(dtype)
    for weight in (1, 1e-25 if scale == 1e20 else 1e15):
        found = grad(lambda x, weight=weight: (polar(x)[1] * randn(3, 3).to(dtype)).sum() * weight)(
            a
        )
        assert 0.1 * weight < found.abs().max() < 10 * weight


@pytest.mark.parametrize(("dtype", "size"), [(torch.float32, 2e38), (torch.float64, 1e308)])
@pytest.mark.parametrize("n", [2, 3, 5])
def test_the_rotation_of_a_huge_identity(dtype, size, n):
    a, weights = size * torch.eye(n, dtype=dtype), 1e10 * randn(n, n, dtype=dtype)
    found = grad(lambda x: (nearest_rotation(x) * weights).sum())(a)
    torch.testing.assert_close(found * size, (weights - weights.T) / 2)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_16_bits_have_a_derivative_where_f32_has_one(dtype):
    def gradient(function, a):
        weights = randn(*a.shape, seed=5).to(a)
        return grad(lambda x: (function(x) * weights).sum())(a)

    assert gradient(nearest_rotation, with_values(2, 0, 0).to(dtype)).isnan().all()
    assert gradient(factor, with_values(2, 1, 0, rows=9).to(dtype)).isnan().all()
    for a in (with_values(2, 1, 0), randn(200, 200), randn(300, 40), torch.diag(randn(3) ** 5)):
        found, wide = gradient(factor, a.to(dtype)), gradient(factor, a.to(dtype).float())
        assert (found - wide).norm() < 0.02 * wide.norm()


def test_a_small_tensor_takes_its_shortcut_only_when_nothing_watches():
    a, change = randn(3, 3), randn(3, 3, seed=1)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(factor(forward_ad.make_dual(a, change))).tangent
    torch.testing.assert_close(tangent, jvp(by_newton_schulz, (a,), (change,))[1][0])
    graph = torch.fx.experimental.proxy_tensor.make_fx(factor)(a)
    assert torch.equal(graph(change), factor(change))
    assert torch.equal(polar(a)[1], polar(a.clone().requires_grad_())[1])
    assert all(each.resize_(100) is each for each in (*polar(a), a))


class Passing(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return function(*args, **(kwargs or {}))


def test_a_complex_matrix_under_a_dispatch_mode_and_in_a_first_compiled_call():
    a = torch.tensor([[1, 1j], [0, 2]], dtype=torch.cdouble)

    def run(function):
        u, h = function(leaf := a.clone().requires_grad_())
        torch.testing.assert_close(u @ h, a)
        return torch.autograd.grad((u + h).imag[0, 1], leaf)

    expected = run(polar)
    with Passing():
        torch.testing.assert_close(run(polar), expected)
    torch.testing.assert_close(
        run(torch.compile(polar, fullgraph=True, backend="aot_eager")), expected
    )


def operator_calls():
    for dtype, side in [*itertools.product([torch.float64, torch.cdouble], ["right", "left"])]:
        yield functions._operator, (randn(2, 4, 3, dtype=dtype).requires_grad_(), side, None, 0)
    yield functions._operator, (randn(2, 3, 3).requires_grad_(), "rotation", None, 0)
    yield functions._operator, (randn(40, 30), "right", None, 0)
    yield _function._operator, (randn(4, 3), torch.tensor(1e-7))
    for dtype, skew, last in itertools.product(
        [torch.float64, torch.cdouble], [True, False], [1, 0]
    ):
        a, c = with_values(2, last, last, dtype=dtype), randn(3, 3, seed=2, dtype=dtype)
        u, h = polar(a)
        yield (
            solver.operator,
            (h, c - c.mH, a, u, torch.ones(1, 1, dtype=torch.float64), 2e-16, skew),
        )


@pytest.mark.parametrize(("operator", "arguments"), [*operator_calls()])
def test_pytorchs_checks_of_an_operator_and_lazy_views(operator, arguments):
    assert set(torch.library.opcheck(operator, arguments).values()) == {"SUCCESS"}
    expected = operator(*arguments)
    views = [lambda x: x, lambda x: torch._neg_view(-x), lambda x: x.conj_physical().conj()]
    for view, mode in itertools.product(views, [torch.no_grad, Passing]):
        given = [view(x) if isinstance(x, torch.Tensor) else x for x in arguments]
        with mode():
            found = operator(*given)
        torch.testing.assert_close(found, expected)
