"""Turns a client's PEM files into what `ssl` checks a server with."""

from __future__ import annotations

import contextlib
import ssl
from dataclasses import dataclass, field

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
    """Return one that checks the server's chain and name."""
    reading = pems.authorities.name if pems.authorities else ""
    try:
        with _process.no_fork(), contextlib.ExitStack() as files:

            def path_of(pem: Pem) -> str:
                return files.enter_context(_process.as_a_file(pem.text))

            made = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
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
