"""The values that the client takes and returns. The proto file describes each field."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Generic, TypeVar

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


@dataclass(frozen=True)
class Result(Generic[ArrayT]):
    """An array of the input's kind, type, shape and device, with its report."""

    value: ArrayT
    report: Report


@dataclass(frozen=True)
class Schedule:
    """Odd polynomials, lowest degree first, that map `interval` to within `delta` of 1."""

    coefficients: tuple[tuple[float, ...], ...]
    interval: tuple[float, float]
    delta: float
    slope_at_zero: float
    matmuls: int
    precision: str


@dataclass(frozen=True)
class ServerInfo:
    """What a server says of itself."""

    version: str
    backend: str
    devices: tuple[str, ...]
    limits: dict[str, float]
