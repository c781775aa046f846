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
_AT_A_TIME = 1 << 16  # Entries. Their temporaries then stay in the cache.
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
            own_u[reflected] = turn(own_a[reflected], own_u[reflected])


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


def _least_eigenvectors(h: Stack) -> Stack:
    """Return them as columns. Each is exact for a matrix within rounding of its own."""
    identity = np.eye(len(h))[..., None]
    plane, c = identity, h - identity * (np.trace(h) / len(h))
    if len(h) == _SPACE:
        # With this scale the eigenvalues are 2·cos(θ + 2πk/3). The outermost stands at least √3 from
        # the others, so it and its projector are well conditioned, however close those two are.
        c -= identity * (np.trace(c) / _SPACE)  # What is left may be no larger than its rounding.
        c[0, 0] -= 2 * _NOISE * (flat := _norms(c) < _NOISE**2)  # Then any vector is right.
        c[1:, 1:] += _NOISE * flat * identity[1:, 1:]
        c *= np.sqrt(6) / _norms(c)
        cosine = _determinants_in_space(c) / 2
        outer = np.copysign(2 * np.cos(np.arccos(np.minimum(abs(cosine), 1)) / 3), cosine)
        line = (_times(c, c) + outer * c + (outer**2 - 3) * identity) / (3 * outer**2 - 3)
        plane = identity - line
        c += outer * (plane / 2 - line)
    # On the plane, c now has the eigenvalues ±d, and so d − c has rank one.
    least = (_norms(c) / np.sqrt(2) + _NOISE) * plane - c
    if len(h) == _SPACE:
        least, plane = np.where(outer < 0, line, least), np.where(outer < 0, line, plane)
    longest = least.diagonal().argmax(1)
    v = _times(plane, np.take_along_axis(least, longest[None, None], 1))
    return v / _norms(v)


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
    norms: Stack = np.sqrt(sum(sum(m * m)))
    return norms


def _scaled(a: Stack, axes: tuple[int, int]) -> Stack:
    """A zero matrix has the factor I, and so never comes here."""
    a /= abs(a).max(axes, keepdims=True)
    return a
