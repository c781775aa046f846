"""The iteration on the trainer's own device."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from cans_client._types import Schedule

_DTYPES = {"bf16": torch.bfloat16, "f32": torch.float32, "f64": torch.float64}


def precision_for(device: torch.device) -> str:
    """Return the precision to ask the schedule for. Most CPUs only emulate bf16, slowly."""
    return "f32" if device.type == "cpu" else "auto"


def run_schedule(matrix: Tensor, schedule: Schedule) -> Tensor:
    """Do what the server's budget mode does, with one more product to find the scale."""
    dtype = _DTYPES[schedule.precision]
    wide = torch.promote_types(dtype, torch.float32)
    x = _as_wide_stack(matrix).to(wide)
    x = x / _or_one(x.abs().amax((1, 2), keepdim=True))  # So that the norm cannot overflow.
    x = (x / _or_one(torch.linalg.matrix_norm(x, keepdim=True))).to(dtype)
    gram = x @ x.mT
    scale = _or_one(_top_eigenvalue_bound((gram @ gram).to(wide))) ** 0.25
    x, gram = (x / scale).to(dtype), (gram / scale**2).to(dtype)
    return _restore(_iterate(x, gram, schedule.coefficients), matrix)


def run_coefficients(matrix: Tensor, steps: Sequence[Sequence[float]]) -> Tensor:
    """Apply the steps to a matrix that is already normalized, in its own type."""
    x = _as_wide_stack(matrix)
    return _restore(_iterate(x, x @ x.mT, steps), matrix)


def _iterate(x: Tensor, gram: Tensor, steps: Sequence[Sequence[float]]) -> Tensor:
    for number, (linear, *higher) in enumerate(steps):
        if number > 0:
            gram = x @ x.mT
        # Horner's rule, with each sum inside a product, where it is not rounded.
        power, weight = gram, higher[-1]
        for coefficient in reversed(higher[:-1]):
            power, weight = torch.baddbmm(gram, gram, power, beta=coefficient, alpha=weight), 1
        x = torch.baddbmm(x, power, x, beta=linear, alpha=weight)
    return x


def _top_eigenvalue_bound(symmetric: Tensor) -> Tensor:
    n = symmetric.shape[-1]
    centred = symmetric.clone()
    diagonal = centred.diagonal(dim1=1, dim2=2)
    mean = diagonal.mean(1, keepdim=True)
    diagonal -= mean
    spread: Tensor = torch.linalg.matrix_norm(centred, keepdim=True)
    return mean.unsqueeze(2) + spread * float(((n - 1) / n) ** 0.5)


def _or_one(divisor: Tensor) -> Tensor:
    return torch.where(divisor == 0, 1, divisor)


def _as_wide_stack(matrix: Tensor) -> Tensor:
    stack = matrix.reshape(-1, *matrix.shape[-2:])
    return stack.mT if stack.shape[1] > stack.shape[2] else stack


def _restore(x: Tensor, matrix: Tensor) -> Tensor:
    tall = matrix.shape[-2] > matrix.shape[-1]
    return (x.mT if tall else x).reshape(matrix.shape).to(matrix.dtype)
