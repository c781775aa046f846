"""Turns polar factors into the nearest rotations, on NumPy arrays.

With A = U·H and det U = −1, the nearest rotation is U·(I − 2·v·vᵀ), for H's eigenvector v of the
smallest eigenvalue. Here a stack has its matrices along its *last* axis, so that each operation on
tiny ones is one long vector operation. No matrix's result depends on the others.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import numpy.typing as npt

Stack = npt.NDArray[Any]

_SPACE = 3
_AT_A_TIME = 1 << 17  # Entries. Their temporaries then stay in the cache.
_NOISE = 16 * float(np.finfo(np.float64).eps)


def remove_reflections(a: Stack, u: Stack) -> None:
    """Change the dense factors of `a` in place. Both have their matrices in their last two axes."""
    if u.size == 0:
        return
    n = u.shape[-1]
    a, u, count = a.reshape(-1, n, n), u.reshape(-1, n, n), max(1, _AT_A_TIME // n**2)
    for at in range(0, len(u), count):
        own_a, own_u = a[at : at + count], u[at : at + count]
        reflected = np.flatnonzero(_determinants(own_u) < 0)
        if len(reflected) > 0:
            turn = _turned_in_closed_form if n in (2, _SPACE) else _turned
            own_u[reflected] = turn(own_a.take(reflected, 0), own_u.take(reflected, 0))


def _determinants(u: Stack) -> Stack:
    """Each is 1 or −1 but for rounding, so its sign is sure."""
    if u.shape[-1] == _SPACE:
        return _determinants_in_space(u.transpose(1, 2, 0))
    if u.shape[-1] < _SPACE:
        signs: Stack = u[:, 0, 0] * u[:, 1, 1] - u[:, 0, 1] * u[:, 1, 0] if u.shape[-1] > 1 else u
        return signs
    return np.asarray(np.linalg.slogdet(u)[0])


def _turned(a: Stack, u: Stack) -> Stack:
    a, u = _scaled(a.astype(np.float64), (1, 2)), u.astype(np.float64)
    h = u.swapaxes(1, 2) @ a
    v = np.linalg.eigh(h + h.swapaxes(1, 2))[1][..., :1]
    turned: Stack = u - 2 * (u @ v) * v.swapaxes(1, 2)
    return turned


def _turned_in_closed_form(a: Stack, u: Stack) -> Stack:
    a, u = (np.ascontiguousarray(each.transpose(1, 2, 0), np.float64) for each in (a, u))
    h = _times(u.swapaxes(0, 1), _scaled(a, (0, 1)))
    v = _least_eigenvectors(h + h.swapaxes(0, 1))
    u -= 2 * _times(u, v) * v.swapaxes(0, 1)
    return u.transpose(2, 0, 1)


def _least_eigenvectors(c: Stack) -> Stack:
    """Return them as columns, and spoil c. Each is exact for a c that differs by rounding."""
    for _ in range(2):  # What the first leaves may be no larger than its rounding.
        _shift(c, -sum(_diagonal(c)) / len(c))
    if len(c) < _SPACE:
        return _unit(_longest_column(_lesser_in_a_plane(c)))
    flat = _norms(c) < _NOISE**2  # Then any vector is right.
    _shift(c, flat)[0, 0] -= _SPACE * flat
    # With this scale the eigenvalues are 2·cos(θ + 2πk/3). The outermost is at least √3 from the
    # others, so it and its line are well conditioned, however close those two are.
    c *= np.sqrt(6) / _norms(c)
    determinant = _determinants_in_space(c)
    outer = np.copysign(np.sqrt(3), determinant) + (1 - np.sqrt(3) / 2) * determinant
    for _ in range(3):  # Newton's method on x³ − 3x = det, from an error of at most 0.013.
        square = outer * outer
        outer = (2 * square * outer + determinant) / (3 * square - 3)
    w = _unit(_longest_column(_shift(_times(c, c) + outer * c, outer**2 - 3)))
    # If that is the largest, the least is in the plane across it.
    line = w * w.swapaxes(0, 1)
    least = _lesser_in_a_plane(_shift(c - 1.5 * outer * line, outer / 2), line)
    v = _longest_column(least)
    v -= w * sum(w * v)
    return np.where(outer < 0, w, _unit(v))


def _lesser_in_a_plane(c: Stack, line: Stack | float = 0) -> Stack:
    """c has the eigenvalues ±d across the line, and 0 along it. Return d − c there, of rank one."""
    d = _norms(c) / np.sqrt(2) + _NOISE  # If d is only rounding, any vector is right.
    return _shift(-d * line - c, d)


def _longest_column(m: Stack) -> Stack:
    """Take matrices of rank one, with no negative eigenvalue."""
    column, longest = m[:, :1], m[0, 0]
    for k in range(1, len(m)):
        longer = (m[k, k] > longest).astype(m.dtype)  # np.where would guess wrong half the time.
        column = column + longer * (m[:, k, None] - column)
        longest = np.maximum(longest, m[k, k])
    return column


def _unit(v: Stack) -> Stack:
    unit: Stack = v / _norms(v)
    return unit


def _diagonal(m: Stack) -> list[Stack]:
    return [m[k, k] for k in range(len(m))]


def _shift(m: Stack, amounts: Stack | float) -> Stack:
    for entry in _diagonal(m):
        entry += amounts  # noqa: PLW2901 (in place)
    return m


def _determinants_in_space(m: Stack) -> Stack:
    (a, b, c), (d, e, f), (g, h, i) = m
    determinants: Stack = a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)
    return determinants


def _times(left: Stack, right: Stack) -> Stack:
    product: Stack = left[:, 0, None] * right[0]
    for k in range(1, len(right)):
        product += left[:, k, None] * right[k]
    return product


def _norms(m: Stack) -> Stack:
    # One term after another. NumPy's own order would depend on the length of the stack.
    first, *others = m.reshape(-1, m.shape[-1])
    squares: Stack = first * first
    for entry in others:
        squares += entry * entry
    return np.sqrt(squares, out=squares)


def _scaled(a: Stack, axes: tuple[int, int]) -> Stack:
    """A zero matrix has the factor I, and so never comes here."""
    a /= abs(a).max(axes, keepdims=True)
    return a
