"""Which certificates a client accepts: those that gRPC does, where OpenSSL's defaults differ."""

from __future__ import annotations

import contextlib
import ipaddress
import ssl
from dataclasses import dataclass, field
from typing import Any

from cans_client import _process
from cans_client._errors import InvalidArgumentError


@dataclass(frozen=True)
class Pem:
    """A file's name, for errors, and its text."""

    name: str
    text: str = field(repr=False)


@dataclass(frozen=True)
class Pems:
    """A client's three files."""

    authorities: Pem | None  # None: the system's.
    chain: Pem | None
    key: Pem | None


def context(pems: Pems) -> ssl.SSLContext:
    """Return one that checks the server's chain. Its user must then call `check_name`."""
    reading = pems.authorities.name if pems.authorities else ""
    try:
        with _process.no_fork(), contextlib.ExitStack() as files:

            def path_of(pem: Pem) -> str:
                return files.enter_context(_process.as_a_file(pem.text))

            made = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            made.check_hostname = False
            made.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # Any link may be the trusted one.
            made.set_alpn_protocols(["h2"])
            if pems.authorities:
                made.load_verify_locations(path_of(pems.authorities))
            else:
                made.load_default_certs()
            if pems.chain and pems.key:
                reading = f"{pems.chain.name} with {pems.key.name}"
                made.load_cert_chain(path_of(pems.chain), path_of(pems.key), password="")
    except (OSError, ValueError) as error:
        raise InvalidArgumentError(f"{reading}: it is not usable PEM: {error}") from None
    return made


def check_name(certificate: dict[str, Any], host: str) -> None:
    """Raise unless a verified certificate is for that host, which is in ASCII."""
    alternatives = certificate.get("subjectAltName", ())
    if (address := as_address(host)) is not None:
        names = [name for kind, name in alternatives if kind in ("IP Address", "DNS")]
        matches = address in map(as_address, names)
    else:
        subject = [
            name for part in certificate["subject"] for kind, name in part if kind == "commonName"
        ]
        names = [name for kind, name in alternatives if kind == "DNS"] or subject
        matches = any(_covers(name, host) for name in names)
    if not matches:
        listed = ", ".join([name for _, name in alternatives] or names)
        raise ConnectionError(f"its certificate is not for {host}, but for {listed or 'no name'}")


def as_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """Return None if it is a name."""
    try:
        return ipaddress.ip_address(host.strip().partition("%")[0])
    except ValueError:
        return None


def _covers(pattern: str, host: str) -> bool:
    """A * stands for one whole label, the first."""
    if not pattern.isascii():  # Some other letters have ASCII ones for their lower case.
        return False
    pattern, host = (each.lower().removesuffix(".") for each in (pattern, host))
    label, _, domain = host.partition(".")
    return pattern == host or ("" not in (label, domain) and pattern == f"*.{domain}")
