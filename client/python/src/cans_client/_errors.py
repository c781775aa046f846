"""The client's exceptions."""

from typing import Any

from cans_client._types import Result


class CansError(Exception):
    """The base of every error here."""

    reason = ""  # From a server, for programs to act on.


class InvalidArgumentError(CansError, ValueError):
    """The request is wrong, for instance because it holds NaN. Sending it again will not help."""


class UnavailableError(CansError, ConnectionError):
    """No server could be reached, or started, within the retry period."""


class DeadlineExceededError(CansError, TimeoutError):
    """The call's timeout passed."""


class ResourceExhaustedError(CansError):
    """The job is too large for the server, or the server stayed full for the retry period."""


class AuthenticationError(CansError):
    """The token is missing or wrong."""


class NotConvergedError(CansError):
    """A result missed its tolerance."""

    def __init__(self, message: str, result: Result[Any] | None = None) -> None:
        """Keep the finite `result`, for callers who can use it anyway."""
        super().__init__(message)
        self.result = result


class BadResultError(CansError):
    """A device's result broke its promise. Polynomials may keep it."""


_BY_GRPC_CODE: dict[int, type[CansError]] = {
    1: UnavailableError,  # We cancel nothing that is still wanted, so the server did.
    3: InvalidArgumentError,
    4: DeadlineExceededError,
    8: ResourceExhaustedError,
    14: UnavailableError,
    16: AuthenticationError,
}


def named(name: str, error: CansError) -> CansError:
    """Return the error with the name before its message, if there is one."""
    return type(error)(f"{name}: {error}") if name else error


def from_code(code: int, message: str, reason: str = "") -> CansError:
    error = _BY_GRPC_CODE.get(code, CansError)(message)
    error.reason = reason
    return error
