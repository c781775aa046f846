"""Runs served circuits on the trainer's own device. Nothing here waits for that device.

A large matrix is read once to be converted, twice by each circuit, and once to be stored. Its scale
is never applied to it until then, but to its small Gram matrices.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from cans_client._types import Circuit, Operation, Schedule
from cans_client.torch._device import precision, symmetric
from cans_client.torch._device.symmetric import Strips

# A matrix's norm is kept under the first, so that twice that fits f16. The trace of a Gram matrix
# is brought to the second, which keeps its diagonal among the normal numbers.
_MAX_NORM, _TRACE = 1 << 13, 1 << 10


def run_schedule(
    stack: Tensor, schedule: Schedule, min_norm: float = 0, out: Tensor | None = None
) -> Tensor:
    """Do what the engine's budget mode does to each matrix of a [count, rows, columns] stack."""
    dtype = precision.dtype_of(schedule, stack.device)
    wide = torch.promote_types(torch.promote_types(dtype, torch.float32), stack.dtype)
    largest = torch.linalg.vector_norm(stack, math.inf, (1, 2), True).to(wide)
    if (excess := math.sqrt(stack.shape[1] * stack.shape[2]) / _MAX_NORM) > 1:
        largest = (largest * excess).clamp(max=torch.finfo(wide).max)
    x = _tall(torch.div(stack, _or_one(largest), out=torch.empty_like(stack, dtype=dtype)))
    with precision.whole_sums():
        gram = symmetric.unrounded_product(x.mT, x)
        trace = symmetric.trace(gram)
        square: Sequence[Tensor] | None
        square, factor = _square_and_bound(gram, _or_one(trace), x)
        for number, circuit in enumerate(schedule.circuits):
            if number > 0:
                gram, square = symmetric.unrounded_product(x.mT, x), None
            x = _Run(x, gram, factor, square).apply(circuit)
    scale = factor.sqrt()
    if min_norm > 0:
        scale = scale * (largest / min_norm * trace.sqrt()).clamp(max=1)
    out = torch.empty_like(stack) if out is None else out
    torch.mul(x, scale, out=_tall(out))
    return out


def run_as_given(stack: Tensor, steps: Iterable[Sequence[float]]) -> Tensor:
    """Run quintics on a stack that is already normalized, in its own type, as PyTorch does."""
    x = _tall(stack)
    for linear, third, fifth in steps:
        gram = x.mT @ x
        x = _times(x, torch.baddbmm(gram, gram, gram, beta=third, alpha=fifth), 1, linear)
    return x if stack.shape[1] >= stack.shape[2] else x.mT


def _square_and_bound(gram: Strips, trace: Tensor, x: Tensor) -> tuple[Strips, Tensor]:
    """Return B₀², and the factor that makes B₀ of the Gram matrix, with no eigenvalue above 1.

    The bound is the engine's: from the spread of the square's eigenvalues around their mean.
    """
    n, unit = x.shape[2], _TRACE / trace
    rounded = _rounded(gram, unit, x)
    square = symmetric.unrounded_product(rounded, rounded)
    mean = symmetric.trace(square) / n
    for diagonal in symmetric.diagonals(square):
        diagonal.sub_(mean[:, 0])
    bound = _or_one(mean + symmetric.frobenius_norm(square) * math.sqrt((n - 1) / n))
    for strip, diagonal in zip(square, symmetric.diagonals(square), strict=True):
        diagonal.add_(mean[:, 0])
        strip.div_(bound)
    return square, unit * bound.rsqrt()


class _Run:
    """One circuit on one stack. B[i] is a stored matrix times a number, which saves a pass."""

    def __init__(self, x: Tensor, gram: Strips, factor: Tensor, square: Strips | None) -> None:
        self._x, self._gram, self._factor, self._square = x, gram, factor, square
        self._b: dict[int, tuple[Tensor, float]] = {}

    def apply(self, circuit: Circuit) -> Tensor:
        count = len(circuit.operations)
        for i, op in enumerate(circuit.operations, 1):
            if op.kind != "product":
                self._b[i] = self._without_a_product(op), 1
            elif i in (1, count):  # In Polar Switch their terms cancel.
                self._b[i] = self._rounding_only_the_sum(op)
            else:
                self._b[i] = self._fused(op), 1
        last, scale = self._get(count)
        return _times(self._x, last, circuit.weight * scale, circuit.linear)

    def _get(self, i: int) -> tuple[Tensor, float]:
        if i not in self._b:
            self._b[0] = _rounded(self._gram, self._factor, self._x), 1
        return self._b[i]

    def _rounding_only_the_sum(self, op: Operation) -> tuple[Tensor, float]:
        if self._square is not None and op.left == op.right == 0:
            product, a, self._square = self._square, op.a, None
        else:
            (left, s), (right, t) = self._get(op.left), self._get(op.right)
            product, a = symmetric.unrounded_product(left, right), op.a * s * t
        for diagonal in symmetric.diagonals(product) if op.c else ():
            diagonal.add_(op.c / a)
        if op.addend == 0:
            addend, b = self._gram, self._factor * (op.b / a)
        else:
            stored, scale = self._get(op.addend)
            addend, b = symmetric.cut(stored), torch.full_like(self._factor, op.b * scale / a)
        like = _square_like(self._x)
        return symmetric.assemble(
            like, lambda i, o: torch.addcmul(product[i], addend[i], b, out=o)
        ), a

    def _fused(self, op: Operation) -> Tensor:
        (left, s), (right, t), (addend, u) = map(self._get, (op.left, op.right, op.addend))
        return _shifted(symmetric.fused_product(addend, left, right, op.b * u, op.a * s * t), op.c)

    def _without_a_product(self, op: Operation) -> Tensor:
        (value, scale), (addend, u) = self._get(op.left), self._get(op.addend)
        value = value * scale
        if op.kind == "inverse":
            value = torch.linalg.inv_ex(_shifted(value, op.shift)).inverse
        return _shifted(value.mul_(op.a).add_(addend, alpha=op.b * u), op.c)


def _rounded(gram: Strips, factor: Tensor, x: Tensor) -> Tensor:
    return symmetric.assemble(_square_like(x), lambda i, out: torch.mul(gram[i], factor, out=out))


def _square_like(x: Tensor) -> Tensor:
    """Return a view with the shape and type of its Gram matrices."""
    return x[:, :1, :1].expand(-1, x.shape[2], x.shape[2])


def _shifted(stack: Tensor, c: float) -> Tensor:
    if c != 0:
        stack.diagonal(0, 1, 2).add_(c)
    return stack


def _times(x: Tensor, q: Tensor, alpha: float, beta: float) -> Tensor:
    """Return alpha·x·q + beta·x, laid out as x is, so that nothing has to be transposed."""
    if x.is_contiguous():
        return torch.baddbmm(x, x, q, beta=beta, alpha=alpha)
    return torch.baddbmm(x.mT, q.mT, x.mT, beta=beta, alpha=alpha).mT


def _or_one(divisor: Tensor) -> Tensor:
    return torch.where(divisor == 0, 1, divisor)


def _tall(stack: Tensor) -> Tensor:
    return stack if stack.shape[1] >= stack.shape[2] else stack.mT
