"""A request as a value, and the one interface behind which it is carried out."""

from cans_client._jobs.arrays import Array, Bytes, as_ndarray, check_dense, wrap
from cans_client._jobs.deadline import Deadline
from cans_client._jobs.job import Job, Options, alike
from cans_client._jobs.service import Service

__all__ = [
    "Array",
    "Bytes",
    "Deadline",
    "Job",
    "Options",
    "Service",
    "alike",
    "as_ndarray",
    "check_dense",
    "wrap",
]
