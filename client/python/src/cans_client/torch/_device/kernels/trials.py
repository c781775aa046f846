"""Runs every variant of a kernel on a small case, and compares it with PyTorch on the CPU.

The entries are small whole numbers, so every sum is exact in f32, in any order. A result must
therefore be right to the last bit. One that was summed in 16 bits, or rounded twice, is not.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from cans_client.torch._device import precision
from cans_client.torch._device.kernels import operators

_STACK = 2, 2 * operators.BLEND_ROWS + 3, operators.BLEND_COLUMNS + 7  # With whole and cut tiles.


def products(device: torch.device, dtype: torch.dtype) -> None:
    """Raise unless both products are right for operands of that type."""
    side = 2 * operators.TILE + 24  # It has whole tiles and cut ones, on and off the diagonal.
    draw = _whole_numbers()
    for by_rows in (True, False):  # Each has its own data: the last result may still be in memory.
        x = draw(31, 2, 3 * side, side)
        laid_out = x.to(device, dtype) if by_rows else x.mT.contiguous().to(device, dtype).mT
        _compare("XᵀX", operators.gram(laid_out), (x.mT @ x).float())

    left, addend = (half + half.mT for half in draw(7, 2, 2, side, side))
    identity = torch.eye(side, dtype=left.dtype, device="cpu")
    right, scale = left + 3 * identity, left.new_tensor([0.5, -3]).view(2, 1, 1)
    factors = left.to(device, dtype), right.to(device, dtype)
    for d, stored, by in (
        (addend, addend.to(device, dtype), None),
        (4099 * addend * scale, (4099 * addend).to(device, torch.float32), scale),
    ):
        given = None if by is None else by.to(device, torch.float32)
        found = operators.symmetric_product(*factors, stored, given, -0.75, 0.125, 2.5)
        expected = -0.75 * left @ right + 0.125 * d + 2.5 * identity
        _compare("a·A·B + b·D + c·I", found, expected.to(dtype))


def blends(device: torch.device, target: torch.dtype, source: torch.dtype, at_random: bool) -> None:
    """Raise unless a blend is right for those types."""
    draw = _whole_numbers()
    old, terms = draw(255, 2, *_STACK).float()
    keep, take = old.new_tensor([[1, 0.9375], [0, -0.375]])
    expected = keep.view(2, 1, 1) * old + take.view(2, 1, 1) * terms
    terms[0] = torch.nan
    hashes = _round(expected, target, draw) if at_random else []
    found, sources = old.to(device, target), terms.to(device, source)
    keep, take, *hashes = (each.to(device) for each in (keep, take, *hashes))
    operators.blend(found.unbind(), sources.unbind(), keep, take, hashes)
    _compare("keep·T + take·S", found, expected.to(target))


def adamws(device: torch.device, *dtypes: torch.dtype) -> None:
    """Raise unless AdamW's step is right for those types of its four operands."""
    draw = _whole_numbers()
    w, m = draw(255, 2, *_STACK).float()
    g = draw(3, *_STACK).float().exp2()  # With v = g², the divisor is a power of two.
    old, factors = [w, g, m, g * g], w.new_tensor([[1, 1, 0], [0.9375, -0.375, 2]])
    m = m.lerp(g, 0.25)
    expected = {0: 0.9375 * w - 0.375 * m / (2 * g), 2: m, 3: g * g}
    narrow = [i for i in expected if dtypes[i] != torch.float32]
    hashes = [each.to(device) for i in narrow for each in _round(expected[i], dtypes[i], draw)]
    found = [each.to(device, dtype, copy=True) for each, dtype in zip(old, dtypes, strict=True)]
    operators.adamw(*(each.unbind() for each in found), factors.to(device), [0.75, 0.5, 0], hashes)
    for i, values in expected.items():
        values[0] = old[i][0]  # That one is skipped.
        _compare("AdamW's step", found[i], values.to(dtypes[i]))


def _round(values: Tensor, dtype: torch.dtype, draw: Callable[..., Tensor]) -> list[Tensor]:
    """Round them in place, by new hashes, and return those."""
    count, rows, cols = values.shape
    hashes = [draw(1 << 30, *shape).int() for shape in ((count, rows, 1), (count, 1, cols))]
    rooms = values.new_empty((1 + (dtype == torch.float16), *values.shape), dtype=torch.int32)
    precision.round_at_random(values, hashes, *rooms)
    return hashes


def _whole_numbers() -> Callable[..., Tensor]:
    """Return what draws f64 ones, given their limit and shape. It has its own seed."""
    generator = torch.Generator("cpu").manual_seed(0)
    return lambda most, *shape: torch.randint(
        -most, most + 1, shape, generator=generator, dtype=torch.float64, device="cpu"
    )


def _compare(what: str, found: Tensor, expected: Tensor) -> None:
    if wrong := int((found.cpu() != expected).sum()):
        raise ArithmeticError(f"{what} differs from PyTorch's in {wrong} entries")
