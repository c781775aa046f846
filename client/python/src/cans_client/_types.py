"""The values that the client takes and returns. The proto file describes each field."""

import os
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

ArrayT = TypeVar("ArrayT")


@dataclass(frozen=True)
class Tls:
    """PEM files for TLS. Without `ca_file` the system's authorities are trusted."""

    ca_file: str | os.PathLike[str] | None = None
    cert_file: str | os.PathLike[str] | None = None
    key_file: str | os.PathLike[str] | None = None
    server_name: str | None = None


@dataclass(frozen=True)
class Report:
    """How a result was computed. For several matrices, each figure is the worst of them."""

    steps: int
    matmuls: int
    scale: float
    interval: tuple[float, float]
    delta: float | None
    tolerance: float | None
    residual: float | None
    converged: bool
    unconverged_matrices: int
    zero_matrices: int
    precision: str
    backend: str
    batch_size: int
    queue_seconds: float
    compute_seconds: float
    method: str = "polynomial"
    integer_matrices: int = 0


@dataclass(frozen=True)
class Result(Generic[ArrayT]):
    """An array of the input's kind, type, shape and device, with its report."""

    value: ArrayT
    report: Report


@dataclass(frozen=True)
class Operation:
    """Appends a·value + b·B[addend] + c·I to its circuit's list B.

    The value is B[left]·B[right] for kind "product", the inverse of B[left] + shift·I for
    "inverse", and B[left] for "copy".
    """

    kind: str
    left: int
    right: int
    shift: float
    a: float
    b: float
    addend: int
    c: float


@dataclass(frozen=True)
class Circuit:
    """A program on B = [XᵀX]. After its operations, X becomes weight·X·B[-1] + linear·X."""

    operations: tuple[Operation, ...]
    weight: float
    linear: float


@dataclass(frozen=True)
class Schedule:
    """Circuits that map singular values in `interval` to within `delta` of 1.

    If they are odd polynomials, `coefficients` has them too, lowest degree first. Else it is empty.
    """

    coefficients: tuple[tuple[float, ...], ...]
    interval: tuple[float, float]
    delta: float
    slope_at_zero: float
    matmuls: int
    precision: str
    circuits: tuple[Circuit, ...] = ()
    method: str = "polynomial"


@dataclass(frozen=True)
class ServerInfo:
    """What a server says of itself."""

    version: str
    backend: str
    devices: tuple[str, ...]
    limits: dict[str, float]
    warnings: tuple[str, ...] = ()  # For the operator, such as why a GPU is not used.
    load: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Settings:
    """A client's: enough to connect again, in another process too. See `Client`."""

    target: str | None  # None: the engine in this process.
    tls: Tls | None
    token: str | None = field(repr=False)
    retry_for: float
    streams: int | None
    token_file: str | None = None  # Where the token came from, and where its successor will be.
    insecure: bool = False
    name: str | None = None
