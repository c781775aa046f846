"""Families of matrices with structure, whose roundings do not average out as a Gaussian's do.

Each takes a random generator and the shape, with rows >= cols, and returns f64 values.
"""

import numpy as np
import scipy.fft
import scipy.linalg


def spectrum(rng, n):
    """Singular values with repeats, gaps and exact zeros, in any order."""
    few = min(n - 1, rng.choice([1, 1, 1, 2, n // 2, n - 1]))
    low = rng.choice([0, 0, 0.5, 1 - 1e-7, 10 ** -rng.uniform(0, 3), 10 ** -rng.uniform(0, 18)])
    kind = rng.integers(6)
    values = np.ones(n)
    if kind == 0:
        values = np.geomspace(1, low or 1e-20, n)
    elif kind == 1:
        values = rng.choice([0, low, 0.25, 1], n)
    elif kind == 2:
        values = np.linspace(1, low, n)
    else:
        values[:few] = low
    return rng.permutation(values) if rng.random() < 0.5 else values


def orthonormal(rng, m, n):
    kind = rng.integers(5)
    if kind == 0:
        return np.eye(m, n)[rng.permutation(m)] * rng.choice([-1, 1], n)
    if kind == 1:
        return scipy.fft.idct(np.eye(m, n), axis=0, norm="ortho")
    if kind == 2:  # A reflection, most of whose entries are equal.
        return np.eye(m, n) - 2 / m
    if kind == 3:  # Hadamard's columns, stretched so that their signs change seldom.
        side = 1 << int(n - 1).bit_length()
        if m >= side:
            signs = np.repeat(scipy.linalg.hadamard(side)[:, :n], m // side, axis=0)
            return np.pad(signs, [(0, m % side), (0, 0)]) / np.sqrt(len(signs))
    return np.linalg.qr(rng.standard_normal((m, n)))[0]


def diagonal(rng, m, n):
    return np.eye(m, n) * spectrum(rng, n)


def scaled_columns(rng, m, n):
    return orthonormal(rng, m, n) * spectrum(rng, n)


def rotated(rng, m, n):
    return scaled_columns(rng, m, n) @ orthonormal(rng, n, n).T


def near_ties(rng, m, n):
    """The two least values are zero, equal or opposite, or any distance from that."""
    values, distance = np.ones(n), rng.choice([0, 10 ** -rng.uniform(0, 17)])
    values[-2:] = rng.choice([1, rng.random(), 10 ** -rng.uniform(0, 9)])
    values[-1] *= rng.choice([-1, 1]) * rng.choice([distance, 1 - distance])
    return orthonormal(rng, m, n) * values @ orthonormal(rng, n, n).T


def projector(rng, m, n):
    basis = orthonormal(rng, n, rng.choice([1, 1, max(n // 2, 1)]))
    return np.eye(m, n) @ (np.eye(n) - basis @ basis.T)


def permutation(rng, m, n):
    return np.eye(m, n)[rng.permutation(m)] * rng.choice([-1, 1], n)


def shift(rng, m, n):
    return np.eye(m, n, rng.choice([-1, 1, 2])) + rng.choice([0, 0, 1e-3, 1]) * np.eye(m, n)


def laplacian(rng, m, n):
    """That of a path, a ring, a star or a complete graph."""
    i, j = np.indices((n, n))
    graphs = [abs(i - j) == 1, np.isin(abs(i - j), [1, n - 1]), (i == 0) != (j == 0), i != j]
    edges = graphs[rng.integers(4)] * 1.0
    return np.eye(m, n) @ (np.diag(edges.sum(0)) - edges)


def toeplitz(rng, m, n):
    lag = np.subtract.outer(np.arange(m), np.arange(n))
    ratio = rng.choice([0.5, 0.9, 0.999, -1])
    kinds = [ratio ** abs(lag), lag >= 0, np.sinc(lag / 2), rng.integers(-2, 3, m + n)[lag]]
    return kinds[rng.integers(4)] * 1.0


def vandermonde(rng, m, n):
    nodes = [np.linspace(0, 1, m), np.linspace(-1, 1, m), np.cos(np.linspace(0, np.pi, m))]
    return np.vander(nodes[rng.integers(3)], n, increasing=rng.random() < 0.5)


def hilbert(rng, m, n):
    return 1 / (np.add.outer(np.arange(m), np.arange(n)) + 1)


def kahan(rng, m, n):
    angle = rng.uniform(0.8, 1.5)
    triangle = np.eye(m, n) - np.cos(angle) * np.triu(np.ones((m, n)), 1)
    return np.sin(angle) ** np.arange(m)[:, None] * triangle


def constant(rng, m, n):
    return np.ones((m, n)) + rng.choice([0, 0, 1e-6, 1e-2, 1]) * np.eye(m, n)


def tiled(rng, m, n):
    """A few small integers, so that rows and columns repeat."""
    tile = rng.integers(-3, 4, (rng.integers(1, m + 1), rng.integers(1, n + 1)))
    return tile[np.ix_(np.arange(m) % len(tile), np.arange(n) % tile.shape[1])] * 1.0


def sparse(rng, m, n):
    return (rng.random((m, n)) < rng.choice([1, 3]) / n) * 1.0


FAMILIES = [
    diagonal,
    scaled_columns,
    rotated,
    near_ties,
    projector,
    permutation,
    shift,
    laplacian,
    toeplitz,
    vandermonde,
    hilbert,
    kahan,
    constant,
    tiled,
    sparse,
]


def shape(rng):
    """Mostly small and square, since a bound is tightest there. Some cross the kernels' blocks."""
    if rng.random() < 0.15:  # These have a closed form.
        return (int(rng.choice([2, 3, 3])),) * 2
    n = int(rng.integers(1, rng.choice([9, 40, 130, 300], p=[0.2, 0.5, 0.28, 0.02])))
    if n < 20 and rng.random() < 0.05:
        return int(rng.integers(1000, 20000)), n
    return n + int(rng.choice([0, 0, 0, 1, 6, n, 3 * n])), n


def draw(rng, m, n):
    """Return a family's name, and a member whose largest entry is 1."""
    while True:
        family = FAMILIES[rng.integers(len(FAMILIES))]
        a = family(rng, m, n)
        if a.any():
            return family.__name__, a / np.abs(a).max()
