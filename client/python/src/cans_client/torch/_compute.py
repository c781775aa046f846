"""Resolves an optimizer's `server` and `compute` arguments."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

from cans_client._client import Client
from cans_client._connection import Settings

Server = str | Sequence[str] | Client | None


def connect(server: Server, compute: str) -> tuple[Client, bool]:
    """Return the client, and whether the matrices stay in this process."""
    if compute not in ("auto", "server", "local"):
        raise ValueError(f"compute {compute!r} is not 'auto', 'server' or 'local'")
    client = server if isinstance(server, Client) else Client(server)
    settings = client._settings
    if compute == "server" and settings.in_process:
        return _client(dataclasses.replace(settings, in_process=False)), False
    return client, compute == "local" or settings.in_process


@functools.cache
def engine() -> Client:
    """Return a client of the engine in this process, whatever the environment names."""
    return _client(Settings(None, None, None, 0, None, in_process=True))


def _client(settings: Settings) -> Client:
    client = Client.__new__(Client)
    client.__setstate__(settings)
    return client
