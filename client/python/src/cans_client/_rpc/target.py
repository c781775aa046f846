"""Turns a user's target into the addresses of its replicas."""

import ipaddress
import os
import re
import socket
import urllib.parse
from dataclasses import dataclass
from typing import Any

from cans_client import _process
from cans_client._errors import InvalidArgumentError
from cans_client._proto import constants

_MAX_PORT = 65535


@dataclass(frozen=True)
class Proxy:
    """One that takes CONNECT."""

    url: urllib.parse.SplitResult
    variable: str

    def blamed(self, cause: object) -> OSError:
        """Return the error for its failure. It leaves out the password."""
        return ConnectionError(
            f"the proxy {self.url.netloc.rpartition('@')[2]}, from {self.variable}, failed: "
            f"{cause}; {constants.CURE_OF_DEAD_PROXY}"
        )


@dataclass(frozen=True)
class Name:
    """One entry of a target. A certificate is checked against the name that reached it."""

    host: str
    port: int = 0
    path: str | None = None  # Of a Unix socket.
    proxy: Proxy | None = None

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
    """Take HOST:PORT, a comma-separated list of them, or a form from "gRPC Name Resolution"."""
    if re.match(r"xds:|dns://[^/]", target):
        raise InvalidArgumentError(f"server {target!r} needs gRPC's own resolver; give addresses")
    if unix := re.match(r"(unix-abstract:)|unix:(//)?", target):
        path = urllib.parse.unquote(target[unix.end() :], errors="surrogateescape")
        return [Name("localhost", path="\0" * bool(unix[1]) + path)]
    # A host may be called dns.
    scheme = re.match(r"dns:(?!\d+(?:$|[, ]))/*|ipv[46]:/*", target)
    entries = sorted(set(target[scheme.end() if scheme else 0 :].replace(",", " ").split()))
    if not entries:
        raise InvalidArgumentError("the server's address is empty")
    return [_name(_with_a_port(entry) if scheme else entry) for entry in entries]


def is_local(target: str) -> bool:
    """Return whether it names only Unix sockets and loopback, whatever a resolver says."""
    return all(
        name.host.lower() == "localhost" or ((ip := _network(name.host)) and ip.is_loopback)
        for name in parse(target)
    )


def resolve(name: Name) -> list[Address]:
    """Ask the system. It raises OSError, and may take seconds."""
    if name.path is not None:
        return [Address(name, socket.AF_UNIX, name.path)]
    url = name.proxy.url if name.proxy else None
    host, port = (url.hostname, url.port) if url else (name.host, name.port)
    try:
        with _process.no_fork():
            found = socket.getaddrinfo(host, port or constants.DEFAULT_PORT, 0, socket.SOCK_STREAM)
    except OSError as error:
        raise name.proxy.blamed(error) if name.proxy else error from None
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


def _with_a_port(entry: str) -> str:
    if entry.count(":") > 1 and not entry.startswith("["):
        entry = f"[{entry}]" if _network(entry) else entry
    return f"{entry}:{constants.DEFAULT_PORT}" if ":" not in entry or entry[-1] == "]" else entry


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


def _proxy(entry: str) -> Proxy | None:
    """Read the variables that gRPC reads. Like it, pass over a proxy that is not plain HTTP."""
    lists = [os.environ.get(name, "") for name in constants.NO_PROXY_VARIABLES.split(",")]
    if is_exempt_from_proxy(entry, ",".join([constants.NEVER_PROXIED, *lists])):
        return None
    for variable in constants.PROXY_VARIABLES.split(","):
        if variable in os.environ:
            try:
                url = urllib.parse.urlsplit(os.environ[variable])
                usable = url.scheme == "http" and url.hostname and url.port != 0
                return Proxy(url, variable) if usable else None
            except ValueError as error:
                raise InvalidArgumentError(f"{variable} is not a URL: {error}") from None
    return None


def _network(text: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network | None:
    try:
        return ipaddress.ip_network(text, strict=False)
    except ValueError:
        return None
