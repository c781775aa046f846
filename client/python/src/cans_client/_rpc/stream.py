"""Jobs as the messages of a Process stream, and its answers as their results."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cans_client import _errors
from cans_client._jobs import Job, messages
from cans_client._proto import constants
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._rpc import blocks, framing
from cans_client._rpc.framing import Pieces
from cans_client._rpc.patience import TryAgainError
from cans_client._rpc.response import Response, broken

_SMALL_BYTES = 1 << 15  # Copying a message of this size costs less than taking it apart by hand.
_HEAD_BYTES = 1 << 10  # Enough for the fields that come before a large message's data.
_OPERATIONS = {f.message_type: f.name for f in pb.JobHeader.DESCRIPTOR.fields}


def requests(jobs: Sequence[Job], refused: set[int]) -> Iterator[Pieces]:
    """Yield the messages for the jobs that are not done. A job's id is its index.

    Once the server has refused one for now, no other begins: it would read them only to drop them.
    """
    last, encoded = None, b""
    for number, job in enumerate(jobs):
        if refused:
            return
        if job.done:
            continue
        key = job.name, job.input.dtype, job.input.shape, job.step is None, job.options
        if key != last:
            last, encoded = key, _header(job)
        header, offset = encoded, 0
        for chunk in _chunks(job) if job.input.size else [memoryview(b"")]:
            # Serialized messages that are joined parse as one.
            fields = header + pb.ProcessRequest(id=number, offset=offset).SerializeToString()
            yield framing.message(fields, pb.ProcessRequest.DATA_FIELD_NUMBER, chunk)
            header = b""
            offset += len(chunk)
            if number in refused:
                return


def _header(job: Job) -> bytes:
    fields: Any = {_OPERATIONS[job.options.DESCRIPTOR]: job.options, "has_step": bool(job.step)}
    header = pb.JobHeader(name=job.name, dtype=job.input.dtype, shape=job.input.shape, **fields)
    return pb.ProcessRequest(header=header).SerializeToString()


def _chunks(job: Job) -> Iterator[memoryview]:
    if _is_compressed(job):
        yield from blocks.pack(job.input)
        return
    for part in (each.bytes().data for each in (job.input, job.step) if each is not None):
        size = constants.CHUNK_BYTES
        yield from (part[at : at + size] for at in range(0, len(part), size))


def _is_compressed(job: Job) -> bool:
    return isinstance(job.options, pb.OrthogonalizeOptions) and job.options.compress


def receive(jobs: Sequence[Job], refused: set[int], response: Response) -> None:
    """Finish the jobs as their answers arrive. Raise TryAgainError if any is left."""
    left: _errors.CansError = _errors.UnavailableError("the stream ended before its last answer")
    downloads: dict[int, _Download] = {}
    while (length := response.next_length()) is not None:
        answer, first, unread = _read_fields(response, length)
        if answer.id >= len(jobs) or jobs[answer.id].done:
            raise broken("an answer to no job")
        job, header = jobs[answer.id], answer.header
        if header.code != 0:
            error = _error_of(job, header)
            if header.retryable:
                left = error
                refused.add(answer.id)
                continue
            if not job.apart and all(each.done or each is job for each in jobs):
                refused.add(answer.id)
                _await_end(response)
            job.fail(error)
            continue
        if answer.HasField("header"):
            downloads[answer.id] = _Download(job, header.report)
        if answer.id not in downloads:
            raise broken("a chunk without a header")
        room = downloads[answer.id].room(answer.offset, len(first) + unread)
        room[: len(first)] = first
        if unread:
            response.read_into(room[len(first) :])
        if downloads[answer.id].finish():
            del downloads[answer.id]
    if not all(job.done for job in jobs):
        raise TryAgainError(left)


def _error_of(job: Job, header: pb.ResultHeader) -> _errors.CansError:
    error = _errors.from_code(header.code, header.message, header.reason)
    if error.reason == constants.REASON_UNKNOWN_FIELD:
        advice = "; upgrade the server" + ", or leave compress out" * _is_compressed(job)
        error.args = (header.message + advice,)
    return error


def _await_end(response: Response) -> None:
    """To hang up after the last answer would cancel the stream, in the server's metrics."""
    with contextlib.suppress(OSError, TryAgainError, _errors.CansError):  # The job's error stands.
        response.next_length()


def _read_fields(response: Response, length: int) -> tuple[pb.ProcessResponse, bytes, int]:
    """Return a message's fields, the first of its data, and how much of that is still unread."""
    head = response.read(length if length <= _SMALL_BYTES else _HEAD_BYTES)
    if len(head) < length:
        if found := framing.find_last(head, length, pb.ProcessResponse.DATA_FIELD_NUMBER):
            fields = pb.ProcessResponse.FromString(head[: found[0]])
            return fields, head[found[1] :], length - len(head)
        head += response.read(length - len(head))
    fields = pb.ProcessResponse.FromString(head)
    return fields, fields.data, 0


class _Download:
    """One result on its way in."""

    def __init__(self, job: Job, report: pb.Report) -> None:
        self._job, self._report = job, report
        # Until the result is whole, a job in place needs its input, in case it must be sent again.
        self._aside = job.output is job.input or _is_compressed(job) or job.hermitian
        size = blocks.packed_size(job.input) if _is_compressed(job) else job.input.size
        size += job.hermitian.size if job.hermitian else 0
        self._bytes = np.empty(size, np.uint8) if self._aside else job.output.bytes()
        self._received = 0

    def room(self, offset: int, size: int) -> memoryview:
        """Return where the next chunk goes."""
        if offset != self._received or offset + size > self._bytes.size:
            raise broken("a chunk out of place")
        self._received += size
        return self._bytes.data[offset : offset + size]

    def finish(self) -> bool:
        """Finish the job if that was its last chunk, and return whether it was."""
        if self._received < self._bytes.size:
            return False
        if _is_compressed(self._job):
            blocks.unpack(self._bytes, self._job.output)
        elif self._aside:
            self._job.output.bytes()[:] = self._bytes[: self._job.output.size]
        if self._job.hermitian:
            self._job.hermitian.bytes()[:] = self._bytes[self._job.output.size :]
        self._job.finish(messages.report(self._report))
        return True
