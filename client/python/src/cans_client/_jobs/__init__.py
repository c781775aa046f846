"""A request as a value."""

from .arrays import Array, Bytes, as_ndarray, check_dense, wrap
from .deadline import Deadline
from .job import AnyOptions, Job, Options
