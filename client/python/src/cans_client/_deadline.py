"""A timeout that several calls share."""

from __future__ import annotations

import math
import time

from cans_client._errors import InvalidArgumentError


class Deadline:
    """Starts counting when it is made."""

    def __init__(self, timeout: float | None) -> None:
        """None is no limit."""
        if timeout is not None and math.isnan(timeout):
            raise InvalidArgumentError("the timeout is NaN")
        self.at = time.monotonic() + (math.inf if timeout is None else timeout)

    def remaining(self) -> float | None:
        """Return the seconds left, or None if there is no limit."""
        return None if self.at == math.inf else max(0.0, self.at - time.monotonic())
