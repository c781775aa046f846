"""A client's name, token and TLS settings: from arguments or the environment, and then files."""

import contextlib
import dataclasses
import os
import re
import ssl
import threading
from dataclasses import dataclass, field
from pathlib import Path

from cans_client import _process
from cans_client._errors import InvalidArgumentError
from cans_client._proto import constants
from cans_client._rpc import certificates, target
from cans_client._types import Settings, Tls

_VARIABLES = [f"CANS_TLS_{name}" for name in ("CA", "CERT", "KEY", "SERVER_NAME")]
_YES, _NO = ("1", "true", "yes", "on"), ("", "0", "false", "no", "off")
_MAX_FILE_SIZE = 1 << 20


@dataclass(frozen=True)
class Secrets:
    """What the files held at one moment."""

    token: str | None = field(repr=False)
    pems: tuple[certificates.Pem | None, ...]
    context: ssl.SSLContext | None = field(compare=False)


class Credentials:
    """Reads the files at the first call, and again only when a server has refused what they held.

    So a file may change before the servers have learned of its new contents. Thread-safe.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.known: Secrets | None = None  # Those in use.
        self._first_reading = _process.PerProcess(threading.Lock)
        self._paths: dict[str | os.PathLike[str], Path] = {}  # As they were before any chdir.
        self._piped: dict[Path, str] = {}  # A pipe can be read only once.

    def current(self) -> Secrets:
        """Return those in use. The first call may wait for a pipe."""
        if self.known is None:
            with self._first_reading.get():
                if self.known is None:
                    token, path = self._settings.token, self._settings.token_file
                    token = _first_token(path) if token is None and path else token
                    check_exposure(self._settings, token)
                    self.known = self._read(token)
        return self.known

    def are_newer_than(self, refused: Secrets, for_its_token: bool) -> bool:
        """Read the files again. One that is missing or half written changes nothing."""
        with contextlib.suppress(InvalidArgumentError):
            token, path = self.current().token, self._settings.token_file
            if for_its_token and path and os.path.isfile(path):
                token = _first_token(path)
            fresh = self._read(token)
            if fresh != self.known:
                self.known = fresh
        return self.known != refused

    def _read(self, token: str | None) -> Secrets:
        if (given := self._settings.tls) is None:
            return Secrets(token, (), None)
        if (given.cert_file is None) != (given.key_file is None):
            raise InvalidArgumentError("mutual TLS needs both a certificate and its key")
        authorities = given.ca_file or os.environ.get("GRPC_DEFAULT_SSL_ROOTS_FILE_PATH")
        pems = tuple(map(self._pem, (authorities, given.cert_file, given.key_file)))
        if self.known is not None and pems == self.known.pems:
            return Secrets(token, pems, self.known.context)
        return Secrets(token, pems, certificates.context(*pems))

    def _pem(self, name: str | os.PathLike[str] | None) -> certificates.Pem | None:
        if not name:
            return None
        path = self._paths.setdefault(name, Path(name).absolute())
        text = self._piped[path] if path in self._piped else read_file(path)
        if not path.is_file():
            self._piped[path] = text
        return certificates.Pem(os.fspath(name), text)


def tls(given: Tls | bool | None) -> Tls | None:
    """Return the settings, or None for no TLS."""
    if isinstance(given, bool):
        return Tls() if given else None
    if given is not None:
        return given
    values = [os.environ.get(name) or None for name in _VARIABLES]
    if any(values) or os.environ.get("CANS_TLS", "").lower() not in _NO:
        return Tls(*values)
    for name in ("CANS_TLS", *_VARIABLES):
        if os.environ.get(name) == "":  # An unset variable must not turn TLS off.
            raise InvalidArgumentError(f"{name} is empty; give a value, or leave it out")
    return None


def token(given: str | None) -> tuple[str | None, str | None]:
    """Return the token, and the file that it came from, if any."""
    if given is None and (path := os.environ.get("CANS_TOKEN_FILE")):
        return _first_token(path), os.path.abspath(path)
    return given and _printable(given.strip()), None


def insecure(given: bool | None) -> bool:
    """Return whether a token may be seen by the network."""
    value = str(os.environ.get("CANS_INSECURE", "") if given is None else given)
    if value.lower() not in _YES + _NO:
        name = "CANS_INSECURE" if given is None else "insecure"
        raise InvalidArgumentError(f"{name} is {value!r}, which is neither true nor false")
    return value.lower() in _YES


def name(given: str | None) -> bytes:
    """Return what the servers' logs are to call this process's client."""
    text = given or os.environ.get("CANS_NAME") or f"{os.uname().nodename}[{os.getpid()}]"
    if (size := len(os.fsencode(text))) > (most := constants.MAX_CLIENT_NAME_BYTES):
        raise InvalidArgumentError(f"the client's name has {size} bytes, and may have {most}")
    return os.fsencode(text)


def check_exposure(settings: Settings, token: str | None) -> None:
    """Refuse to send a token beyond loopback without TLS, unless that is allowed."""
    exposed = token and settings.tls is None and not settings.insecure
    if exposed and settings.target and not target.is_local(settings.target):
        raise InvalidArgumentError(
            f"the token would go to {settings.target} without TLS, where the network can read it; "
            "use TLS, or allow that with insecure=True or CANS_INSECURE=1"
        )


def of_this_process(stored: Settings) -> Settings:
    """Give a pickle's settings this process's token file, which the first call reads."""
    if stored.target is None:
        return stored
    if path := os.environ.get("CANS_TOKEN_FILE"):
        stored = dataclasses.replace(stored, token=None, token_file=os.path.abspath(path))
    return dataclasses.replace(stored, insecure=stored.insecure or insecure(None))


def read_file(path: str | os.PathLike[str]) -> str:
    """Read a key or token file, with or without a byte-order mark, and with any line ends."""
    try:
        with open(path, encoding="utf-8", errors="replace") as file:
            text = file.read(_MAX_FILE_SIZE)
    except OSError as error:
        raise InvalidArgumentError(f"cannot read {path}: {error}") from None
    if len(text) == _MAX_FILE_SIZE:
        raise InvalidArgumentError(f"{path} is over 1 MiB, too large for a key or token file")
    if "\0" in text:
        raise InvalidArgumentError(
            f"{path}: it is not UTF-8 text, and may be UTF-16; save it as UTF-8"
        )
    return text.lstrip("\ufeff")


def _first_token(path: str) -> str:
    """A # at the start of a line or after a space begins a comment."""
    lines = (re.sub(r"(^|\s)#.*", "", line).strip() for line in read_file(path).split("\n"))
    if (first := next(filter(None, lines), None)) is None:
        raise InvalidArgumentError(f"{path}: it holds no token")
    return _printable(first)


def _printable(token: str) -> str:
    if not all("!" <= character <= "~" for character in token):
        raise InvalidArgumentError("a token must be printable ASCII without spaces")
    return token
