"""Runs served circuits on the trainer's own device. Nothing here waits for that device."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from cans_client._types import Circuit, Schedule

_DTYPES = {"bf16": torch.bfloat16, "f16": torch.float16, "f32": torch.float32, "f64": torch.float64}
# A norm of this much keeps a matrix and its Gram matrix among the normal numbers of f16.
_NORM = 64
_MAX_TERMS = 1 << 14  # A longer sum of alike terms is biased, even in f32.


def run_schedule(stack: Tensor, schedule: Schedule, min_norm: float | Tensor = 0) -> Tensor:
    """Do what the engine's budget mode does to each matrix of a [count, rows, columns] stack."""
    operations = (op for circuit in schedule.circuits for op in circuit.operations)
    # An inverse needs more exact sums than PyTorch's f32 products give.
    inverts = any(op.kind == "inverse" for op in operations)
    dtype = torch.float64 if inverts else _DTYPES[schedule.precision]
    wide = torch.promote_types(dtype, torch.float32)

    x = _tall(stack).to(torch.promote_types(wide, stack.dtype))
    largest = x.abs().amax((1, 2), keepdim=True)
    x = x / _or_one(largest)  # So that the norm cannot overflow.
    norm = torch.linalg.matrix_norm(x, keepdim=True)
    x = (x * (_NORM / _or_one(norm))).to(dtype)
    with _whole_sums():
        gram = _gram(x)
        factor = _bound(gram, dtype) ** -0.5
        x = run_circuits((x * factor).to(dtype), schedule.circuits, gram * factor**2)
    damping = (largest * norm / min_norm).nan_to_num(1).clamp(max=1)
    return _like(x * damping, stack)


def run_as_given(stack: Tensor, circuits: Sequence[Circuit]) -> Tensor:
    """Run circuits on a stack that is already normalized, in its own type."""
    return _like(run_circuits(_tall(stack), circuits), stack)


def run_circuits(x: Tensor, circuits: Sequence[Circuit], gram: Tensor | None = None) -> Tensor:
    """Interpret circuits on a tall stack. Its Gram matrices may be given."""
    identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    for circuit in circuits:
        unrounded = _gram(x) if gram is None else gram
        b = [unrounded.to(x.dtype)]
        gram = None
        for op in circuit.operations:
            at_an_end = len(b) in (1, len(circuit.operations))
            if op.kind == "product" and at_an_end and x.dtype == torch.float16:
                # In Polar Switch these terms cancel, so only their sum may be rounded.
                addend = unrounded if op.addend == 0 else b[op.addend]
                value = _product(b[op.left], b[op.right]).mul_(op.a).add_(addend, alpha=op.b)
            elif op.kind == "product":
                value = torch.baddbmm(b[op.addend], b[op.left], b[op.right], beta=op.b, alpha=op.a)
            else:
                value = b[op.left]
                if op.kind == "inverse":
                    value = torch.linalg.inv_ex(value + op.shift * identity).inverse
                value = op.a * value + op.b * b[op.addend]
            if op.c != 0:
                value.diagonal(dim1=1, dim2=2).add_(op.c)
            b.append(value.to(x.dtype))
        x = torch.baddbmm(x, x, b[-1], beta=circuit.linear, alpha=circuit.weight)
    return x


def _product(a: Tensor, b: Tensor) -> Tensor:
    """Multiply two stacks. A product of f16 is returned in f32."""
    if a.dtype != torch.float16:
        return a @ b
    return torch.bmm(a, b, out_dtype=torch.float32) if a.is_cuda else a.float() @ b.float()


def _gram(x: Tensor) -> Tensor:
    if x.shape[1] <= _MAX_TERMS:
        return _product(x.mT, x)
    parts = torch.stack([_product(run.mT, run) for run in torch.split(x, _MAX_TERMS, dim=1)])
    return parts.sum(0, dtype=torch.promote_types(x.dtype, torch.float32))


def _bound(gram: Tensor, dtype: torch.dtype) -> Tensor:
    """Return a bound on the largest eigenvalue, as the engine does: from the square's spread."""
    n = gram.shape[-1]
    wide = torch.promote_types(dtype, torch.float32)
    unit = _or_one(torch.linalg.matrix_norm(gram, keepdim=True, dtype=wide)) / _NORM
    scaled = (gram / unit).to(dtype)
    centred = (scaled @ scaled).to(wide)
    diagonal = centred.diagonal(dim1=1, dim2=2)
    mean = diagonal.mean(1, keepdim=True)
    diagonal -= mean
    spread: Tensor = torch.linalg.matrix_norm(centred, keepdim=True)
    return _or_one(mean.unsqueeze(2) + spread * float(((n - 1) / n) ** 0.5)).sqrt() * unit


@contextlib.contextmanager
def _whole_sums() -> Iterator[None]:
    """Keep cuBLAS from adding partial sums in f16, which PyTorch allows by default."""
    settings = torch.backends.cuda.matmul
    allowed = settings.allow_fp16_reduced_precision_reduction
    try:
        if allowed:
            settings.allow_fp16_reduced_precision_reduction = False
        yield
    finally:
        if allowed:
            settings.allow_fp16_reduced_precision_reduction = True


def _or_one(divisor: Tensor) -> Tensor:
    return torch.where(divisor == 0, 1, divisor)


def _tall(stack: Tensor) -> Tensor:
    return stack if stack.shape[1] >= stack.shape[2] else stack.mT


def _like(x: Tensor, stack: Tensor) -> Tensor:
    return (x if stack.shape[1] >= stack.shape[2] else x.mT).to(stack.dtype)
