"""Backpressure, timeouts and the stated limits."""

import subprocess
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

import grpc
import numpy as np
import pytest
import safetensors.numpy

from cans_client import Client, DeadlineExceededError, ResourceExhaustedError
from cans_client._proto import orthogonalizer_pb2 as pb
from support import raw
from support.flood import flood
from support.linalg import gaussian, is_polar_factor
from support.programs import BUILD, CANS, Server, wait_until
from support.raw import Stream, chunk, header, job

HOG = header(1, [7, 512, 512])  # With its workspace, most of a budget of 16 MiB.
A = gaussian(5, 512, 512)


def hog_memory(server, connection):
    stream = Stream(connection).send(HOG)
    wait_until(lambda: server.metric("cans_memory_reserved_bytes") > 0)
    return stream


def test_a_full_server_makes_a_job_wait():
    with (
        Server("--memory-budget=16MiB", "--threads=1") as server,
        raw.channel(server) as connection,
    ):
        hog = hog_memory(server, connection)
        with Client(server.address, retry_for=0) as client:
            waiting = client.submit_orthogonalize(A, coefficients=[[1]], normalization="none")
            wait_until(lambda: server.metric("cans_open_streams") == 2)
            assert not waiting.done()
            hog.cancel()
            assert np.array_equal(waiting.result().value, A)


def test_a_server_that_stays_full_refuses_and_the_client_retries():
    flags = ["--memory-budget=16MiB", "--threads=1", "--admission-timeout=20ms"]
    with Server(*flags) as server, raw.channel(server) as connection:
        hog = hog_memory(server, connection)
        with pytest.raises(ResourceExhaustedError, match="the server is full"):
            Client(server.address, retry_for=0).orthogonalize(A)
        with Client(server.address) as client:
            patient = client.submit_orthogonalize(A, coefficients=[[1]], normalization="none")
            wait_until(lambda: server.metric("cans_requests_total", code="RESOURCE_EXHAUSTED") > 2)
            hog.cancel()
            assert np.array_equal(patient.result().value, A)
            with pytest.raises(ResourceExhaustedError, match="the memory budget is 16777216"):
                client.orthogonalize(np.zeros((3000, 3000), np.float32))


def test_a_refused_call_does_not_upload_the_rest():
    flags = ["--memory-budget=16MiB", "--threads=1", "--admission-timeout=20ms"]
    with Server(*flags) as server, raw.channel(server) as connection:
        hog = hog_memory(server, connection)
        with pytest.raises(ResourceExhaustedError, match="the server is full"):
            Client(server.address, retry_for=0).orthogonalize_many([A] * 400)
        hog.cancel()
        server.wait_idle()
        # Only those that were on their way.
        assert 0 < server.metric("cans_requests_total", code="RESOURCE_EXHAUSTED") < 200


def test_a_stalled_upload_or_reader_loses_its_memory():
    with Server("--stall-timeout=1s") as server, raw.channel(server) as connection:
        uploader = Stream(connection).send(header(1, [4, 4]), chunk(1, 0, b"1234"))
        reader = Stream(connection).send(
            *job(1, gaussian(32, 512, 512), orthogonalize=raw.IDENTITY)
        )
        _, head, _ = uploader.result()
        assert (head.code, head.message) == (4, "the upload stalled after 4 of 64 bytes")
        uploader.close()
        wait_until(
            lambda: server.metric(
                "cans_requests_total", operation="orthogonalize", code="CANCELLED"
            )
        )
        server.wait_idle()
        with pytest.raises(grpc.RpcError):
            reader.result()
        reader.close()


def test_expired_jobs_are_never_computed():
    with Server("--max-batch-delay=500ms") as server, raw.channel(server) as connection:
        stream = Stream(connection).send(*job(1, gaussian(4, 4), timeout_seconds=0.01)).close()
        assert stream.result()[1].code == 4
        with pytest.raises(DeadlineExceededError):
            Client(server.address).orthogonalize(gaussian(4, 4), timeout=0.1)
        server.wait_idle()
        assert server.metric("cans_flops_total") == 0


def test_stream_and_upload_limits_are_stated_and_kept():
    with Server("--max-streams=1") as server, raw.channel(server) as connection:
        client = Client(server.address, retry_for=0)
        limits = client.info().limits
        assert limits["max_streams"] == 1
        uploads = limits["max_uploads_per_stream"]
        stream = Stream(connection).send(*(header(i, [2, 2]) for i in range(uploads + 1)))
        number, head, _ = stream.result()
        assert (number, head.code) == (uploads, 8)
        with pytest.raises(ResourceExhaustedError, match="limit of 1 streams"):
            client.orthogonalize(np.eye(2))
        stream.cancel()
        server.wait_idle()
        many = [gaussian(3, 2, seed=i) for i in range(limits["max_jobs_per_stream"] + 200)]
        assert all(map(is_polar_factor, client.orthogonalize_many(many), many))


def test_jobs_whose_waiting_takes_too_much_memory_are_turned_away_as_retryable():
    """Nothing else would answer them: they could wait for an hour."""
    flags = ["--memory-budget=16MiB", "--threads=1", "--admission-timeout=1h", "--stall-timeout=1h"]
    if "asan" in str(BUILD):
        pytest.skip("AddressSanitizer's allocator does not say what it holds")
    with Server(*flags) as server, raw.channel(server) as connection:
        hog = hog_memory(server, connection)
        # So many pass the limit even if no window grows.
        # Once enough have gone, the rest may go on waiting. So any one's answer will do.
        with ThreadPoolExecutor(150) as pool, flood(server.address, 150, (4, 512, 512)) as calls:
            ended = as_completed([pool.submit(next, call) for call in calls])
            answer = next(each.result() for each in ended if each.exception() is None)
        head = pb.ProcessResponse.FromString(answer).header
        assert (head.code, head.retryable) == (8, True)
        hog.cancel()
        server.wait_idle()
        assert is_polar_factor(Client(server.address).orthogonalize(A[0, :50]), A[0, :50])


def test_each_stream_has_a_connection_of_its_own(tmp_path):
    def sockets():
        links = [each.readlink() for each in Path(f"/proc/{server.process.pid}/fd").iterdir()]
        return sum(str(link).startswith("socket") for link in links)

    with Server("--max-batch-delay=1h", "--max-batch-bytes=1GiB") as server:
        before = sockets()
        safetensors.numpy.save_file({f"a{i}": A[0] for i in range(6)}, tmp_path / "a.safetensors")
        flags = ["--streams=3", "--server", server.address, "-o", tmp_path / "b.safetensors"]
        with subprocess.Popen([CANS, "orthogonalize", tmp_path / "a.safetensors", *flags]) as cli:
            try:
                wait_until(lambda: server.metric("cans_open_streams") == 3)
                wait_until(lambda: sockets() >= before + 3, 5)
            finally:
                cli.kill()
