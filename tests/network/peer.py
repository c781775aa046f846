"""A gRPC server on the h2 library, which checks each frame of a client's and may misbehave itself.

It answers GetServerInfo, and gives each job on a stream its own data back.
"""

import collections
import contextlib
import math
import socket
import struct
import threading

import h2.config
import h2.connection
import h2.events
import h2.exceptions
from h2.settings import SettingCodes

from cans_client._proto import orthogonalizer_pb2 as pb

GRPC = [(":status", "200"), ("content-type", "application/grpc")]
INFO = pb.GetServerInfoResponse(version="peer", backend="echo")
_BYTES = {pb.DTYPE_F32: 4, pb.DTYPE_F64: 8}


def frame(kind, flags, stream, payload=b""):
    return struct.pack(">IBI", len(payload) << 8 | kind, flags, stream) + payload


def message(value):
    data = value if isinstance(value, bytes) else value.SerializeToString()
    return struct.pack(">BI", 0, len(data)) + data


class Listener:
    """Serves each connection on loopback with a thread."""

    def __init__(self, serve, address=("127.0.0.1", 0), family=socket.AF_INET):
        self._listener, self._serve = socket.create_server(address, family=family), serve
        self.port = self._listener.getsockname()[1]
        self.address, self.accepted = f"127.0.0.1:{self.port}", []
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for each in (self._listener, *self.accepted):
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def open_connections(self):
        return sum(each.fileno() >= 0 for each in self.accepted)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                self.accepted.append(endpoint := self._listener.accept()[0])
                threading.Thread(target=self._run, args=[endpoint], daemon=True).start()

    def _run(self, endpoint):
        with contextlib.suppress(OSError), endpoint:
            if endpoint.family != socket.AF_UNIX:
                endpoint.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._serve(endpoint)


class Peer(Listener):
    """`faults` are functions of a Call, each of which takes the place of one answer.

    With `padding`, every DATA and HEADERS frame has that much. `piece` is the most bytes that it
    writes at a time, and `frame_bytes` the most in a frame. `health` is what its check answers.
    """

    def __init__(self, *faults, settings=None, padding=None, piece=1 << 20, frame_bytes=1 << 14):
        self.faults, self.settings = collections.deque(faults), settings or {}
        self.padding, self.piece, self.frame_bytes = padding, piece, frame_bytes
        self.calls, self.violations, self.pings, self.health = [], [], 0, None
        super().__init__(lambda endpoint: _Session(self, endpoint).run())

    def __exit__(self, *exception):
        super().__exit__(*exception)
        assert self.violations == []


class _Session:
    def __init__(self, peer, endpoint):
        self.peer, self.endpoint, self.calls = peer, endpoint, {}
        self.h2 = h2.connection.H2Connection(h2.config.H2Configuration(False, "utf-8"))
        self.h2.initiate_connection()
        if peer.settings:  # They bind the client once it has acknowledged them.
            self.h2.update_settings({SettingCodes[k]: v for k, v in peer.settings.items()})

    def run(self):
        self.flush()
        while data := self.endpoint.recv(1 << 16):
            try:
                for event in self.h2.receive_data(data):
                    self._take(event)
                for call in self.calls.values():
                    call.pump()
            except h2.exceptions.StreamClosedError:  # The client cancelled it.
                self.calls.clear()
            except h2.exceptions.ProtocolError as error:
                self.peer.violations.append(error)
                return
            self.flush()

    def flush(self):
        self.write(self._reframed(self.h2.data_to_send()))

    def write(self, data):
        for at in range(0, len(data), self.peer.piece):
            self.endpoint.sendall(data[at : at + self.peer.piece])

    def _reframed(self, data):
        """h2 neither pads headers nor splits small ones."""
        out, padding = b"", self.peer.padding
        while data and padding is not None:
            word, flags, stream = struct.unpack_from(">IBI", data)
            whole, data = data[: 9 + (word >> 8)], data[9 + (word >> 8) :]
            if word & 0xFF != 1:
                out += whole
            elif flags & 1:
                out += frame(1, flags | 8, stream, bytes([padding]) + whole[9:] + bytes(padding))
            else:
                out += frame(1, 8, stream, bytes([padding]) + whole[9:12] + bytes(padding))
                out += frame(9, 0, stream) + frame(9, 4, stream, whole[12:])
        return out + data

    def _take(self, event):
        call = self.calls.get(getattr(event, "stream_id", None))
        if isinstance(event, h2.events.RequestReceived):
            self.calls[event.stream_id] = Call(self, event.stream_id, dict(event.headers))
        elif isinstance(event, h2.events.DataReceived):
            self.h2.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            call and call.receive(event.data)
        elif isinstance(event, h2.events.StreamEnded):
            call and call.end()
        elif isinstance(event, h2.events.StreamReset):
            self.calls.pop(event.stream_id, None)
        elif isinstance(event, h2.events.SettingsAcknowledged):
            for stream in self.calls.keys() & self.h2.streams.keys():
                # h2 would never reopen a window that new settings have closed.
                if (window := self.h2.streams[stream].inbound_flow_control_window) <= 0:
                    self.h2.increment_flow_control_window(1 - window, stream)
        elif isinstance(event, h2.events.PingReceived):
            self.peer.pings += 1
        elif isinstance(event, h2.events.ConnectionTerminated):
            raise ConnectionResetError


class Call:
    """One RPC. A fault is called at the request's first whole message."""

    def __init__(self, session, stream, headers):
        self.session, self.stream, self.headers, self.peer = session, stream, headers, session.peer
        self.method, self.jobs = headers[":path"].rpartition("/")[2], {}
        self._unread, self._unsent, self._trailers = bytearray(), bytearray(), None
        self._begun = self.over = self._heard = False
        self.refusal = None  # A function of a job's number on the stream, which gives its header.
        if self.method not in ("Check", "Watch"):
            self.peer.calls.append(self)

    def receive(self, data):
        self._unread += data
        while len(self._unread) >= (end := 5 + int.from_bytes(self._unread[1:5], "big")):
            request = bytes(self._unread[5:end])
            del self._unread[:end]
            if self in self.peer.calls and self.peer.faults and not self._heard:
                self.peer.faults.popleft()(self)
            self._heard = True
            if not self.over:
                self._answer(request)

    def end(self):
        if not self.over and self.method != "Watch":
            self.finish(0)

    def respond(self, headers=GRPC, end=False):
        self.session.h2.send_headers(self.stream, headers, end_stream=end)
        self._begun, self.over = True, end

    def send(self, data):
        self._begun or self.respond()
        self._unsent += data
        self.pump()

    def finish(self, code, text="", *more):
        self.over = True
        self._trailers = [("grpc-status", str(code)), ("grpc-message", text), *more]
        self.pump()

    def end_without_trailers(self):
        self.session.h2.end_stream(self.stream)
        self.over = True

    def reset(self, code):
        self.session.h2.reset_stream(self.stream, code)
        self.over = True

    def raw(self, data):
        self.session.flush()
        self.session.write(data)

    def goaway(self, last, code=0, words=b""):
        self.raw(frame(7, 0, 0, struct.pack(">II", last, code) + words))

    def hang_up(self):
        self.session.flush()
        self.session.endpoint.shutdown(socket.SHUT_WR)
        while self.session.endpoint.recv(1 << 16):
            pass
        raise ConnectionResetError

    def pump(self):
        link, padding = self.session.h2, self.peer.padding
        spare = 0 if padding is None else padding + 1
        while self._unsent:
            room = min(link.local_flow_control_window(self.stream), 1 << 14) - spare
            if (size := min(room, self.peer.frame_bytes)) <= 0:
                return
            link.send_data(self.stream, bytes(self._unsent[:size]), pad_length=padding)
            del self._unsent[:size]
        if trailers := self._trailers:
            self._trailers = None
            self.respond(trailers if self._begun else GRPC + trailers, end=True)

    def _answer(self, request):
        if self.method == "Process":
            self._echo(pb.ProcessRequest.FromString(request))
        elif self.method == "GetServerInfo":
            self.send(message(INFO))
        elif self.method in ("Check", "Watch") and self.peer.health is not None:
            self.send(message(bytes([8, self.peer.health])))
        else:
            self.finish(12)

    def _echo(self, request):
        if request.HasField("header"):
            size = math.prod(request.header.shape) * _BYTES[request.header.dtype]
            self.jobs[request.id] = size, bytearray()
        size, data = self.jobs[request.id]
        data += request.data
        if len(data) < size:
            return
        if self.refusal and (header := self.refusal(len(self.jobs) - 1)):
            self.send(message(pb.ProcessResponse(id=request.id, header=header)))
            return
        header = pb.ResultHeader(bytes=size, report=pb.Report(converged=True))
        for at in range(0, size, 1 << 20):
            chunk = {"offset": at, "data": bytes(data[at : at + (1 << 20)])}
            self.send(message(pb.ProcessResponse(id=request.id, header=header, **chunk)))
            header = None
