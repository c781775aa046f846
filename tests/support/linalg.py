"""Inputs with known spectra, and judgements of results, by NumPy's SVD."""

import numpy as np


def gaussian(*shape, seed=0, dtype=np.float32):
    return np.random.default_rng(seed).standard_normal(shape, np.float32).astype(dtype, copy=False)


def polar(a):
    u, _, vt = np.linalg.svd(np.asarray(a, np.float64), full_matrices=False)
    return u @ vt


def graded(shape, condition, seed=0):
    u, s, vt = np.linalg.svd(gaussian(*shape, seed=seed, dtype=np.float64), full_matrices=False)
    return u * np.geomspace(1, 1 / condition, s.shape[-1]) @ vt


def _tall(a):
    a = np.asarray(a, np.float64)
    return a if a.shape[-2] >= a.shape[-1] else a.swapaxes(-1, -2)


def orthogonality(u):
    u = _tall(u)
    return np.abs(np.linalg.eigvalsh(u.swapaxes(-1, -2) @ u) - 1).max()


def backward_error(a, u):
    a, u = _tall(a), _tall(u)
    h = u.swapaxes(-1, -2) @ a
    error = a - u @ (h + h.swapaxes(-1, -2)) / 2
    return (np.linalg.norm(error, axis=(-2, -1)) / np.linalg.norm(a, axis=(-2, -1))).max()


def is_polar_factor(u, a):
    return np.allclose(u, polar(a), atol=2e-5)
