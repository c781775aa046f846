"""Tells whether a tensor holds values, and whether they lie plainly in its memory."""

from __future__ import annotations

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor


def has_values(tensor: Tensor) -> bool:
    """Return False for the meta and fake tensors that memory estimators step."""
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


def is_dense(tensor: Tensor, dtype: torch.dtype) -> bool:
    """A subclass, such as a quantized weight, may keep its values in any form."""
    plain = type(tensor) in (Tensor, torch.nn.Parameter) or not has_values(tensor)
    return plain and tensor.dtype == dtype and tensor.is_contiguous() and not tensor.is_neg()
