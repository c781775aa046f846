"""Turns a user's target into one that gRPC balances over."""

from __future__ import annotations

import socket
from dataclasses import dataclass

from cans_client._errors import InvalidArgumentError, UnavailableError

_SCHEMES = ("unix:", "unix-abstract:", "ipv4:", "ipv6:", "xds:", "dns://")
_MAX_PORT = 65535


@dataclass(frozen=True)
class Target:
    """`authority` is set if the URI no longer holds the host's name."""

    uri: str
    authority: str | None = None
    replicas: int = 1


def resolve(target: str) -> Target:
    """Take HOST:PORT, a comma-separated list of them, or any gRPC target."""
    target = target.removeprefix("dns:///")
    if target.startswith(_SCHEMES):
        return Target(target, None, 1 + target.count(","))
    entries = target.replace(",", " ").split()
    if not entries:
        raise InvalidArgumentError("the server's address is empty")
    addresses = sorted({address for entry in entries for address in _addresses(entry)})
    # gRPC keeps one name up to date by itself, but takes a list only as fixed addresses.
    if len(entries) == 1:
        return Target(f"dns:///{entries[0]}", None, max(1, len(addresses)))
    if not addresses:
        raise UnavailableError(f"no name in {target} resolves")
    return Target("ipv6:" + ",".join(addresses), entries[0], len(addresses))


def _addresses(entry: str) -> list[str]:
    """Return them in gRPC's IPv6 form. A host that has both families counts once for each IPv4."""
    host, _, port = entry.rpartition(":")
    if not host or not port.isdigit() or not 0 < int(port) <= _MAX_PORT:
        raise InvalidArgumentError(f"server {entry!r} is not HOST:PORT or unix:PATH")
    try:
        found = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)
    except socket.gaierror:
        return []
    v4 = [f"[::ffff:{each[4][0]}]:{port}" for each in found if each[0] == socket.AF_INET]
    return v4 or [f"[{each[4][0]}]:{port}" for each in found]
