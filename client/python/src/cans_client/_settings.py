"""A client's settings: where its jobs go, and how it gets there."""

from __future__ import annotations

from dataclasses import dataclass, field

from cans_client._types import Tls


@dataclass(frozen=True)
class Settings:
    """Enough to connect again, in another process too. See `Client`."""

    target: str | None  # None: the engine in this process.
    tls: Tls | None
    token: str | None = field(repr=False)
    retry_for: float
    streams: int | None
    token_file: str | None = None  # Where the token came from, and where its successor will be.
    insecure: bool = False
