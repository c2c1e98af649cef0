"""Quadrature nodes and polynomial bases on the reference interval [0, 1]."""

import numpy as np
from numpy.polynomial import legendre as leg
from numpy.typing import ArrayLike, NDArray
from scipy.special import roots_jacobi

Array = NDArray[np.float64]


def _jacobi(count: int, alpha: int, beta: int) -> Array:
    return np.asarray((roots_jacobi(count, alpha, beta)[0] + 1) / 2) if count else np.empty(0)


def gauss(count: int) -> Array:
    """The Gauss–Legendre nodes."""
    return _jacobi(count, 0, 0)


def gauss_weights(count: int) -> Array:
    """The weights that go with `gauss`. They sum to 1."""
    return np.asarray(leg.leggauss(count)[1] / 2)


def radau(count: int) -> Array:
    """The right Radau nodes, the last of which is 1."""
    return np.append(_jacobi(count - 1, 1, 0), 1.0)


def lobatto(count: int) -> Array:
    """The Lobatto nodes, which include 0 and 1."""
    return np.concatenate([[0.0], _jacobi(count - 2, 1, 1), [1.0]])


def legendre(at: ArrayLike, count: int, derivative: int = 0) -> Array:
    """The first `count` orthonormal Legendre polynomials, or a derivative of them: (..., count)."""
    coefficients = leg.legder(np.diag(np.sqrt(2 * np.arange(count) + 1)), derivative, scl=2)
    return np.asarray(leg.legvander(2 * np.asarray(at, dtype=float) - 1, len(coefficients) - 1) @ coefficients)


def to_legendre(nodes: Array) -> Array:
    """The matrix that takes values at `nodes` to the Legendre coefficients of their interpolant."""
    return np.asarray(np.linalg.inv(legendre(nodes, len(nodes))), dtype=float)


def lagrange(nodes: Array, at: ArrayLike, derivative: int = 0) -> Array:
    """The Lagrange polynomials of `nodes`, or a derivative of them: (..., nodes)."""
    basis = legendre(at, len(nodes), derivative) @ to_legendre(nodes)
    if derivative:
        return basis
    hits = np.abs(np.asarray(at)[..., None] - nodes) < 1e-13
    return np.where(hits.any(axis=-1, keepdims=True), hits, basis)
