"""The protocol through generated messages alone, as a caller without our libraries would use it."""

import queue

import grpc
import numpy as np

from cans_client._proto import orthogonalizer_pb2 as pb

SERVICE = "/cans.v1.Orthogonalizer/"
# The most work that a matrix can ask for.
SLOW = pb.OrthogonalizeOptions(
    preset=pb.Preset(name="classic", steps=64), precision="PRECISION_F64"
)
COMPRESSED = pb.OrthogonalizeOptions(budget=pb.Budget(), compress=True)
IDENTITY = pb.OrthogonalizeOptions(
    custom=pb.Custom(steps=[pb.Polynomial(coefficients=[1])], normalization="NORMALIZATION_NONE")
)


def channel(server):
    options = [("grpc.use_local_subchannel_pool", 1), ("grpc.http2.bdp_probe", 0)]
    return grpc.insecure_channel(getattr(server, "address", server), options)


def header(number, shape, dtype="DTYPE_F32", **fields):
    return pb.ProcessRequest(id=number, header=pb.JobHeader(dtype=dtype, shape=shape, **fields))


def chunk(number, offset, data):
    return pb.ProcessRequest(id=number, offset=offset, data=data)


def job(number, array, size=1 << 20, **fields):
    data = array.tobytes()
    chunks = [chunk(number, i, data[i : i + size]) for i in range(0, len(data), size)]
    return [header(number, array.shape, **fields), *chunks]


class Stream:
    def __init__(self, connection, metadata=None):
        self._outgoing = queue.Queue()
        process = connection.stream_stream(
            SERVICE + "Process", response_deserializer=pb.ProcessResponse.FromString
        )
        self.call = process(iter(self._outgoing.get, None), timeout=120, metadata=metadata)

    def send(self, *messages):
        for message in messages:
            self._outgoing.put(
                message if isinstance(message, bytes) else message.SerializeToString()
            )
        return self

    def close(self):
        self._outgoing.put(None)
        return self

    def cancel(self):
        self.call.cancel()
        self.close()

    def result(self):
        """Return the next answer's id, its header, and its data as flat f32."""
        first = next(self.call)
        data = first.data
        while len(data) < first.header.bytes:
            data += next(self.call).data
        return first.id, first.header, np.frombuffer(data, np.float32)

    def results(self, count):
        return {
            number: (head, data) for number, head, data in (self.result() for _ in range(count))
        }
