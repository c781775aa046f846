"""A timeout that several calls share."""

import math
import time

from cans_client._errors import InvalidArgumentError

# Three years. Locks, sockets, gRPC and PyTorch each overflow somewhere past it.
_FOREVER_SECONDS = 1e8 - 1


class Deadline:
    """Starts counting when it is made."""

    def __init__(self, timeout: float | None) -> None:
        if timeout is None or timeout > _FOREVER_SECONDS:
            timeout = math.inf
        if math.isnan(timeout):
            raise InvalidArgumentError("the timeout is NaN")
        self.timeout = timeout
        self.at = time.monotonic() + timeout

    def remaining(self) -> float | None:
        """Return the seconds left, or None if there is no limit."""
        return None if self.at == math.inf else max(0.0, self.at - time.monotonic())
