"""Turns a user's target into those that gRPC connects to."""

from __future__ import annotations

import ipaddress
import os
import socket
from dataclasses import dataclass

from cans_client._errors import InvalidArgumentError

_LOOPBACK = "localhost,127.0.0.0/8,::1"
_MAX_PORT = 65535


@dataclass(frozen=True)
class Target:
    """One name. It has a channel of its own, so that its certificate is checked against it."""

    uri: str
    replicas: int = 1  # Its addresses, as far as is known now.
    direct: bool = False  # No proxy is to be used.


def resolve(target: str) -> list[Target]:
    """Take HOST:PORT, a comma-separated list of them, or any gRPC target."""
    target = target.removeprefix("dns:///")
    if target.startswith(("unix:", "unix-abstract:", "xds:", "dns://")):
        return [Target(target, direct=target.startswith("unix"))]
    if target.startswith(("ipv4:", "ipv6:")):
        target = target[len("ipv4:") :].removeprefix("///")
    entries = sorted(set(target.replace(",", " ").split()))
    if not entries:
        raise InvalidArgumentError("the server's address is empty")
    exempt = ",".join([_LOOPBACK, os.environ.get("no_proxy", ""), os.environ.get("NO_PROXY", "")])
    return [
        Target(f"dns:///{e}", _count_addresses(e), is_exempt_from_proxy(e, exempt)) for e in entries
    ]


def is_exempt_from_proxy(entry: str, exempt: str) -> bool:
    """Return whether a no_proxy list names HOST:PORT, by *, host, domain or network."""
    host, _, port = entry.lower().rpartition(":")
    host = host.strip("[]")
    address = _network(host)
    for item in exempt.lower().replace(",", " ").split():
        name = item.removesuffix(f":{port}").removeprefix("*").removeprefix(".").strip("[]")
        network = _network(item.strip("[]"))
        if item == "*" or host == name or (address is None and host.endswith(f".{name}")):
            return True
        if address is not None and network is not None and address[0] in network:
            return True
    return False


def _network(text: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network | None:
    try:
        return ipaddress.ip_network(text, strict=False)
    except ValueError:
        return None


def _count_addresses(entry: str) -> int:
    """A host that has both families is taken to have each replica under both."""
    host, _, port = entry.rpartition(":")
    if not host or not port.isdigit() or not 0 < int(port) <= _MAX_PORT:
        raise InvalidArgumentError(f"server {entry!r} is not HOST:PORT or unix:PATH")
    try:
        found = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)
    except socket.gaierror:
        return 1
    v4 = {each[4] for each in found if each[0] == socket.AF_INET}
    return len(v4 or {each[4] for each in found})
