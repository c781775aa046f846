"""The client of CANS, a service that orthogonalizes matrices. Optimizers: `cans_client.torch`."""

from cans_client import _released
from cans_client._client import Client
from cans_client._errors import (
    AuthenticationError,
    CansError,
    DeadlineExceededError,
    InvalidArgumentError,
    NotConvergedError,
    ResourceExhaustedError,
    UnavailableError,
)
from cans_client._polar import nearest_rotation, polar
from cans_client._types import Circuit, Operation, Report, Result, Schedule, ServerInfo, Tls
from cans_client._version import __version__ as __version__

__all__ = [
    "AuthenticationError",
    "CansError",
    "Circuit",
    "Client",
    "DeadlineExceededError",
    "InvalidArgumentError",
    "NotConvergedError",
    "Operation",
    "Report",
    "ResourceExhaustedError",
    "Result",
    "Schedule",
    "ServerInfo",
    "Tls",
    "UnavailableError",
    "nearest_rotation",
    "polar",
]

_released.publish(globals())
