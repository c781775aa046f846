"""The promises of docs/method.md, checked by an SVD in f64."""

import math

import numpy as np
import torch

# The largest ‖UᵀU − I‖₂ and backward error.
EXACT_BOUNDS = {torch.float64: (1e-11, 1e-12), torch.float32: (1e-4, 1e-5)}
BACKWARD_ERROR_OF_PLAIN_SUMS = 5e-5  # In f32.


class BrokenPromiseError(AssertionError):
    pass


def at_most(what, value, bound):
    if not value <= bound:
        raise BrokenPromiseError(f"{what}: {value:.3g} is above {bound:.3g}")


def roundoff(dtype):
    return torch.finfo(dtype).eps / 2


def values(tensor):
    return tensor.to(torch.cdouble if tensor.is_complex() else torch.double).numpy()


def near_one(a):
    """Return a function that scales by the power of two which brings `a` near 1."""
    exponent = math.frexp(np.abs(a.real).max() / 2 + np.abs(a.imag).max() / 2)[1]
    return lambda x: x * 2.0 ** -(exponent // 2) * 2.0 ** (exponent // 2 - exponent)


def tolerance(dtype, m, n):
    if dtype not in EXACT_BOUNDS:
        return 2.5 * math.sqrt(n) * roundoff(dtype)
    units = (64 if dtype == torch.float64 else 16) * (math.sqrt(n) + 4) + math.sqrt(m) / 4
    return float(f"{units * roundoff(dtype):.1e}")


def _tall(a):
    return a if len(a) >= a.shape[1] else a.conj().T


def _gram_error(u):
    """UᴴU − I. The sums that judge an f64 result are exact but for a part in a million of u."""
    high = np.round(u * 2**20) / 2**20
    low = u - high
    cross = high.conj().T @ low
    return (high.conj().T @ high - np.eye(u.shape[1])) + cross + cross.conj().T + low.conj().T @ low


def exact(a, u, dtype, plain_sums):
    """`u` is a polar factor of `a`, both given as f64 values."""
    a, u = _tall(near_one(a)(a)), _tall(u)
    at_most("entries that are not finite", (~np.isfinite(u)).sum(), 0)
    # A complex matrix is factored as a real one of twice its size.
    m, n = (side * (2 if np.iscomplexobj(a) else 1) for side in a.shape)
    spectral, backward = EXACT_BOUNDS.get(dtype, (math.inf, 4 * roundoff(dtype)))
    if plain_sums and dtype == torch.float32:
        backward = BACKWARD_ERROR_OF_PLAIN_SUMS
    error = _gram_error(u)
    at_most("residual", np.linalg.norm(error), tolerance(dtype, m, n))
    at_most("orthogonality", np.abs(np.linalg.eigvalsh(error)).max(), spectral)
    # In short sums, or else the roundings of alike terms would add up in the judge itself.
    h = np.sum([u[i : i + 128].conj().T @ a[i : i + 128] for i in range(0, len(a), 128)], axis=0)
    h = (h + h.conj().T) / 2
    at_most("backward error", np.linalg.norm(a - u @ h) / np.linalg.norm(a), backward)
    # That misses a direction whose sign has flipped. H is unique, even where U is not.
    _, s, vt = np.linalg.svd(a, full_matrices=False)
    distance = np.linalg.norm(h - vt.conj().T * s @ vt) / np.linalg.norm(a)
    at_most("distance of UᵀA from H", distance, 2 * backward)


def rotation(a, r, dtype):
    """`r` is a nearest rotation. The eigenvalues of RᵀA are unique, even where R is not."""
    a, n = near_one(a)(a), len(a)
    at_most("residual", np.linalg.norm(_gram_error(r)), tolerance(dtype, n, n))
    at_most("minus the determinant's sign", -np.linalg.slogdet(r)[0], -1)
    u, s, vt = np.linalg.svd(a)
    s[-1] *= np.linalg.slogdet(u @ vt)[0]
    h, backward = r.T @ a, EXACT_BOUNDS.get(dtype, (None, 4 * roundoff(dtype)))[1]
    allowed = backward * np.linalg.norm(a)
    at_most("backward error", np.linalg.norm(h - h.T) / 2, allowed)
    at_most(
        "distance of values", np.linalg.norm(np.linalg.eigvalsh(h + h.T)[::-1] / 2 - s), 2 * allowed
    )


def hermitian_factor(a, h, dtype):
    """`h` is the H of a = U·H, wherever the type can hold that."""
    scaled, info = near_one(a), torch.finfo(dtype)
    _, s, vt = np.linalg.svd(scaled(a), full_matrices=False)
    true = vt.conj().T * s @ vt
    with np.errstate(over="ignore", invalid="ignore"):
        held = np.abs(true) <= scaled(np.float64(info.max))
        error = np.linalg.norm((scaled(h) - true)[held])
    backward = EXACT_BOUNDS.get(dtype, (None, 4 * roundoff(dtype)))[1]
    # Each term of a sum may be rounded among the subnormal numbers.
    underflow = len(a) * len(h) * scaled(info.smallest_normal) * info.eps
    at_most("distance of H", error, 2 * backward * np.linalg.norm(s) + underflow)


def _allowance(precision, delta):
    """Above 1 + δ, below 1 − δ, and added to a."""
    return {
        "bf16": (0.02, 0.06, 2**-7),
        "f32": (delta / 50 + 1e-5, delta / 50 + 1e-5, 1e-6),
        "f64": (delta / 50, delta / 50, 1e-15),
    }.get(precision, (0.003, 0.008, 2**-10))


def budget(a, y, dtype, report):
    """`y` keeps the promise that `report` makes."""
    at_most("entries that are not finite", (~np.isfinite(y)).sum(), 0)
    scaled = near_one(a)
    before, after = (np.linalg.svd(x, compute_uv=False) for x in (scaled(a), y))
    above, below, added = _allowance(report.precision, report.delta)
    rounding = (1 + report.delta) * roundoff(dtype)
    at_most("largest value", after[0] - 1 - report.delta, above + rounding)
    scale = report.scale + 256 * math.ulp(0)  # Among the subnormal numbers it is rounded too.
    promised = after[before > (report.interval[0] + added) * scaled(scale)]
    at_most("least value", 1 - report.delta - promised.min(initial=1), below + rounding)
