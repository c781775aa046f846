"""One attempt at some jobs on a server: a unary call for a small one, or a stream of chunks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cans_client import _errors, _framing, _messages
from cans_client._arrays import Packed
from cans_client._connection import CHUNK_BYTES, Backoff, Connection, Failure
from cans_client._job import Job
from cans_client._proto import orthogonalizer_pb2 as pb


def run_unary(connection: Connection, job: Job, backoff: Backoff) -> None:
    """Do the job in one message each way."""

    def tensor(number: int, packed: Packed) -> _framing.Pieces:
        outline = pb.Tensor(dtype=packed.dtype, shape=packed.shape).SerializeToString()
        data = _framing.field(pb.Tensor.DATA_FIELD_NUMBER, [packed.data.data])
        return _framing.field(number, [outline, *data])

    pieces: _framing.Pieces
    if isinstance(job.options, pb.RetractOptions):
        method = "Retract"
        pieces = [pb.RetractRequest(options=job.options, name=job.name).SerializeToString()]
        pieces += tensor(pb.RetractRequest.POINT_FIELD_NUMBER, job.tensor)
        if job.step is not None:
            pieces += tensor(pb.RetractRequest.STEP_FIELD_NUMBER, job.step)
    else:
        method = "Orthogonalize"
        pieces = [pb.OrthogonalizeRequest(options=job.options, name=job.name).SerializeToString()]
        pieces += tensor(pb.OrthogonalizeRequest.TENSOR_FIELD_NUMBER, job.tensor)
    raw = connection.unary(method, b"".join(pieces), backoff)
    # The two responses have the same fields.
    rest, result = _framing.take(raw, pb.OrthogonalizeResponse.TENSOR_FIELD_NUMBER)
    _, data = _framing.take(result, pb.Tensor.DATA_FIELD_NUMBER)
    if not _Download(job, pb.OrthogonalizeResponse.FromString(rest).report).add(0, data):
        raise _errors.CansError("the server broke the protocol: a result of the wrong size")


def requests(jobs: Sequence[Job]) -> Iterator[bytes]:
    """Yield the messages of a stream. A job's id is its index."""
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
            data = _framing.field(pb.ProcessRequest.DATA_FIELD_NUMBER, [chunk.data])
            yield b"".join((prefix, *data))
            header = None
            offset += chunk.size


def receive(responses: Iterator[bytes], jobs: Sequence[Job]) -> Failure:
    """Store the results that arrive. Return why any job was left without one."""
    ended = _errors.UnavailableError("the stream ended before every job was answered")
    failure = Failure(ended, retryable=True)
    arriving: dict[int, _Download] = {}
    for raw in responses:
        rest, data = _framing.take(raw, pb.ProcessResponse.DATA_FIELD_NUMBER)
        response = pb.ProcessResponse.FromString(rest)
        header = response.header
        if header.code != 0:
            failure = Failure(_errors.from_code(header.code, header.message), header.retryable)
            if not header.retryable:
                break
            continue
        if response.HasField("header") and response.id < len(jobs):
            arriving[response.id] = _Download(jobs[response.id], header.report)
        if response.id not in arriving:
            raise _errors.CansError("the server broke the protocol: a chunk without a header")
        if arriving[response.id].add(response.offset, data):
            del arriving[response.id]
    return failure


class _Download:
    """One result on its way in."""

    def __init__(self, job: Job, report: pb.Report) -> None:
        self._job, self._report = job, report
        self._output = job.make_output()
        self._received = 0
        self._unwritten: list[tuple[int, memoryview]] = []

    def add(self, offset: int, chunk: memoryview) -> bool:
        """Return whether that was the last chunk."""
        if offset != self._received or offset + len(chunk) > self._output.size:
            raise _errors.CansError("the server broke the protocol: a chunk out of place")
        self._received += len(chunk)
        self._unwritten.append((offset, chunk))
        whole = self._received == self._output.size
        # Until then a job in place needs its input, in case it must be sent again.
        while self._unwritten and (whole or not self._job.in_place):
            at, data = self._unwritten.pop()
            self._output[at : at + len(data)] = np.frombuffer(data, np.uint8)
        if whole:
            self._job.report = _messages.report(self._report)
        return whole
