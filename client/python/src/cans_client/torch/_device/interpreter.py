"""Runs served circuits on the trainer's own device. Nothing here waits for that device.

A large matrix is read once to be converted, twice by each circuit, and once to be stored. Its scale
is never applied to it until then, but to its small Gram matrices.
"""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from cans_client._proto import constants
from cans_client._types import Circuit, Operation, Schedule
from cans_client.torch._device import kernels, precision, products
from cans_client.torch._device.products import Terms, shifted

# A matrix's norm is kept under the first, so that twice that fits f16. The trace of a Gram matrix
# is brought to the second, which keeps its diagonal among the normal numbers.
_MAX_NORM, _TRACE = 1 << 13, 1 << 10
_TINY = 2.0**-60  # Only a zero matrix has a smaller trace or bound. This keeps its factors finite.


def run_schedule(
    stack: Tensor, schedule: Schedule, max_gain: float = 0, out: Tensor | None = None
) -> Tensor:
    """Do what the engine's budget mode does to each matrix of a [count, rows, columns] stack."""
    dtype = precision.dtype_of(schedule)
    by_kernel, (m, n) = kernels.can_multiply(stack, dtype), _tall(stack).shape[1:]
    wide = torch.promote_types(torch.promote_types(dtype, torch.float32), stack.dtype)
    divisor = torch.linalg.vector_norm(stack, math.inf, (1, 2), True, dtype=wide)
    # The floor is lowered for a matrix far below it, whose result shrinks instead: see plan.cc. It
    # is kept over _MAX_NORM, which makes it the least divisor that leaves room for the result.
    linear = max(schedule.interval[0] / constants.LINEAR_BELOW, constants.LEAST_LINEAR)
    whole = schedule.slope_at_zero / max_gain / _MAX_NORM if max_gain else 0
    if floored := whole > torch.finfo(wide).tiny:
        floor = divisor * (math.sqrt(m * n) / linear / _MAX_NORM)
        floor.clamp_(torch.finfo(wide).tiny, whole)
    if (excess := math.sqrt(m * n) / _MAX_NORM) > 1:
        divisor = (divisor * excess).clamp(max=torch.finfo(wide).max)
    divisor = divisor.maximum(floor) if floored else divisor.masked_fill_(divisor == 0, 1)
    x = _divided(stack, divisor, dtype, by_kernel)
    gram = products.gram(x, by_kernel)
    unit = torch.div(_TRACE, gram.diagonal(0, 1, 2).sum(1).view(-1, 1, 1).clamp_(min=_TINY))
    least: Tensor | float = _TINY
    if floored:
        share = floor / divisor  # Adding it costs no launch, and is too little to count.
        least = torch.addcmul(share, share * unit, share, value=_MAX_NORM**2).square_()
    square: Tensor | None
    square, factor = _square_and_bound(gram, unit, least, n, dtype, by_kernel)
    for number, circuit in enumerate(schedule.circuits):
        if number > 0:
            gram, square = products.gram(x, by_kernel), None
        x = _Run(x, gram, factor, square, by_kernel).apply(circuit)
    scale = factor.sqrt()
    out = torch.empty_like(stack) if out is None else out
    torch.mul(x[:, :m, :n], scale.mul_(floor / whole) if floored else scale, out=_tall(out))
    return out


def run_as_given(stack: Tensor, steps: Iterable[Sequence[float]]) -> Tensor:
    """Run quintics on a stack that is already normalized, in its own type, as PyTorch does."""
    x = _tall(stack)
    for linear, third, fifth in steps:
        gram = x.mT @ x
        x = _times(x, torch.baddbmm(gram, gram, gram, beta=third, alpha=fifth), 1, linear)
    return x if stack.shape[1] >= stack.shape[2] else x.mT


def _divided(stack: Tensor, divisor: Tensor, dtype: torch.dtype, by_kernel: bool) -> Tensor:
    """Return the quotients in that type, and tall. For the kernel, zeros round their sides up."""
    count, rows, cols = stack.shape
    multiple = kernels.MULTIPLE if by_kernel else 1
    shape = count, rows + -rows % multiple, cols + -cols % multiple
    x = (stack.new_empty if shape == stack.shape else stack.new_zeros)(shape, dtype=dtype)
    torch.div(stack, divisor, out=x[:, :rows, :cols])
    return x if rows >= cols else x.mT


def _square_and_bound(
    gram: Tensor, unit: Tensor, least: Tensor | float, n: int, dtype: torch.dtype, by_kernel: bool
) -> tuple[Tensor, Tensor]:
    """Return B₀², and the factor that makes B₀ of the Gram matrix, with no eigenvalue above 1.

    The bound is the engine's: from the spread of the square's n eigenvalues around their mean.
    """
    square = products.gram(_rounded(gram, unit, dtype).mT, by_kernel)
    diagonal = square.diagonal(0, 1, 2)[:, :n]
    diagonal.sub_(mean := diagonal.mean(1, keepdim=True))
    spread = torch.linalg.matrix_norm(square, keepdim=True)
    bound = mean[:, None].add(spread, alpha=math.sqrt((n - 1) / n)).clamp_(min=least)
    diagonal.add_(mean)
    return square.div_(bound), unit * bound.rsqrt()


class _Run:
    """One circuit on one stack. B[i] is a stored matrix times a number, which saves a pass."""

    def __init__(
        self, x: Tensor, gram: Tensor, factor: Tensor, square: Tensor | None, by_kernel: bool
    ) -> None:
        self._x, self._gram, self._factor, self._square = x, gram, factor, square
        self._by_kernel = by_kernel
        self._b: dict[int, tuple[Tensor, float]] = {}

    def apply(self, circuit: Circuit) -> Tensor:
        count = len(circuit.operations)
        for i, op in enumerate(circuit.operations, 1):
            if op.kind != "product":
                self._b[i] = self._without_a_product(op), 1
            elif i in (1, count):  # In Polar Switch their terms cancel.
                self._b[i] = self._rounding_only_the_sum(op)
            else:
                self._b[i] = self._quickly(op), 1
            later = circuit.operations[i:]
            needed = {i}.union(*((each.left, each.right, each.addend) for each in later))
            self._b = {j: kept for j, kept in self._b.items() if j in needed}  # It saves memory.
        last, scale = self._get(count)
        return _times(self._x, last, circuit.weight * scale, circuit.linear)

    def _get(self, i: int) -> tuple[Tensor, float]:
        if i not in self._b:
            self._b[0] = _rounded(self._gram, self._factor, self._x.dtype), 1
        return self._b[i]

    def _rounding_only_the_sum(self, op: Operation) -> tuple[Tensor, float]:
        if self._square is not None and op.left == op.right == 0:
            square, self._square = self._square, None
            return products.rounded_sum(square, self._terms(op, op.a), self._x.dtype), op.a
        (left, s), (right, t) = self._get(op.left), self._get(op.right)
        a = op.a * s * t
        return products.product(left, right, self._terms(op, a), self._by_kernel), a

    def _terms(self, op: Operation, a: float) -> Terms:
        """Return its terms over a, with B₀ unrounded."""
        if op.addend == 0:
            return Terms(self._gram, self._factor, op.b / a, op.c / a)
        addend, scale = self._get(op.addend)
        return Terms(addend, None, op.b * scale / a, op.c / a)

    def _quickly(self, op: Operation) -> Tensor:
        (left, s), (right, t), (addend, u) = map(self._get, (op.left, op.right, op.addend))
        terms = Terms(addend, None, op.b * u, op.c)
        return products.quick_product(left, right, op.a * s * t, terms, self._by_kernel)

    def _without_a_product(self, op: Operation) -> Tensor:
        (value, scale), (addend, u) = self._get(op.left), self._get(op.addend)
        value = value * scale
        if op.kind == "inverse":
            value = torch.linalg.inv_ex(shifted(value, op.shift)).inverse
        return shifted(value.mul_(op.a).add_(addend, alpha=op.b * u), op.c)


def _rounded(gram: Tensor, factor: Tensor, dtype: torch.dtype) -> Tensor:
    return torch.mul(gram, factor, out=torch.empty_like(gram, dtype=dtype))


def _times(x: Tensor, q: Tensor, alpha: float, beta: float) -> Tensor:
    """Return alpha·x·q + beta·x, laid out as x is, so that nothing has to be transposed."""
    if x.is_contiguous():
        return torch.baddbmm(x, x, q, beta=beta, alpha=alpha)
    return torch.baddbmm(x.mT, q.mT, x.mT, beta=beta, alpha=alpha).mT


def _tall(stack: Tensor) -> Tensor:
    return stack if stack.shape[1] >= stack.shape[2] else stack.mT
