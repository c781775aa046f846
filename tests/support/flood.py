"""Clients that send without end, and never read."""

import contextlib
import itertools

import grpc

from cans_client._proto import orthogonalizer_pb2 as pb
from support import raw


def _jobs(shape, first):
    data = bytes(min(4 * shape[0] * shape[1], 1 << 20))
    for number in itertools.islice(itertools.count(first), 200_000):
        yield raw.header(number, shape, orthogonalize=raw.IDENTITY).SerializeToString()
        for offset in range(0, 4 * shape[0] * shape[1], len(data)):
            yield raw.chunk(number, offset, data).SerializeToString()


@contextlib.contextmanager
def flood(address, clients, shape, warm_up=0):
    """Each first has so many jobs answered, which opens its windows wide."""
    with contextlib.ExitStack() as stack:
        starts = []
        for _ in range(clients):
            connection = stack.enter_context(raw.channel(address))
            process = connection.stream_stream(raw.SERVICE + "Process")
            starts.append(process)
            if warm_up:
                messages = itertools.islice(_jobs((1024, 1024), 0), 5 * warm_up)
                for answer in process(messages, timeout=60):
                    assert pb.ProcessResponse.FromString(answer).header.code in (0, 8)
        calls = [process(_jobs(shape, 0), timeout=120) for process in starts]
        try:
            yield calls
        finally:
            for call in calls:
                with contextlib.suppress(grpc.RpcError):
                    call.cancel()
