"""The exact polar factor on a weight's own device, for points near the Stiefel manifold.

A fixed number of steps needs no look at the values. The result is then measured, and the rare
matrix that was too far away, or singular, takes an SVD.
"""

import dataclasses
import math

import torch
from torch import Tensor

from cans_client._proto.constants import ROUNDOFFS_IN_F32, ROUNDOFFS_IN_F64
from cans_client._types import Schedule
from cans_client.torch._device import interpreter

STEPS, DELTA = 3, 0.1  # Of the first schedule, which covers condition numbers to about 30.

_NEWTON_SCHULZ = (15 / 8, -10 / 8, 3 / 8)  # It cubes the error: 0.1, 3e-3, 4e-8, 1e-22.


def attempt(stack: Tensor, schedule: Schedule) -> tuple[Tensor, Tensor]:
    """Return the factors, and for each whether it is within exact mode's default tolerance."""
    if double := stack.dtype == torch.float64:
        schedule = dataclasses.replace(schedule, precision="f64")
    near = interpreter.run_schedule(stack, schedule)
    x = interpreter.run_as_given(near, [_NEWTON_SCHULZ] * (3 if double else 2))
    n, m = sorted(x.shape[1:])
    error = x.mT @ x if x.shape[1] == m else x @ x.mT
    # A product adds its terms in order, and alike ones round alike. A reduction adds them in pairs.
    error.diagonal(0, 1, 2).copy_(x.square().sum(1 if x.shape[1] == m else 2) - 1)
    roundoffs = (ROUNDOFFS_IN_F64 if double else ROUNDOFFS_IN_F32) * (math.sqrt(n) + 4)
    tolerance = (roundoffs + math.sqrt(m) / 4) * torch.finfo(stack.dtype).eps / 2
    return x, torch.linalg.matrix_norm(error) <= tolerance


def _polished(x: Tensor) -> Tensor:
    """Take one Newton-Schulz step, from a Gram matrix whose large part has exact sums."""
    unit = 2.0 ** math.ceil(math.log2(torch.finfo(x.dtype).eps) / 2 + 1)
    high = (x / unit).round() * unit
    error, low = high.mT @ high, x - high
    error.diagonal(0, 1, 2).sub_(1)
    return x - x @ (error + high.mT @ low + low.mT @ x) / 2


def by_svd(stack: Tensor) -> tuple[Tensor, int]:
    """Return the factors, and how many matrices are zero. Those stay zero, and NaN stays NaN."""
    dtype = stack.dtype
    if stack.device.type != "mps":  # It has no f64.
        stack = stack.double()  # Nothing measures this result, so it needs digits to spare.
    largest = stack.abs().amax((1, 2), keepdim=True)
    usable = largest.isfinite() & (largest > 0)
    u, _, vt = torch.linalg.svd(torch.where(usable, stack / largest, 0), full_matrices=False)
    near = _polished(u @ vt) if stack.shape[1] >= stack.shape[2] else _polished((u @ vt).mT).mT
    return torch.where(usable, near, stack).to(dtype), int((largest == 0).sum())
