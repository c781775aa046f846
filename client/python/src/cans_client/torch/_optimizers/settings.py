"""Reads and checks a parameter group's numbers, which may be tensors."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from cans_client.torch._device import has_values


def rate(group: Mapping[str, Any]) -> float | Tensor:
    """Return its `lr`: a tensor of no axes, if reading it would wait for a device."""
    lr = group["lr"]
    if isinstance(lr, Tensor) and not (lr.is_cpu and has_values(lr)):
        return lr.detach().view(())
    return float(lr)


def is_readable(number: float | Tensor) -> bool:
    """Return False for a tensor without values."""
    return not isinstance(number, Tensor) or has_values(number)


def check_not_negative(group: Mapping[str, Any], keys: Sequence[str]) -> None:
    """Raise ValueError unless those settings are finite numbers from 0 up."""
    if isinstance(group["lr"], Tensor) and group["lr"].numel() != 1:
        raise ValueError("a tensor lr must have one element")
    for key in keys:
        if is_readable(group[key]) and not 0 <= group[key] < math.inf:
            raise ValueError(f"{key} must be 0 or more, not {group[key]}")
