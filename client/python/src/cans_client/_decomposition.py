"""Both polar factors and the nearest rotation, without gradients, for arrays and CPU tensors."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from cans_client._client import Client, checked_result, service_of
from cans_client._errors import CansError, InvalidArgumentError
from cans_client._jobs import AnyOptions, Deadline, Job, wrap
from cans_client._proto import orthogonalizer_pb2 as pb

Matrices = Any  # A stack of them: an ndarray or a tensor, of 32- or 64-bit reals or their pairs.

ROTATION = "rotation"  # In place of a side. Its H is empty.

_SIDES = {"right": pb.PolarOptions(side=pb.SIDE_RIGHT), "left": pb.PolarOptions(side=pb.SIDE_LEFT)}
_OPTIONS: dict[str, AnyOptions] = {**_SIDES, ROTATION: pb.NearestRotationOptions()}
_MOST_ROUNDS = 8


def check(shape: Sequence[int], side: str, is_complex: bool) -> None:
    """Refuse what has no such factors."""
    if len(shape) < 2:
        raise InvalidArgumentError(f"a has the shape {list(shape)}, and needs two axes or more")
    if side == ROTATION and shape[-2] != shape[-1]:
        raise InvalidArgumentError(
            f"a has the shape {list(shape)}; a rotation is square, unlike polar's U"
        )
    if side == ROTATION and is_complex:
        raise InvalidArgumentError("a is complex; a rotation is real, unlike polar's U")


def decompose(a: Matrices, side: str, client: Client) -> tuple[Matrices, Matrices]:
    """Return U and H, both dense."""
    if a.dtype.kind == "c" if isinstance(a, np.ndarray) else a.is_complex():
        return _complex_factors(a, side, client)
    array = wrap(a)
    h = array.blank(hermitian_shape(a.shape, side))
    job = Job("a", _OPTIONS[side], array, array.blank(), hermitian=None if side == ROTATION else h)
    service_of(client).run([job], Deadline(None))
    return checked_result(job).value, h.value


def hermitian_shape(shape: Sequence[int], side: str) -> tuple[int, ...]:
    order = 0 if side == ROTATION else shape[-1 if side == "right" else -2]
    return (*shape[:-2], order, order)


def _complex_factors(a: Matrices, side: str, client: Client) -> tuple[Matrices, Matrices]:
    """X + iY has the factor P + iQ where [[X, −Y], [Y, X]] has [[P, −Q], [Q, P]]. So it is for H.

    Where `a` is nearly singular, rounding spoils that form of U. What keeps it is then right on the
    rest of the space, and short of orthonormal only there. So it is filled in, and factored again.
    """
    xp, (m, n) = np if isinstance(a, np.ndarray) else sys.modules["torch"], a.shape[-2:]
    h = xp.zeros(hermitian_shape(a.shape, side), dtype=a.dtype)
    if 0 in a.shape:
        return xp.empty(a.shape, dtype=a.dtype), h
    eps, noise, k = xp.finfo(a.real.dtype).eps, np.random.default_rng(0), h.shape[-1]
    if not xp.isfinite(a).all():
        first = xp.argwhere(~xp.isfinite(a))[0].tolist()
        raise InvalidArgumentError(f"a: the value at {first} is not finite")
    embedded = xp.empty((*a.shape[:-2], 2 * m, 2 * n), dtype=a.real.dtype)
    for attempt in range(_MOST_ROUNDS):
        embedded[..., :m, :n] = embedded[..., m:, n:] = a.real
        embedded[..., m:, :n], embedded[..., :m, n:] = a.imag, -a.imag
        w, real = decompose(embedded, side, client)
        if attempt == 0:
            half = real[..., k:, :k] / 2
            h.real[...], h.imag[...] = real[..., :k, :k], half - half.swapaxes(-2, -1)
        p, q = w[..., :m, :n], w[..., m:, :n]
        stray_p, stray_q = (w[..., m:, n:] - p) / 2, (w[..., :m, n:] + q) / -2
        u = (p + stray_p) + 1j * (q + stray_q)
        if ((stray_p * stray_p + stray_q * stray_q).sum((-2, -1)) <= eps).all():
            return u, h
        adjoint = u.conj().swapaxes(-2, -1)
        fill = xp.asarray(noise.standard_normal((m, 2 * n)).view(complex), dtype=u.dtype)
        fill = fill / (8 * (m + n) ** 0.5)
        fill = fill - u @ (adjoint @ fill)
        a = u + (fill - fill @ adjoint @ u)
    raise CansError("a: its complex factor did not converge")
