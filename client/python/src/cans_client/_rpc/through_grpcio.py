"""The targets that need gRPC's own resolvers: xds, and DNS at a given resolver.

Only these import grpcio, and so only these are unsafe beside a fork.
"""

from __future__ import annotations

import importlib
import json
import queue
import secrets
from typing import Any

from cans_client import _process
from cans_client._errors import InvalidArgumentError
from cans_client._proto import constants
from cans_client._rpc import framing, response
from cans_client._rpc.credentials import Credentials
from cans_client._rpc.patience import Patience
from cans_client._rpc.replica import Receive, Send, T
from cans_client._settings import Settings

_BALANCING = {
    "loadBalancingConfig": [{"round_robin": {}}],
    "healthCheckConfig": {"serviceName": ""},
}
_OPTIONS = {
    "grpc.service_config": json.dumps(_BALANCING),
    "grpc.service_config_disable_resolution": 1,
    "grpc.enable_retries": 0,
    "grpc.use_local_subchannel_pool": 1,
    "grpc.initial_reconnect_backoff_ms": 100,
    "grpc.max_reconnect_backoff_ms": constants.LONGEST_PAUSE_MS,
    "grpc.dns_min_time_between_resolutions_ms": constants.MIN_RESOLVE_MS,
    "grpc.keepalive_time_ms": constants.SILENCE_MS,
    "grpc.keepalive_timeout_ms": constants.SILENCE_MS,
    "grpc.http2.max_pings_without_data": 0,
}
_UNAVAILABLE = 14
_LOST = ("Stream removed", "RST_STREAM")  # How gRPC words the end of a stream that has no status.


class ThroughGrpcio:
    """Stands in for `Replicas`."""

    def __init__(self, settings: Settings, credentials: Credentials) -> None:
        """Nothing is imported yet."""
        self._settings, self._credentials = settings, credentials
        self._client_id = secrets.token_hex(8)
        self._channel: tuple[object, Any] | None = None  # With the PEMs that it was made from.

    def streams(self, patience: Patience) -> int:
        """See `Replicas`."""
        return self._settings.streams or 1

    def attempt(self, patience: Patience, path: str, send: Send, receive: Receive[T]) -> T:
        """See `Replicas`."""
        requests = (b"".join(pieces)[framing.PREFIX.size :] for pieces in send())
        caller = response.metadata(self._client_id, self._credentials.current().token)
        call = self._connected().stream_stream(path)(
            requests, patience.deadline.remaining(), caller
        )
        try:
            return receive(response.Response(_Body(call, patience), patience.server))
        finally:
            call.cancel()

    def disconnect(self) -> None:
        """See `Replicas`."""
        self._channel = None

    def _connected(self) -> Any:  # noqa: ANN401 (a grpc.Channel)
        pems, known = self._credentials.current().pems, self._channel
        if known is not None and known[0] == pems:
            return known[1]
        target, options = self._settings.target, list(_OPTIONS.items())
        try:
            grpc = importlib.import_module("grpc")
        except ImportError:
            message = f"server {target!r} needs gRPC's own resolver; pip install grpcio"
            raise InvalidArgumentError(message) from None
        if self._settings.tls and self._settings.tls.server_name:
            options.append(("grpc.ssl_target_name_override", self._settings.tls.server_name))
        if pems is None:
            channel = grpc.insecure_channel(target, options)
        else:
            texts = (pem and pem.text.encode() for pem in (pems.authorities, pems.key, pems.chain))
            channel = grpc.secure_channel(target, grpc.ssl_channel_credentials(*texts), options)
        self._channel = pems, channel
        return channel


class _Body:
    """A call's messages and status as they were on the wire. A thread waits for them."""

    def __init__(self, call: Any, patience: Patience) -> None:  # noqa: ANN401 (a grpc.Call)
        self.headers = {":status": "200"}
        self._patience, self._unread = patience, memoryview(b"")
        self._arrived: queue.SimpleQueue[bytes | dict[str, str]] = queue.SimpleQueue()
        _process.spawn(lambda: self._collect(call))

    def read_into(self, room: memoryview) -> bool:
        while room:
            if not self._unread:
                if "grpc-status" in self.headers:
                    return False
                if isinstance(arrived := self._patience.get(self._arrived), dict):
                    self.headers |= arrived
                else:
                    self._unread = memoryview(arrived or b"")
            count = min(len(room), len(self._unread))
            room[:count] = self._unread[:count]
            room, self._unread = room[count:], self._unread[count:]
        return True

    def read_buffered(self, count: int) -> None:
        return None

    def _collect(self, call: Any) -> None:  # noqa: ANN401
        try:
            for message in call:
                self._arrived.put(framing.PREFIX.pack(0, len(message)) + message)
        except importlib.import_module("grpc").RpcError:
            pass  # The call has the status.
        details = call.details() or ""
        code = _UNAVAILABLE if any(words in details for words in _LOST) else call.code().value[0]
        status = {"grpc-status": str(code), "grpc-message": details}
        self._arrived.put(dict(call.trailing_metadata() or ()) | status)
