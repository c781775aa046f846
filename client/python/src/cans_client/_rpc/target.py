"""Turns a user's target into the addresses of its replicas."""

from __future__ import annotations

import ipaddress
import os
import socket
import urllib.parse
from dataclasses import dataclass
from typing import Any

from cans_client import _process
from cans_client._errors import InvalidArgumentError

_LOOPBACK = "localhost,127.0.0.0/8,::1"
_MAX_PORT = 65535


@dataclass(frozen=True)
class Name:
    """One entry of a target. A certificate is checked against the name that reached it."""

    host: str
    port: int = 0
    path: str | None = None  # Of a Unix socket.
    proxy: urllib.parse.SplitResult | None = None

    @property
    def authority(self) -> str:
        """Return it as HTTP writes it."""
        host = f"[{self.host}]" if ":" in self.host else self.host.encode("idna").decode()
        return f"{host}:{self.port}" if self.port else host


@dataclass(frozen=True)
class Address:
    """Where a socket connects to reach one replica."""

    name: Name
    family: int
    location: Any


def parse(target: str) -> list[Name]:
    """Take unix:PATH, HOST:PORT, or a comma-separated list of those."""
    if target.startswith("unix-abstract:"):
        return [Name("localhost", path="\0" + target.removeprefix("unix-abstract:"))]
    if target.startswith("unix:"):
        path = target.removeprefix("unix:").removeprefix("//")
        return [Name("localhost", path=urllib.parse.unquote(path))]
    for scheme in ("dns:///", "ipv4:///", "ipv6:///", "ipv4:", "ipv6:"):
        target = target.removeprefix(scheme)
    entries = sorted(set(target.replace(",", " ").split()))
    if not entries:
        raise InvalidArgumentError("the server's address is empty")
    return [_name(entry) for entry in entries]


def resolve(name: Name) -> list[Address]:
    """Ask the system. It raises OSError, and may take seconds."""
    if name.path is not None:
        return [Address(name, socket.AF_UNIX, name.path)]
    host, port = (
        (name.proxy.hostname, name.proxy.port or 443) if name.proxy else (name.host, name.port)
    )
    with _process.no_fork():
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    return [Address(name, family, location) for family, _, _, _, location in found]


def count_replicas(addresses: list[Address]) -> int:
    """A name that has both families is taken to have each replica under both."""
    with_v4 = {each.name for each in addresses if each.family == socket.AF_INET}
    return sum(each.family != socket.AF_INET6 or each.name not in with_v4 for each in addresses)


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


def _name(entry: str) -> Name:
    host, _, port = entry.rpartition(":")
    try:
        with _process.no_fork():  # The codec is imported on first use.
            host.encode("idna")
    except UnicodeError:
        host = ""
    if not host or "/" in host or not port.isdecimal() or not 0 < int(port) <= _MAX_PORT:
        raise InvalidArgumentError(f"server {entry!r} is not HOST:PORT or unix:PATH")
    return Name(host.strip("[]"), int(port), proxy=_proxy(entry))


def _proxy(entry: str) -> urllib.parse.SplitResult | None:
    """Read the variables that gRPC reads. Like it, pass over a proxy that is not plain HTTP."""
    lists = [os.environ.get(name, "") for name in ("no_grpc_proxy", "no_proxy", "NO_PROXY")]
    if is_exempt_from_proxy(entry, ",".join([_LOOPBACK, *lists])):
        return None
    for variable in ("grpc_proxy", "https_proxy", "http_proxy"):
        if variable in os.environ:
            try:
                url = urllib.parse.urlsplit(os.environ[variable])
                return url if url.scheme == "http" and url.hostname and url.port != 0 else None
            except ValueError as error:
                raise InvalidArgumentError(f"{variable} is not a URL: {error}") from None
    return None


def _network(text: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network | None:
    try:
        return ipaddress.ip_network(text, strict=False)
    except ValueError:
        return None
