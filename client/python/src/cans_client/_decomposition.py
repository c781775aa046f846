"""Both polar factors, without gradients. The same code serves NumPy arrays and CPU tensors."""

from __future__ import annotations

import cmath
import sys
from typing import Any

import numpy as np

from cans_client import _rotation
from cans_client._client import Client, checked_result, service_of
from cans_client._errors import CansError, InvalidArgumentError
from cans_client._jobs import Deadline, Job, messages, wrap

Matrices = Any  # A stack of them: an ndarray or a tensor, of 32- or 64-bit reals or their pairs.

SIDES = ("right", "left")

_MATRIX = 2
_BAND = 128  # Rows of H that are computed together.
# A narrow product adds its terms one by one, and in f32 the roundings of alike ones would add up.
_LONGEST_NARROW_SUM, _F64_BYTES = 1024, 8
_MOST_ROUNDS = 8
_BACKWARD_ERROR = {32: 1e-5, 64: 1e-12}  # Of U, by the type's bits. H inherits it.
# A retraction is the polar factor, with no last measurement where a bound makes that needless. In
# f64 it needs fewer passes over a matrix than in f32, and is no slower.
_OPTIONS = messages.retract_options({"precision": "f64"})


def check(shape: tuple[int, ...], side: str) -> None:
    """Refuse what has no polar decomposition."""
    if side not in SIDES:
        raise InvalidArgumentError(f"side {side!r} is not 'right' or 'left'")
    if len(shape) < _MATRIX:
        raise InvalidArgumentError(f"a has the shape {list(shape)}, and needs two axes or more")


def check_for_rotation(shape: tuple[int, ...], is_complex: bool) -> None:
    """Refuse what has no nearest rotation."""
    check(shape, "right")
    if shape[-2] != shape[-1]:
        raise InvalidArgumentError(
            f"a has the shape {list(shape)}; a rotation is square, unlike polar's U"
        )
    if is_complex:
        raise InvalidArgumentError("a is complex; a rotation is real, unlike polar's U")


def rotation(a: Matrices, client: Client) -> Matrices:
    """Return the nearest rotations of a NumPy array."""
    u = _real_factor(a, client)
    _rotation.remove_reflections(a, u)
    return u


def decompose(a: Matrices, side: str, client: Client) -> tuple[Matrices, Matrices]:
    """Return U and H, both dense."""
    u = _complex_factor(a, client) if _is_complex(a) else _real_factor(a, client)
    with np.errstate(over="ignore", invalid="ignore"):
        h = _hermitian_factor(a, u, side)
        if not cmath.isfinite(h.sum().item()):
            _mend_overflows(h, a, u, side)
    return u, h


def _adjoint(a: Matrices) -> Matrices:
    """Return the conjugate transposes."""
    return (a.conj() if _is_complex(a) else a).swapaxes(-2, -1)


def _is_complex(a: Matrices) -> bool:
    return bool(a.dtype.kind == "c" if isinstance(a, np.ndarray) else a.is_complex())


def _real_parts(a: Matrices) -> list[Matrices]:
    return [a.real, a.imag] if _is_complex(a) else [a]


def _library(a: Matrices) -> Any:  # noqa: ANN401
    return np if isinstance(a, np.ndarray) else sys.modules["torch"]


def _real_factor(a: Matrices, client: Client) -> Matrices:
    array = wrap(a)
    job = Job("a", _OPTIONS, array, array.blank())
    service_of(client).run([job], Deadline(None))
    result = checked_result(job, allow_zeros=True)
    u = result.value
    if result.report.zero_matrices:
        diagonal = list(range(min(a.shape[-2:])))
        u[..., diagonal, diagonal] += (a == 0).all(-1).all(-1)[..., None]
    return u


def _complex_factor(a: Matrices, client: Client) -> Matrices:
    """X + iY has the factor P + iQ where [[X, −Y], [Y, X]] has [[P, −Q], [Q, P]].

    Where `a` is nearly singular, rounding spoils that form. What keeps it is then right on the rest
    of the space, and short of orthonormal only there. So it is filled in there, and factored again.
    """
    xp, (m, n) = _library(a), a.shape[-2:]
    eps, noise = xp.finfo(a.real.dtype).eps, np.random.default_rng(0)
    if not xp.isfinite(a).all():
        first = xp.argwhere(~xp.isfinite(a))[0].tolist()
        raise InvalidArgumentError(f"a: the value at {first} is not finite")
    embedded = xp.empty((*a.shape[:-2], 2 * m, 2 * n), dtype=a.real.dtype)
    for _ in range(_MOST_ROUNDS):
        embedded[..., :m, :n] = embedded[..., m:, n:] = a.real
        embedded[..., m:, :n], embedded[..., :m, n:] = a.imag, -a.imag
        w = _real_factor(embedded, client)
        p, q = w[..., :m, :n], w[..., m:, :n]
        stray_p, stray_q = (w[..., m:, n:] - p) / 2, (w[..., :m, n:] + q) / -2
        u = (p + stray_p) + 1j * (q + stray_q)
        if ((stray_p * stray_p + stray_q * stray_q).sum((-2, -1)) <= eps).all():
            return u
        fill = xp.asarray(noise.standard_normal((m, 2 * n)).view(complex), dtype=u.dtype)
        fill = fill / (8 * (m + n) ** 0.5)
        fill = fill - u @ (_adjoint(u) @ fill)
        a = u + (fill - fill @ _adjoint(u) @ u)
    raise CansError("a: its complex factor did not converge")


def _mend_overflows(h: Matrices, a: Matrices, u: Matrices, side: str) -> None:
    """Compute again, from a smaller `a`, the entries whose sums left the type's range on the way.

    One that ends within rounding of the largest number becomes that number.
    """
    xp, terms = _library(a), max(a.shape[-2:])
    info, shrink = xp.finfo(a.real.dtype), 2.0 ** -(terms.bit_length() + 1)
    again, largest = _hermitian_factor(a * shrink, u, side), float(info.max) * shrink
    for part, small in zip(_real_parts(h), _real_parts(again), strict=True):
        near = abs(small) <= largest * (1 + _BACKWARD_ERROR[info.bits] * terms**0.5)
        mended = xp.where(near, small.clip(-largest, largest), small) / shrink
        part[...] = xp.where(xp.isfinite(part), part, mended)


def _hermitian_factor(a: Matrices, u: Matrices, side: str) -> Matrices:
    """Return UᴴA or AUᴴ, which is Hermitian but for rounding. A large one takes half the work."""
    left, right = (_adjoint(u), a) if side == "right" else (a, _adjoint(u))
    order = left.shape[-2]
    if order <= 2 * _BAND and left.shape[-1] > _LONGEST_NARROW_SUM and a.real.itemsize < _F64_BYTES:
        xp = _library(a)
        a, u = (xp.asarray(x, dtype=xp.promote_types(x.dtype, xp.float64)) for x in (a, u))
        return xp.asarray(_hermitian_factor(a, u, side), dtype=left.dtype)
    if order <= 2 * _BAND:
        half = left @ right
        half *= 0.5
        return half + _adjoint(half)
    h = _library(left).empty((*left.shape[:-2], order, order), dtype=left.dtype)
    for first in range(0, order, _BAND):
        band = slice(first, first + _BAND)
        rows = left[..., band, :] @ right[..., : band.stop]
        half = rows[..., band] * 0.5
        h[..., band, :first], h[..., :first, band] = rows[..., :first], _adjoint(rows[..., :first])
        h[..., band, band] = half + _adjoint(half)
    return h
