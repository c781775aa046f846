"""A client's TLS settings and token, from its arguments or else the environment."""

from __future__ import annotations

import os
import re
import ssl
from pathlib import Path

from cans_client import _process
from cans_client._errors import InvalidArgumentError
from cans_client._types import Tls

_VARIABLES = [f"CANS_TLS_{name}" for name in ("CA", "CERT", "KEY", "SERVER_NAME")]


def tls(given: Tls | bool | None) -> Tls | None:
    """Return the settings, or None for no TLS."""
    if isinstance(given, bool):
        return Tls() if given else None
    if given is not None:
        return given
    values = [os.environ.get(name) or None for name in _VARIABLES]
    if any(values) or os.environ.get("CANS_TLS", "").lower() not in ("", "0", "false", "no", "off"):
        return Tls(*values)
    for name in ("CANS_TLS", *_VARIABLES):
        if os.environ.get(name) == "":  # An unset variable must not turn TLS off.
            raise InvalidArgumentError(f"{name} is empty; give a value, or leave it out")
    return None


def context(settings: Tls) -> ssl.SSLContext:
    """Read the files. The server's certificate and its name are always checked."""
    if (settings.cert_file is None) != (settings.key_file is None):
        raise InvalidArgumentError("mutual TLS needs both a certificate and its key")
    authorities = settings.ca_file or os.environ.get("GRPC_DEFAULT_SSL_ROOTS_FILE_PATH")
    reading = authorities
    try:
        with _process.no_fork():
            made = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            made.set_alpn_protocols(["h2"])
            if authorities:
                made.load_verify_locations(cadata=re.sub(r"[^\0-~]", "", read_file(authorities)))
            else:
                made.load_default_certs()
            if settings.cert_file is not None and settings.key_file is not None:
                reading = f"{settings.cert_file} with {settings.key_file}"
                for path in (settings.cert_file, settings.key_file):
                    read_file(path)  # For its errors, which say more than OpenSSL's.
                made.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except InvalidArgumentError:
        raise
    except (ssl.SSLError, ValueError) as error:
        raise InvalidArgumentError(f"{reading}: it is not usable PEM: {error}") from None
    return made


def token(given: str | None) -> str | None:
    """Return the token. In a file, a # at the start of a line or after a space begins a comment."""
    if given is None and (path := os.environ.get("CANS_TOKEN_FILE")):
        lines = (re.sub(r"(^|\s)#.*", "", line).strip() for line in read_file(path).split("\n"))
        given = next(filter(None, lines), None)
        if given is None:
            raise InvalidArgumentError(f"{path}: it holds no token")
    if given is not None and not all("!" <= character <= "~" for character in given.strip()):
        raise InvalidArgumentError("a token must be printable ASCII without spaces")
    return given and given.strip()


def read_file(path: str | os.PathLike[str]) -> str:
    """Read a key or token file, with or without a byte-order mark, and with any line ends."""
    try:
        text = Path(path).read_text(encoding="utf-8", errors="replace")
    except OSError as error:
        raise InvalidArgumentError(f"cannot read {path}: {error}") from None
    if "\0" in text:
        raise InvalidArgumentError(
            f"{path}: it is not UTF-8 text, and may be UTF-16; save it as UTF-8"
        )
    return text.lstrip("\ufeff")
