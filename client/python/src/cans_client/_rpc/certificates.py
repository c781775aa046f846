"""Turns a client's PEM files into what `ssl` checks a server with."""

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


def context(authorities: Pem | None, chain: Pem | None, key: Pem | None) -> ssl.SSLContext:
    """Return one that checks the server's chain and name, by the system's authorities or these."""
    reading = authorities.name if authorities else ""
    try:
        with _process.no_fork(), contextlib.ExitStack() as files:

            def path_of(pem: Pem) -> str:
                return files.enter_context(_process.as_a_file(pem.text))

            made = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            made.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # Any link may be the trusted one.
            made.set_alpn_protocols(["h2"])
            if authorities:
                made.load_verify_locations(path_of(authorities))
            else:
                made.load_default_certs()
            if chain and key:
                reading = f"{chain.name} with {key.name}"
                made.load_cert_chain(path_of(chain), path_of(key), password="")
    except (OSError, ValueError) as error:
        raise InvalidArgumentError(f"{reading}: it is not usable PEM: {error}") from None
    return made
