"""A client's TLS settings and token, from its arguments or else the environment."""

from __future__ import annotations

import os
import re
from pathlib import Path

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
