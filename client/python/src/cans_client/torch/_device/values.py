"""Tells the tensors that hold values from those that only have a shape."""

from __future__ import annotations

from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor


def has_values(tensor: Tensor) -> bool:
    """Return False for the meta and fake tensors that memory estimators step."""
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))
