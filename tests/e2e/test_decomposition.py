"""H and the nearest rotation, through the RPCs and the command line, beside SciPy."""

import grpc
import numpy as np
import pytest
import scipy.linalg
import torch
from safetensors.torch import load_file, save_file

from support import raw
from support.linalg import gaussian
from support.programs import CANS, Server, run
from support.raw import pb


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rotation(a):
    u, _, vt = np.linalg.svd(np.float64(a))
    u[..., -1] *= np.linalg.det(u @ vt)[..., None]
    return u @ vt


def unary(server, method, a, **fields):
    tensor = pb.Tensor(dtype="DTYPE_F32", shape=a.shape, data=a.tobytes())
    request = getattr(pb, f"{method}Request")(tensor=tensor, **fields)
    with raw.channel(server) as channel:
        answer = channel.unary_unary(raw.SERVICE + method)(request.SerializeToString(), timeout=60)
    return getattr(pb, f"{method}Response").FromString(answer)


def array(tensor):
    return np.frombuffer(tensor.data, np.float32).reshape(tensor.shape)


@pytest.mark.parametrize("n", [3, 24])
def test_the_unary_calls_and_their_metrics(any_server, n):
    def counts():
        labels = ["polar", "nearest_rotation"]
        answered = [
            any_server.metric("cans_requests_total", operation=x, code="OK") for x in labels
        ]
        return np.array([*answered, any_server.metric("cans_sent_bytes_total")])

    before, a, squares = counts(), gaussian(n + 2, n), gaussian(6, n, n)
    found = unary(any_server, "Polar", a, options=pb.PolarOptions(side="SIDE_LEFT"))
    u, h = scipy.linalg.polar(np.float64(a), "left")
    np.testing.assert_allclose(array(found.tensor), u, atol=1e-6)
    np.testing.assert_allclose(array(found.hermitian), h, atol=1e-5)
    turned = array(unary(any_server, "NearestRotation", squares).tensor)
    np.testing.assert_allclose(turned, rotation(squares), atol=1e-4)
    assert [*counts() - before] == [1, 1, a.nbytes + 4 * h.size + squares.nbytes]


@pytest.mark.parametrize(
    ("a", "options", "message"),
    [
        (gaussian(1, 2000), pb.PolarOptions(), "use Process"),
        (gaussian(2, 2), pb.PolarOptions(side=7), "side 7"),
        (gaussian(2, 2), pb.PolarOptions.FromString(b"\xa0\x06\x01"), "does not know"),
        (np.float32([[1, np.nan]]), pb.PolarOptions(), r"NaN, at \[0, 1\]"),
    ],
)
def test_a_bad_unary_call_names_its_cause(server, a, options, message):
    with pytest.raises(grpc.RpcError, match=message):
        unary(server, "Polar", a, options=options)


def test_h_counts_against_the_memory_budget():
    with Server("--memory-budget=64MiB") as server, raw.channel(server) as channel:
        stream = raw.Stream(channel)
        for number, shape in enumerate([(1, 5000), (0, 5000), (5000, 1)]):
            stream.send(*raw.job(number, np.ones(shape, np.float32), polar=pb.PolarOptions()))
        answers = stream.close().results(3)
    assert [answers[number][0].code for number in range(3)] == [8, 8, 0]
    assert answers[2][1][-1] == pytest.approx(5000**0.5)


@pytest.mark.parametrize("side", ["right", "left"])
def test_polar_writes_two_checkpoints(any_server, side):
    tensors = {"kernel": torch.from_numpy(gaussian(20, 3, 3, 3)), "bias": torch.ones(20)}
    save_file(tensors, "a.safetensors")
    flags = ["--out=u.safetensors", "--hermitian=h.safetensors", "--flatten", "--side", side]
    run(CANS, "polar", "a.safetensors", *flags, "--server", any_server.address)
    u, h = load_file("u.safetensors"), load_file("h.safetensors")
    expected = scipy.linalg.polar(tensors["kernel"].flatten(1).double().numpy(), side)
    assert (u.keys(), h.keys()) == (tensors.keys(), {"kernel"})
    np.testing.assert_allclose(u["kernel"].flatten(1), expected[0], atol=1e-6)
    np.testing.assert_allclose(h["kernel"], expected[1], atol=1e-5)


def test_nearest_rotation_of_a_stack_in_fortran_order():
    np.save("a.npy", np.asfortranarray(a := gaussian(5000, 3, 3, dtype=np.float64)))
    run(CANS, "nearest-rotation", "a.npy", "--out=r.npy")
    np.testing.assert_allclose(np.load("r.npy"), rotation(a), atol=1e-10)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("polar a.npy --out u.npy", "--hermitian is required"),
        ("polar a.npy --out u.npy --hermitian ./u.npy", "are one file"),
        ("polar a.npy --out u.npy --hermitian h.npz", "--hermitian h.npz"),
        ("nearest-rotation a.npy --out u.npy", "a.npy: the matrices are 4 x 3"),
        ("bench --operation polar --steps 3", "--steps: is not for polar"),
        ("bench --side left", "is for --operation polar"),
    ],
)
def test_a_bad_command_writes_nothing(command, message, tmp_path):
    np.save("a.npy", gaussian(4, 3))
    assert message in run(CANS, *command.split(), status=2).stderr
    assert [each.name for each in tmp_path.iterdir()] == ["a.npy"]
