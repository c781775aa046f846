"""Sends jobs and collects their results: by a unary call if small, and otherwise in chunks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import grpc
import numpy as np

from cans_client import _errors, _messages
from cans_client._arrays import Bytes, Packed
from cans_client._connection import CHUNK_BYTES, SERVICE, Backoff, Connection, Failure
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._types import Result

_MAX_UNARY_BYTES = 1 << 20  # A unary call is much cheaper than a stream.
_DATA_TAG = pb.ProcessRequest.DATA_FIELD_NUMBER << 3 | 2


@dataclass
class Job:
    """One tensor to orthogonalize or retract."""

    name: str
    options: pb.OrthogonalizeOptions | pb.RetractOptions
    tensor: Packed
    step: Packed | None = None
    result: Result[Any] | None = None


def run(
    connection: Connection, jobs: Sequence[Job], timeout: float | None, retry_for: float
) -> list[Result[Any]]:
    """Return every job's result, or raise the first error that retrying does not cure."""
    if len(jobs) == 1 and jobs[0].tensor.data.size <= _MAX_UNARY_BYTES:
        return [_run_unary(connection, jobs[0], Backoff(timeout, retry_for))]
    shares: list[list[Job]] = [[] for _ in range(min(connection.streams, len(jobs)))]
    loads = [0] * len(shares)
    for job in jobs:
        lightest = loads.index(min(loads))
        shares[lightest].append(job)
        loads[lightest] += job.tensor.data.size + 1
    if len(shares) == 1:
        _run_stream(connection, shares[0], Backoff(timeout, retry_for))
    elif shares:
        with ThreadPoolExecutor(len(shares)) as pool:
            backoffs = [Backoff(timeout, retry_for) for _ in shares]
            list(pool.map(_run_stream, [connection] * len(shares), shares, backoffs))
    return [job.result for job in jobs if job.result is not None]


def _run_unary(connection: Connection, job: Job, backoff: Backoff) -> Result[Any]:
    def tensor(packed: Packed) -> pb.Tensor:
        return pb.Tensor(dtype=packed.dtype, shape=packed.shape, data=packed.data.tobytes())

    response: pb.OrthogonalizeResponse | pb.RetractResponse
    if isinstance(job.options, pb.RetractOptions):
        step = None if job.step is None else tensor(job.step)
        method, response = "Retract", pb.RetractResponse()
        request = pb.RetractRequest(
            point=tensor(job.tensor), step=step, options=job.options, name=job.name
        ).SerializeToString()
    else:
        method, response = "Orthogonalize", pb.OrthogonalizeResponse()
        request = pb.OrthogonalizeRequest(
            tensor=tensor(job.tensor), options=job.options, name=job.name
        ).SerializeToString()
    response.ParseFromString(connection.unary(method, request, backoff))
    output = np.frombuffer(response.tensor.data, np.uint8).copy()
    if output.size != job.tensor.data.size:
        raise _errors.CansError("the server broke the protocol: a result of the wrong size")
    return Result(job.tensor.unpack(output), _messages.report(response.report))


def _run_stream(connection: Connection, jobs: list[Job], backoff: Backoff) -> None:
    while True:
        call = connection.channel.stream_stream(SERVICE + "Process")(
            _requests(jobs), timeout=backoff.remaining(), metadata=connection.metadata
        )
        try:
            failure = _receive(call, jobs)
        except grpc.RpcError as error:
            failure = connection.failure(error)
        finally:
            call.cancel()
        unanswered = [job for job in jobs if job.result is None]
        if not unanswered:
            return
        if len(unanswered) < len(jobs):
            backoff.reset()
        jobs = unanswered
        backoff.wait_or_raise(failure)


def _requests(jobs: list[Job]) -> Iterator[bytes]:
    """Frame the chunks by hand: building messages would copy each of them three times."""
    for number, job in enumerate(jobs):
        retraction = isinstance(job.options, pb.RetractOptions)
        operation: dict[str, Any] = {"retract" if retraction else "orthogonalize": job.options}
        header: pb.JobHeader | None = pb.JobHeader(
            name=job.name,
            dtype=job.tensor.dtype,
            shape=job.tensor.shape,
            has_step=job.step is not None,
            **operation,
        )
        parts = [job.tensor.data] if job.step is None else [job.tensor.data, job.step.data]
        chunks = [p[i : i + CHUNK_BYTES] for p in parts for i in range(0, p.size, CHUNK_BYTES)]
        offset = 0
        for chunk in chunks or [job.tensor.data]:
            prefix = pb.ProcessRequest(id=number, header=header, offset=offset).SerializeToString()
            yield b"".join((prefix, _varint(_DATA_TAG), _varint(chunk.size), chunk.data))
            header = None
            offset += chunk.size


def _receive(responses: Iterator[bytes], jobs: list[Job]) -> Failure:
    """Store the results that arrive. Return why any job was left without one."""
    ended = _errors.UnavailableError("the stream ended before every job was answered")
    failure = Failure(ended, retryable=True)
    arriving: dict[int, tuple[pb.Report, Bytes, int]] = {}
    for raw in responses:
        response = pb.ProcessResponse.FromString(raw)
        header, data = response.header, response.data
        if header.code != 0:
            failure = Failure(_errors.from_code(header.code, header.message), header.retryable)
            if not header.retryable:
                break
            continue
        if response.HasField("header") and response.id < len(jobs):
            arriving[response.id] = header.report, np.empty_like(jobs[response.id].tensor.data), 0
        if response.id not in arriving:
            raise _errors.CansError("the server broke the protocol: a chunk without a header")
        report, output, received = arriving.pop(response.id)
        end = received + len(data)
        if response.offset != received or end > output.size:
            raise _errors.CansError("the server broke the protocol: a chunk out of place")
        output[received:end] = np.frombuffer(data, np.uint8)
        if end < output.size:
            arriving[response.id] = report, output, end
        else:
            job = jobs[response.id]
            job.result = Result(job.tensor.unpack(output), _messages.report(report))
    return failure


def _varint(value: int) -> bytes:
    encoded = bytearray()
    while value >> 7:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*encoded, value])
