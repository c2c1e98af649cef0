"""Quadrature nodes and polynomial bases on the reference interval [0, 1]."""

import numpy as np
from numpy.polynomial import legendre as leg
from numpy.typing import ArrayLike

from ..language.arrays import Array


def _roots(series: leg.Legendre) -> Array:
    """The roots of a Legendre series, moved to [0, 1]. A Newton step polishes them to round-off."""
    roots = np.sort(series.roots().real)
    return np.asarray((roots - series(roots) / series.deriv()(roots) + 1) / 2)


def gauss(count: int) -> Array:
    """The Gauss–Legendre nodes."""
    return np.asarray((leg.leggauss(count)[0] + 1) / 2)


def gauss_weights(count: int) -> Array:
    """The weights that go with `gauss`. They sum to 1."""
    return np.asarray(leg.leggauss(count)[1] / 2)


def radau(count: int) -> Array:
    """The right Radau nodes, the last of which is 1."""
    return np.append(_roots(leg.Legendre.basis(count) - leg.Legendre.basis(count - 1))[:-1], 1.0)


def lobatto(count: int) -> Array:
    """The Lobatto nodes, which include 0 and 1."""
    return np.concatenate([[0.0], _roots(leg.Legendre.basis(count - 1).deriv()), [1.0]])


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
