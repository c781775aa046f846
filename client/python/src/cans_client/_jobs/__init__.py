"""A request as a value, and the one interface behind which it is carried out."""

from cans_client._jobs.arrays import Array, Bytes, as_ndarray, check_dense, wrap
from cans_client._jobs.backend import Backend, Call, Deferred, Service, run
from cans_client._jobs.deadline import Deadline
from cans_client._jobs.job import Job, Options, alike

__all__ = [
    "Array",
    "Backend",
    "Bytes",
    "Call",
    "Deadline",
    "Deferred",
    "Job",
    "Options",
    "Service",
    "alike",
    "as_ndarray",
    "check_dense",
    "run",
    "wrap",
]
