"""Keeps a layer's weight orthogonal, as the polar factor of a free matrix."""

from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from cans_client._errors import InvalidArgumentError
from cans_client.torch._polar.functions import factors

_Layer = TypeVar("_Layer", bound=nn.Module)


def orthogonal(module: _Layer, name: str = "weight") -> _Layer:
    """Make a weight's columns orthonormal from now on, or its rows if it is wide.

    It stands in for `torch.nn.utils.parametrizations.orthogonal`, and returns the module. The
    weight becomes the nearest such matrix, and so does any that is assigned to it. A convolution's
    kernel is one matrix, with a row for each index of its first axis. Any other weight is a stack
    of matrices in its last two axes.
    """
    weight = getattr(module, name, None)
    if not isinstance(weight, Tensor) or weight.ndim < 2:
        raise InvalidArgumentError(f"{type(module).__name__} has no matrix named {name!r}")
    is_kernel = isinstance(module, nn.modules.conv._ConvNd)
    parametrize.register_parametrization(module, name, _Orthogonal(is_kernel))
    return module


class _Orthogonal(nn.Module):
    def __init__(self, is_kernel: bool) -> None:
        super().__init__()
        self.is_kernel = is_kernel

    def forward(self, free: Tensor) -> Tensor:
        """A 16-bit one is widened, so that its derivative exists wherever that of f32 does."""
        a = free.flatten(1) if self.is_kernel else free
        side = "right" if a.shape[-2] >= a.shape[-1] else "left"  # That of the smaller H.
        u = factors(a.to(torch.promote_types(a.dtype, torch.float32)), side, None)[0]
        return u.to(free.dtype).reshape(free.shape)

    def right_inverse(self, weight: Tensor) -> Tensor:
        return self.forward(weight)
