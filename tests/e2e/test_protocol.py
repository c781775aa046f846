"""Streams that bend or break the protocol. After each, the server must hold nothing."""

import grpc
import numpy as np
import pytest

from support import raw
from support.linalg import gaussian, is_polar_factor
from support.raw import Stream, chunk, header, job, pb

A = gaussian(8, 4)
INVALID, EXHAUSTED = 3, 8


@pytest.fixture
def connection(any_server):
    with raw.channel(any_server) as connected:
        yield connected
    any_server.wait_idle()


def is_answer(answer):
    head, data = answer
    return head.code == 0 and is_polar_factor(data.reshape(A.shape), A)


def test_jobs_interleave_and_ids_can_be_reused(connection):
    stream = Stream(connection)
    for _ in range(2):
        for pair in zip(job(1, A, size=5), job(2**63, A, size=5), strict=True):
            stream.send(*pair)
        answers = stream.results(2)
        assert is_answer(answers[1])
        assert is_answer(answers[2**63])
    assert list(stream.close().call) == []


UNKNOWN_OPTION = pb.OrthogonalizeOptions.FromString(b"\xa0\x06\x01")

BAD_JOBS = {
    "no type": ([header(1, [2, 2], dtype=0)], INVALID, "element type"),
    "one dimension": ([header(1, [4]), chunk(1, 0, bytes(16))], INVALID, "1 dimensions"),
    "rank nine": ([header(1, [1] * 9)], INVALID, "9 dimensions"),
    "negative": ([header(1, [-2, -2])], INVALID, "negative"),
    "overflow": ([header(1, [2**32, 2**32])], INVALID, "too large"),
    "overflow behind a zero": ([header(1, [0, 2**62, 2**62])], INVALID, "too large"),
    "never fits": ([header(1, [2**24, 2**24]), chunk(1, 0, b"x")], EXHAUSTED, "8589934592"),
    "stray step": ([header(1, [2, 2], has_step=True)], INVALID, "only a retraction"),
    "bad timeout": ([header(1, [2, 2], timeout_seconds=np.nan)], INVALID, "timeout nan"),
    "unknown precision": ([header(1, [2, 2], orthogonalize={"precision": 77})], INVALID, "77"),
    "newer option": ([header(1, [2, 2], orthogonalize=UNKNOWN_OPTION)], INVALID, "field 100"),
    "too long": ([header(1, [2, 2]), chunk(1, 0, bytes(17))], INVALID, "longer"),
    "too short": ([header(1, [2, 2]), chunk(1, 0, bytes(15))], INVALID, "15 of 16"),
    "missing chunk": ([header(1, [2, 2]), chunk(1, 8, bytes(8))], INVALID, "missing"),
    "huge offset": ([header(1, [2, 2]), chunk(1, 2**64 - 4, bytes(8))], INVALID, "missing"),
    "duplicate chunk": ([header(1, [2, 2]), *[chunk(1, 0, bytes(8))] * 3], INVALID, "repeated"),
}


@pytest.mark.parametrize(("messages", "code", "cause"), BAD_JOBS.values(), ids=BAD_JOBS)
def test_a_bad_job_fails_alone(connection, messages, code, cause):
    answers = Stream(connection).send(*messages, *job(2, A)).close().results(2)
    head, data = answers[1]
    assert (head.code, head.retryable, data.size) == (code, False, 0)
    assert cause in head.message
    assert is_answer(answers[2])


BAD_STREAMS = {
    "extra chunk": ([chunk(2, A.nbytes, b"more")], "already has all"),
    "no header": ([chunk(9, 0, b"data")], "no header"),
    "id in use": ([header(9, [2, 2])] * 2, "already in use"),
    "not protobuf": ([b"\xff" * 9], "not valid protobuf"),
    "data cut short": ([b"\x22\x7fabc"], "not valid protobuf"),
    "huge header": ([header(9, [2, 2], name="x" * 70_000)], "over the limit"),
}


@pytest.mark.parametrize(("messages", "cause"), BAD_STREAMS.values(), ids=BAD_STREAMS)
def test_a_broken_stream_ends_after_its_finished_jobs(connection, messages, cause):
    stream, answers = Stream(connection).send(*job(2, A), *messages).close(), {}
    with pytest.raises(grpc.RpcError, match=cause) as error:  # noqa: PT012
        while True:
            answers.update(stream.results(1))
    assert error.value.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert is_answer(answers[2])


def test_unary_calls_check_their_tensors(connection):
    tensor = pb.Tensor(dtype="DTYPE_F32", shape=A.shape, data=A.tobytes())
    short = pb.Tensor(dtype="DTYPE_F32", shape=A.shape, data=b"1234")

    def call(method, request):
        return connection.unary_unary(raw.SERVICE + method)(request.SerializeToString())

    response = pb.RetractResponse.FromString(
        call("Retract", pb.RetractRequest(point=tensor, step=tensor))
    )
    assert is_polar_factor(np.frombuffer(response.tensor.data, np.float32).reshape(A.shape), A)
    with pytest.raises(grpc.RpcError, match=r"w: f32 \[8, 4\] needs 128 bytes, but has 4"):
        call("Orthogonalize", pb.OrthogonalizeRequest(tensor=short, name="w"))
    with pytest.raises(grpc.RpcError, match="the step: f32"):
        call("Retract", pb.RetractRequest(point=tensor, step=short))


def test_a_reused_buffer_shows_nothing_of_its_last_user(connection):
    secret, zeros = gaussian(512, 128), np.zeros((511, 128), np.float32)
    stream = Stream(connection)
    assert stream.send(*job(1, secret, orthogonalize=raw.IDENTITY)).result()[2].any()
    _, head, data = stream.send(*job(2, zeros, orthogonalize=raw.IDENTITY)).result()
    assert (head.bytes, data.any()) == (zeros.nbytes, False)
    _, head, data = stream.send(header(3, secret.shape), chunk(3, 0, b"1234")).close().result()
    assert (head.code, data.size) == (INVALID, 0)
