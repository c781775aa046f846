"""A request as a value."""

from cans_client._jobs.arrays import Array, Bytes, as_ndarray, check_dense, wrap
from cans_client._jobs.deadline import Deadline
from cans_client._jobs.job import AnyOptions, Job, Options
