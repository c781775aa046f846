import pytest
import torch

from cans_client import NotConvergedError
from cans_client.torch import StiefelAdam, StiefelSGD, to_stiefel_
from support.linalg import is_polar_factor, orthogonality, polar
from support.training import randn, weights


@pytest.mark.parametrize(("make", "lr"), [(StiefelSGD, 0.05), (StiefelAdam, 0.4)])
@pytest.mark.parametrize("shape", [(36, 5), (5, 4, 3, 3)], ids=["tall", "kernel"])
def test_finds_the_top_eigenspace_and_stays_on_the_manifold(client, make, lr, shape):
    basis = torch.from_numpy(polar(randn(36, 36, seed=1))).float()
    matrix = basis * torch.cat([torch.linspace(2, 1.5, 5), torch.linspace(1, 0, 31)]) @ basis.T
    (weight,) = weights(shape)
    to_stiefel_(weight, layout="conv", server=client)
    optimizer = make([{"params": [weight], "layout": "conv"}], lr, server=client)
    for _ in range(400):
        x = weight if weight.ndim == 2 else weight.flatten(1).T
        assert orthogonality(x.detach()) <= 1e-5
        optimizer.zero_grad()
        (-torch.trace(x.T @ matrix @ x)).backward()
        optimizer.step()
    top = torch.linalg.eigh(matrix).eigenvectors[:, -5:]
    assert torch.linalg.matrix_norm(x @ x.T - top @ top.T, 2) < 1e-3


def test_adam_follows_the_papers_algorithm(client):
    (weight,) = weights((9, 3))
    to_stiefel_([weight], server=client)
    optimizer, x, m, v = StiefelAdam([weight], 0.3, server=client), weight.detach().double(), 0, 0
    for k in range(1, 4):
        weight.grad = randn(9, 3, seed=k)
        optimizer.step()
        g = weight.grad.double()
        v = 0.999 * v + 0.001 * g.norm() ** 2
        m_hat = (0.9 * m + 0.1 * g) / (1 - 0.9**k)
        m_hat -= x @ (m_hat.T @ x + x.T @ m_hat) / 2
        moved = x - 0.3 * m_hat / (v / (1 - 0.999**k) + 1e-8).sqrt()
        assert is_polar_factor(weight.detach(), moved)
        x, m = torch.from_numpy(polar(moved)), (1 - 0.9**k) * m_hat


def test_a_zero_weight_without_a_gradient_is_refused_and_nothing_changes(client):
    params = [randn(4, 2, seed=1), torch.zeros(4, 2)]
    for weight in params:
        weight.grad = torch.zeros(4, 2)
    with pytest.raises(NotConvergedError, match=r"\[0\]\[1\] is zero"):
        StiefelSGD(params, server=client).step()
    assert torch.equal(params[0], randn(4, 2, seed=1))


def test_a_constant_weight_goes_to_the_manifold(client):
    weight = torch.full((16, 4), 0.5)
    to_stiefel_(weight, server=client)
    torch.testing.assert_close(weight.T @ weight, torch.eye(4))
    assert float(weight.sum()) == pytest.approx(8)  # The one singular value of a matrix of ones.


def run(make, start, gradients, **group):
    weight = torch.nn.Parameter(start.clone())
    optimizer = make([{"params": [weight], **group}])
    for number, gradient in enumerate(gradients):
        weight.grad = gradient.to(weight.dtype)
        optimizer.step()
        if number == 1:  # A checkpoint must keep what the state holds, in its own type.
            state, optimizer = optimizer.state_dict(), make([{"params": [weight], **group}])
            optimizer.load_state_dict(state)
    return weight.detach()


def on_the_manifold(*shape):
    return torch.from_numpy(polar(randn(*shape, seed=9))).float()


@pytest.mark.parametrize("group", [{"layout": "experts"}, {"splits": [10, 10]}])
def test_adam_moves_each_matrix_as_it_would_alone(group):
    start, sizes = on_the_manifold(2, 10, 4), torch.tensor([1.0, 100.0])[:, None, None]
    gradients = [sizes * randn(2, 10, 4, seed=k) for k in range(5)]
    shape = (20, 4) if "splits" in group else start.shape
    together = run(StiefelAdam, start.view(shape), [g.view(shape) for g in gradients], **group)
    alone = [run(StiefelAdam, start[i], [g[i] for g in gradients]) for i in range(2)]
    torch.testing.assert_close(together.view(2, 10, 4), torch.stack(alone))


def test_adam_in_f16_follows_f32_on_tiny_gradients():
    start, gradients = on_the_manifold(12, 4), [(1e-6 * randn(12, 4, seed=1)).half()] * 20
    half, single = (run(StiefelAdam, start.to(t), gradients) for t in (torch.half, torch.float))
    assert (half - single).norm() <= 0.02 * (single - start).norm()


@pytest.mark.parametrize("make", [StiefelSGD, StiefelAdam])
def test_a_start_off_the_manifold_is_projected_first(make):
    start, gradients = on_the_manifold(12, 4), [randn(12, 4, seed=k) for k in range(5)]
    torch.testing.assert_close(run(make, 30 * start, gradients), run(make, start, gradients))
