"""The channels to the servers, and the retry policy of every call on them."""

from __future__ import annotations

import json
import os
import random
import secrets
import threading
import time
from dataclasses import dataclass, field
from typing import Any

# gRPC reads this once, when it is first imported.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "1")

import grpc

from cans_client import _errors, _private_server, _target
from cans_client._credentials import read_file
from cans_client._deadline import Deadline
from cans_client._routes import Route, Routes
from cans_client._types import Tls

SERVICE = "/cans.v1.Orthogonalizer/"
CHUNK_BYTES = 1 << 20

_SILENCE_MS = 7000
_SERVICE_CONFIG = {
    "loadBalancingConfig": [{"round_robin": {}}],
    "healthCheckConfig": {"serviceName": ""},
}
_CHANNEL_OPTIONS: list[tuple[str, object]] = [
    ("grpc.service_config", json.dumps(_SERVICE_CONFIG)),
    ("grpc.service_config_disable_resolution", 1),
    ("grpc.enable_retries", 0),  # They stop at 256 KiB of request, so we have our own.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.dns_min_time_between_resolutions_ms", 2000),
    # Pings find a server that has frozen, or vanished with its socket open. Recent versions wait
    # for the third of these, and old ones for the second. The last ends an attempt to connect.
    ("grpc.keepalive_time_ms", _SILENCE_MS),
    ("grpc.keepalive_timeout_ms", _SILENCE_MS),
    ("grpc.http2.ping_timeout_ms", _SILENCE_MS),
    ("grpc.min_reconnect_backoff_ms", _SILENCE_MS),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.max_frame_size", CHUNK_BYTES),
]
_MAX_STREAMS = 64
# Streams that the transport lost, and what gRPC answers when the server has no thread left.
_TRANSIENT_DETAILS = ("Stream removed", "RST_STREAM", "Server Threadpool Exhausted")


@dataclass(frozen=True)
class Settings:
    """Enough to connect again, in a forked or spawned process too. See `Client`."""

    target: str | None
    tls: Tls | None
    token: str | None = field(repr=False)
    retry_for: float
    streams: int | None
    in_process: bool = False  # Without a target: the engine, and not a private server.


@dataclass(frozen=True)
class Failure:
    """How an attempt ended."""

    error: _errors.CansError
    retryable: bool


class Backoff(Deadline):
    """Paces one call's attempts, within its timeout and its retry period."""

    def __init__(
        self, timeout: float | None, retry_for: float, cancelled: threading.Event | None = None
    ) -> None:
        """Start the timeout now. The retry period starts at the first failure."""
        super().__init__(timeout)
        self._cancelled = cancelled
        self._retry_for = retry_for
        self.reset()

    def reset(self) -> None:
        """Start the retry period afresh, because the call has made progress."""
        self._give_up = self.at
        self._pause = 0.01

    def wait_or_raise(self, failure: Failure) -> None:
        """Sleep until the next attempt, or raise the failure if there is to be none."""
        now = time.monotonic()
        self._give_up = min(self._give_up, now + self._retry_for)
        pause = self._pause * _jitter.uniform(0.5, 1)
        if not failure.retryable or now + pause >= self._give_up:
            raise failure.error from None
        self._pause = min(2 * self._pause, 1.0)
        if self._cancelled is None:
            time.sleep(pause)
        elif self._cancelled.wait(pause):
            raise failure.error from None


# Not the module's shared generator: a retry must not change a seeded training run.
_jitter = random.SystemRandom()


class Connection:
    """Thread-safe, but valid only in the process that made it."""

    def __init__(self, settings: Settings) -> None:
        """Open the channel, and start the private server if there is no target."""
        self.settings = settings
        self.closed = False
        self.name = settings.target or _private_server.ensure_running()
        routes = []
        for target in _target.resolve(self.name):
            routes += [Route(_open_channel(target, settings.tls))] * target.replicas
        self.streams = settings.streams or min(len(routes), _MAX_STREAMS)
        self.metadata: tuple[tuple[str, str], ...] = (("cans-client-id", secrets.token_hex(8)),)
        if settings.token:
            self.metadata += (("authorization", f"Bearer {settings.token}"),)
        self.routes = Routes(routes, self._probe)

    def _probe(self, route: Route) -> object:
        call = route.channel.unary_unary(SERVICE + "GetServerInfo")
        return call.future(b"", timeout=_SILENCE_MS / 1000, metadata=self.metadata)

    def close(self) -> None:
        """Fail the calls in flight."""
        self.closed = True
        self.routes.close()

    def failure(self, route: Route, error: Any) -> Failure:  # noqa: ANN401 (both an RpcError and a Call)
        """Classify a failed RPC."""
        if error.code() == grpc.StatusCode.DEADLINE_EXCEEDED:
            route.up = False  # It may be frozen. If not, it answers the next probe.
        if self.closed:
            return Failure(_errors.CansError("the client was closed"), retryable=False)
        details = error.details() or ""
        result = _errors.from_code(error.code().value[0], details)
        lost = error.code() in (grpc.StatusCode.UNKNOWN, grpc.StatusCode.INTERNAL)
        transient = any(text in details for text in _TRANSIENT_DETAILS)
        if isinstance(result, _errors.UnavailableError) or (lost and transient):
            route.up = False
            if self.settings.target is None:
                _private_server.ensure_running()
            unavailable = _errors.UnavailableError(f"{self.name} is unavailable: {details}")
            return Failure(unavailable, retryable=True)
        marked = any(key == "cans-retryable" for key, _ in error.trailing_metadata() or ())
        full = isinstance(result, _errors.ResourceExhaustedError) and transient
        return Failure(result, marked or full)

    def unary(self, method: str, request: bytes, backoff: Backoff) -> bytes:
        """Make a call, and again while its failure is retryable."""
        while True:
            route = self.routes.next(backoff.remaining())
            try:
                response: bytes = route.channel.unary_unary(SERVICE + method)(
                    request, timeout=backoff.remaining(), metadata=self.metadata
                )
            except grpc.RpcError as error:
                backoff.wait_or_raise(self.failure(route, error))
            else:
                return response


def _open_channel(target: _target.Target, tls: Tls | None) -> grpc.Channel:
    options = [*_CHANNEL_OPTIONS, ("grpc.enable_http_proxy", int(not target.direct))]
    if tls is None:
        return grpc.insecure_channel(target.uri, options)
    if (tls.cert_file is None) != (tls.key_file is None):
        raise _errors.InvalidArgumentError("mutual TLS needs both a certificate and its key")
    files = (tls.ca_file, tls.key_file, tls.cert_file)
    pems = [None if path is None else read_file(path).encode() for path in files]
    name = tls.server_name
    override = [("grpc.ssl_target_name_override", name)] if name else []
    credentials = grpc.ssl_channel_credentials(*pems)
    return grpc.secure_channel(target.uri, credentials, [*options, *override])
