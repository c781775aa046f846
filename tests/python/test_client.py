import multiprocessing
import pickle

import numpy as np
import pytest
import torch

import cans_client
from cans_client import Client, InvalidArgumentError, NotConvergedError, _engine
from cans_client._rpc.target import is_exempt_from_proxy
from support.linalg import gaussian, is_polar_factor, polar
from support.programs import Server

A = gaussian(12, 6)


@pytest.fixture
def client(either):
    return either


@pytest.mark.parametrize(
    "array",
    [
        A.T,
        A[::-2, ::2],
        A.astype(">f8"),
        np.asfortranarray(A),
        np.broadcast_to(A, (2, 12, 6)),
        (9 * A).astype(int),
        A.tolist(),
    ],
    ids=["transposed", "strided", "big-endian", "fortran", "broadcast", "integers", "list"],
)
def test_any_numpy_layout(client, array):
    before = np.array(array)
    result = client.orthogonalize(array)
    assert is_polar_factor(result, array)
    assert result.flags.writeable
    assert np.array_equal(array, before)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(9, 5), (1, 1), (700, 900)])
def test_tensor_in_tensor_out(client, dtype, shape):
    tensor = torch.from_numpy(gaussian(*shape)).to(dtype).requires_grad_().T
    before = tensor.clone()
    result = client.orthogonalize(tensor).detach()
    assert (result.dtype, result.shape) == (dtype, tensor.shape)
    assert torch.equal(tensor, before)
    error = np.abs(result.double().numpy() - polar(tensor.detach().double())).max()
    assert error <= max(torch.finfo(dtype).eps, 1e-6)


def test_many_takes_mixed_and_empty_shapes(client):
    empty, tensor, array = client.orthogonalize_many([torch.empty(0, 5), torch.from_numpy(A), A.T])
    assert empty.shape == (0, 5)
    assert is_polar_factor(tensor.numpy(), A)
    assert is_polar_factor(array, A.T)
    assert client.orthogonalize_many([]) == []
    assert client.orthogonalize(np.empty((0, 0), np.float16)).dtype == np.float16
    with pytest.raises(InvalidArgumentError, match=r"tensors\[1\]: 72 values are NaN"):
        client.orthogonalize_many([A, A * np.nan])


def test_a_future_has_the_report_and_its_own_copy(client):
    scratch = A[:6].copy()
    future = client.submit_orthogonalize(scratch, steps=4, delta=0.2, degree=[5, 5, 3, 3])
    scratch[:] = np.nan
    report = future.result().report
    assert (report.steps, report.matmuls, report.delta, report.residual) == (4, 10, 0.2, None)
    assert report.scale >= np.linalg.norm(A[:6], 2) * (1 - 1e-2)
    assert is_polar_factor(client.submit_retract(A, A, step_size=-0.5).result().value, A)


def test_methods(client):
    a = gaussian(40, 12)
    fastest = client.submit_orthogonalize(a, steps=5, method="fastest", min_norm=1e4).result()
    assert fastest.report.method == "rational"
    assert np.linalg.norm(fastest.value, 2) == pytest.approx(np.linalg.norm(a) / 1e4, rel=0.1)
    assert client.submit_retract(a, method="polynomial").result().report.method == "polynomial"
    schedule = client.schedule(steps=5, delta=0.1, precision="f32", method="fastest")
    assert [op.kind for op in schedule.circuits[0].operations] == ["inverse"] * 3
    with pytest.raises(InvalidArgumentError, match="'rational' is not one of polynomial, fastest"):
        client.orthogonalize(a, method="rational")


def test_an_unconverged_result_is_never_silent(client):
    tiny = {"step_size": 1e-36, "project": True, "precision": "f32"}  # Near underflow in f32.
    with pytest.raises(NotConvergedError, match="did not converge") as error:
        client.retract(np.zeros((2, 2)), np.diag([2.0, 3.0]), **tiny)
    np.testing.assert_allclose(error.value.result.value, np.eye(2), atol=1e-5)
    with pytest.raises(NotConvergedError, match="zero matrix") as error:
        client.orthogonalize(np.zeros((4, 4)))
    assert not error.value.result.value.any()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda c: c.orthogonalize(A.astype(complex)), "complex128"),
        (lambda c: c.orthogonalize(A[0]), "1 dimensions"),
        (lambda c: c.orthogonalize(torch.tensor(1.0)), "0 dimensions"),
        (lambda c: c.orthogonalize(torch.eye(2).to_sparse()), "sparse"),
        (
            lambda c: c.orthogonalize(A, steps=5, tolerance=0.1),
            "tolerance cannot be given in budget",
        ),
        (lambda c: c.orthogonalize(A, precision="fp32"), "not one of"),
        (lambda c: c.retract(A, A.T), "must match"),
        (lambda c: c.schedule(steps=5), "exactly two"),
        (lambda _: Client("no-port").info(), "HOST:PORT"),
    ],
)
def test_errors_name_their_cause(client, call, cause):
    with pytest.raises(InvalidArgumentError, match=cause):
        call(client)


def test_small_tensors_that_travel_together_keep_their_own_results_and_errors(client):
    arrays = [gaussian(9, 5, seed=i) for i in range(300)]
    for result, array in zip(client.orthogonalize_many(arrays), arrays, strict=True):
        assert np.array_equal(result, client.orthogonalize(array))
    arrays[200] = np.zeros((9, 5), np.float32)
    with pytest.raises(NotConvergedError, match=r"tensors\[200\]"):
        client.orthogonalize_many(arrays)
    arrays[123][4, 2] = np.inf
    with pytest.raises(InvalidArgumentError, match=r"^tensors\[123\]: 1 value is Inf, at \[4, 2\]"):
        client.orthogonalize_many(arrays)


def test_a_timeout_ends_a_call(client):
    with pytest.raises(cans_client.DeadlineExceededError):
        client.orthogonalize(gaussian(1500, 1500), preset="classic", steps=64, timeout=0.05)
    assert is_polar_factor(client.orthogonalize(A, timeout=60), A)


def test_schedules_are_cached():
    with Server() as server, Client(server.address) as client:
        schedule = client.schedule(steps=5, delta=0.1)
        server.kill()
        assert client.schedule(steps=5, delta=0.1) == schedule
    assert (len(schedule.coefficients), schedule.precision) == (5, "bf16")
    with pytest.raises(cans_client.CansError, match="closed"):
        client.info()


def test_survives_data_loaders_that_fork(client):
    class Orthogonalized(torch.utils.data.Dataset):
        def __len__(self):
            return 4

        def __getitem__(self, i):
            return client.orthogonalize_many([A, A])[0] if i % 2 else client.orthogonalize(A)

    client.orthogonalize_many([A, A])
    for dataset in ([polar(A)] * 4, Orthogonalized()):
        loader = torch.utils.data.DataLoader(
            dataset, num_workers=2, multiprocessing_context="fork", timeout=60
        )
        for batch in loader:
            assert is_polar_factor(batch[0].numpy(), A)
            assert is_polar_factor(client.orthogonalize_many([A, A])[0], A)
    assert not multiprocessing.active_children()
    assert is_polar_factor(pickle.loads(pickle.dumps(client)).orthogonalize(A), A)


def test_with_no_target(monkeypatch, server):
    assert is_polar_factor(Client().orthogonalize(A), A)
    monkeypatch.setattr(_engine.engine, "AVAILABLE", False)
    with pytest.raises(cans_client.UnavailableError, match="CANS_SERVER"):
        Client().info()
    monkeypatch.setenv("CANS_SERVER", server.address)
    assert Client().info().backend == "cpu"


@pytest.mark.parametrize(
    ("entry", "exempt", "others"),
    [
        ("a.example.com:7", ["*", "x, .example.com", "EXAMPLE.com:7"], ["", "ample.com"]),
        ("10.1.2.3:7", ["10.0.0.0/15", "10.1.2.3"], ["10.2.0.0/15", "2.3", "10.1.2.3:8"]),
        ("[fd00::1]:7", ["fd00::/8"], ["10.0.0.0/8"]),
    ],
)
def test_no_proxy_is_read_as_curl_reads_it(entry, exempt, others):
    assert all(is_exempt_from_proxy(entry, each) for each in exempt)
    assert not any(is_exempt_from_proxy(entry, each) for each in others)
