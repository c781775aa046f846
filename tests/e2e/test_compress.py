"""Matrices in 8 bits, against a plain reading of the proto file's words."""

import grpc
import numpy as np
import pytest
import torch

from cans_client import Client, InvalidArgumentError
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client.torch import Muon
from support import raw
from support.linalg import gaussian, graded, polar
from support.programs import CANS, DATA, cans_json, run
from support.relay import Relay
from support.training import train, weights


def packed(matrix):
    """One block at a time."""
    data, flat = b"", np.append(matrix.astype(float), np.zeros(-matrix.size % 32))
    for block in flat.reshape(-1, 32):
        bits = (int(np.float32(abs(block).max() / 127).view(np.uint32)) + 0xFFFF) >> 16
        scale = float(np.uint32(bits << 16).view(np.float32)) or 1
        data += bits.to_bytes(2, "little") + np.rint(block / scale).astype(np.int8).tobytes()
    return data


def unpacked(data, shape):
    blocks = np.frombuffer(data, np.uint8).reshape(-1, 34)
    scales = (blocks[:, :2].copy().view("<u2").astype(np.uint32) << 16).view(np.float32)
    return (blocks[:, 2:].view(np.int8) * scales).ravel()[: np.prod(shape)].reshape(shape)


def unary(server, data, shape, options=raw.COMPRESSED):
    tensor = pb.Tensor(dtype="DTYPE_F32", shape=shape, data=data)
    request = pb.OrthogonalizeRequest(tensor=tensor, options=options).SerializeToString()
    with raw.channel(server) as connection:
        answer = connection.unary_unary(raw.SERVICE + "Orthogonalize")(request)
    return pb.OrthogonalizeResponse.FromString(answer)


@pytest.mark.parametrize("shape", [(1, 1), (7, 5), (64, 32), (333, 700)])
def test_every_client_sends_and_reads_the_documented_blocks(server, client, tmp_path, shape):
    a = gaussian(*shape) * np.geomspace(1e-3, 1, shape[0], dtype=np.float32)[:, None]
    expected = unpacked(unary(server, packed(a), shape).tensor.data, shape)
    uncompressed = client.orthogonalize(unpacked(packed(a), shape), steps=5)
    assert np.linalg.norm(expected - uncompressed, 2) < 0.03
    assert np.array_equal(client.orthogonalize(a, steps=5, compress=True), expected)
    np.save(tmp_path / "a.npy", a)
    flags = ["--steps=5", "--compress", "--server", server.address, "-o", tmp_path / "b.npy"]
    run(CANS, "orthogonalize", tmp_path / "a.npy", *flags)
    assert np.array_equal(np.load(tmp_path / "b.npy"), expected)


def hard_matrices():
    for seed, shape in enumerate([(3, 2), (40, 33), (96, 200), (2000, 5)]):
        yield graded(shape, 10.0 ** (seed + 1), seed)
        yield np.outer(gaussian(shape[0], seed=seed), gaussian(shape[1], seed=9))
        yield gaussian(*shape) * np.geomspace(1e-4, 1, shape[1])
    yield np.eye(512) - 2 / 512  # Rounding to nearest would drop its small entries, all alike.
    yield np.eye(256) + 0.0039 * np.kron(np.eye(8), np.ones((32, 32)))


@pytest.mark.parametrize(
    ("dtype", "size"),
    [(torch.float32, 1e-30), (torch.float32, 3e38), (torch.bfloat16, 1), (torch.float16, 65504)],
)
def test_the_report_is_true_of_the_matrix_that_was_given(client, dtype, size):
    for a in hard_matrices():
        given = torch.from_numpy(a / abs(a).max() * size).to(dtype)
        done = client.submit_orthogonalize(given, steps=5, method="fastest", compress=True).result()
        before, after = (torch.linalg.svdvals(each.double()) for each in (given, done.value))
        promised = before > done.report.interval[0] * done.report.scale
        assert done.report.delta < 0.17
        assert after[0] <= 1 + done.report.delta
        assert (after[promised] >= 1 - done.report.delta).all()
        assert promised[0]


def test_each_matrix_of_a_stack_has_blocks_of_its_own(client):
    stack = gaussian(3, 5, 3) * np.float32([1e20, 1e-20, 0])[:, None, None]
    result = client.orthogonalize(stack, steps=5, compress=True)
    assert np.linalg.norm(result[:2] - polar(stack[:2]), 2, (1, 2)).max() < 0.13
    assert not result[2].any()
    assert client.orthogonalize(stack[:0], steps=5, compress=True).shape == (0, 5, 3)


def test_the_error_on_real_updates(client):
    updates = [torch.from_numpy(np.load(path)) for path in sorted(DATA.glob("momentum/*.npy"))]
    sent = [each.bfloat16() for each in updates]
    results = client.orthogonalize_many(sent, steps=5, method="fastest", compress=True)
    errors = [
        np.linalg.norm(y.float().numpy() - polar(u)) for y, u in zip(results, updates, strict=True)
    ]
    assert np.mean(errors) / 192**0.5 <= 0.345


def test_a_muon_step_moves_little_more_than_half_the_bytes(server):
    def step(compress):
        params = weights((256, 512), (96, 64), (96, 64))
        with Relay(server.address) as link:
            train(Muon(params, 1, server=link.address, compress=compress), params, [0])
            return np.array(link.carried()), params

    (whole, expected), (half, params) = step(False), step(True)
    assert (half <= 0.56 * whole).all()
    torch.testing.assert_close(params, expected, atol=0.1, rtol=0)


@pytest.mark.parametrize(
    ("block", "cause"),
    [
        (b"\xc0\x7f" + bytes(32), "NaN or Inf"),
        (b"\x80\x7f" + bytes(32), "NaN or Inf"),
        (b"\x80\xbf" + bytes(32), "a negative scale"),
        (b"\x80\x3f\x80" + bytes(31), "the byte -128"),
        (b"\x80\x3f" + bytes(31) + b"\x01", "padding"),
    ],
)
def test_a_malformed_block_fails_its_job_alone(server, block, cause):
    good = packed(gaussian(5, 7))
    with raw.channel(server) as connection:
        stream = raw.Stream(connection)
        for number, data in enumerate([good, good[:34] + block, good]):
            stream.send(raw.header(number, [5, 7], orthogonalize=raw.COMPRESSED))
            stream.send(raw.chunk(number, 0, data))
        heads = {number: head for number, (head, _) in stream.close().results(3).items()}
    assert [heads[number].code for number in range(3)] == [0, 3, 0]
    assert f"the block from [4, 4] of matrix 0 has {cause}" in heads[1].message
    with pytest.raises(grpc.RpcError, match=cause):
        unary(server, good[:34] + block, [5, 7])


def test_what_cannot_be_compressed_is_refused(server, client):
    a = gaussian(4, 8)
    for other in (client, Client()):
        with pytest.raises(InvalidArgumentError, match="compress cannot be given in exact mode"):
            other.orthogonalize(a, compress=True)
    with pytest.raises(grpc.RpcError, match="compress is for budget mode"):
        unary(server, packed(a), a.shape, pb.OrthogonalizeOptions(compress=True))
    with pytest.raises(grpc.RpcError, match="needs 34 bytes, but has 128"):
        unary(server, a.tobytes(), a.shape)
    with pytest.raises(InvalidArgumentError, match="send f32"):
        client.orthogonalize(a.astype(float), steps=5, compress=True)
    with pytest.raises(InvalidArgumentError, match=r"^w: .* NaN or Inf"):
        client.orthogonalize(a * np.inf, name="w", steps=5, compress=True)
    with pytest.raises(ValueError, match="compress"):
        Muon(weights((4, 4)), ns_coefficients=(1, 0, 0), compress=True)
    assert "budget mode" in run(CANS, "bench", "--exact", "--compress", status=2).stderr


def test_the_load_tester_checks_compressed_results(server):
    flags = ["--shape=96x200,3x20x7", "--compress", "--duration=0.3s", "--warmup=0"]
    summary = cans_json("bench", "--server", server.address, *flags)
    assert summary["requests"] > 0 == summary["errors"]
