"""What the classical theory says of a collocation scheme: its order, its stability and its maximal regularity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from .nodes import Array, gauss, gauss_weights, legendre, lobatto
from .scheme import Scheme, make_scheme

_ROUND_OFF = 1e-10
_REACH = np.geomspace(1e-3, 1e9, 4000)


@dataclass(frozen=True, eq=False)
class Facts:
    """A Runge–Kutta collocation method, with Butcher's tableau `a`, `b`, `c`."""

    name: str
    a: Array
    b: Array
    c: Array

    @classmethod
    def of(cls, scheme: Scheme) -> Self:
        """The method that a scheme equals on linear problems with no source."""
        return cls(scheme.name, *scheme.tableau())

    @cached_property
    def order(self) -> int:
        """The order at the ends of the intervals: q, plus one for each degree that Π(τ - c_i) is orthogonal to."""
        q = len(self.c)
        at = gauss(q + 1)
        moments = np.abs((gauss_weights(q + 1) * (at[:, None] - self.c).prod(axis=1)) @ legendre(at, q + 1))
        return q + int(np.argmax(moments > _ROUND_OFF * moments[-1]))

    @cached_property
    def polynomials(self) -> tuple[Polynomial, Polynomial]:
        """The numerator and denominator of R, from the derivatives of Π(τ - c_i) at 1 and at 0 (Nørsett)."""
        q = len(self.c)
        factorials = np.array([math.factorial(q - j) / math.factorial(q) for j in range(q + 1)])
        top, bottom = (Polynomial(np.poly(self.c - end) * factorials).trim() for end in (1, 0))
        return top, bottom

    def stability_function(self, z: ArrayLike) -> Any:
        """R(z), the factor by which a step of size k multiplies the solution of y' = λy, where z = kλ."""
        top, bottom = self.polynomials
        return top(np.asarray(z)) / bottom(np.asarray(z))

    @property
    def at_infinity(self) -> float:
        """R(-∞), which is what becomes of the roughest part of the data in one step."""
        top, bottom = self.polynomials
        excess = top.degree() - bottom.degree()
        ratio = float(top.coef[-1] / bottom.coef[-1])
        return 0.0 if excess < 0 else ratio if excess == 0 else math.copysign(math.inf, ratio * (-1) ** excess)

    def limit(self, direction: complex) -> float:
        """How far from 0, along a direction in the complex plane, |R| stays within 1."""

        def first_unstable(reach: Array) -> int | None:
            unstable = np.abs(self.stability_function(reach * direction / abs(direction))) > 1 + _ROUND_OFF
            return int(unstable.argmax()) if unstable.any() else None

        # Growth that starts at 0 may start too slowly to be seen, so |Q|² - |P|² is judged by its first term.
        turns = (direction / abs(direction)) ** np.arange(len(self.c) + 1)
        top, bottom = (np.pad(np.array(p.coef, float), (0, len(turns) - len(p))) * turns for p in self.polynomials)
        margin = (np.convolve(bottom, bottom.conj()) - np.convolve(top, top.conj())).real
        size = np.convolve(abs(bottom), abs(bottom)) + np.convolve(abs(top), abs(top))
        if (margin[abs(margin) > 1e-7 * size][:1] < 0).any():
            return 0.0
        if not (k := first_unstable(_REACH)):
            return math.inf if k is None else 0.0
        closer = np.linspace(_REACH[k - 1], _REACH[k], 10_000)
        return float(closer[first_unstable(closer)])

    @property
    def a_stable(self) -> bool:
        """Whether |R| ≤ 1 on the whole left half-plane: on its edge, with no pole inside."""
        return math.isinf(self.limit(1j)) and bool((self.polynomials[1].roots().real > 0).all())

    @property
    def l_stable(self) -> bool:
        """Whether the method is A-stable and R(-∞) = 0."""
        return self.a_stable and self.at_infinity == 0

    @property
    def algebraically_stable(self) -> bool:
        """Whether b ≥ 0 and the matrix b_i a_ij + b_j a_ji - b_i b_j is positive semidefinite."""
        weighted = self.b[:, None] * self.a
        least = np.linalg.eigvalsh(weighted + weighted.T - np.outer(self.b, self.b))[0]
        return bool(min(least, self.b.min()) >= -1e-13)

    @property
    def restriction(self) -> str:
        """The limits on the step size k, in words."""
        phrases = []
        for mode, symbol, direction in (("decay at the rate", "lambda", -1), ("a wave of frequency", "omega", 1j)):
            limit = self.limit(direction)
            rule = f"needs k*{symbol} <= {limit:.3g}" if limit else "grows at every k"
            phrases.append(f"{mode} {symbol} {'is stable at every k' if math.isinf(limit) else rule}")
        return ", and ".join(phrases)

    def __str__(self) -> str:
        def row(numbers: Array) -> str:
            return "".join(f"{number + 0:>16.12f}" for number in numbers.round(12))

        top, bottom = map(_written, self.polynomials)
        kinds = {"A-": self.a_stable, "L-": self.l_stable, "algebraically ": self.algebraically_stable}
        lines = [f"{self.name} with {len(self.c)} stage(s)", ""]
        lines += [f"{row(self.c[i : i + 1])} |{row(self.a[i])}" for i in range(len(self.c))]
        lines += [f"{'-' * 17}+{'-' * 16 * len(self.c)}", f"{'':16} |{row(self.b)}", ""]
        table = {"order": self.order, "R(z)": f"({top}) / ({bottom})", "R(-inf)": f"{self.at_infinity:.6g}"}
        table |= {f"{kind}stable": "yes" if holds else "no" for kind, holds in kinds.items()}
        table["step size k"] = self.restriction
        return "\n".join(lines + [f"{key:<21} {value}" for key, value in table.items()])


def _written(polynomial: Polynomial) -> str:
    terms = []
    for power, coefficient in enumerate(polynomial.coef[1:], start=1):
        near = Fraction(abs(coefficient)).limit_denominator(10**5)
        size = str(near) if math.isclose(near, abs(coefficient), rel_tol=1e-12) else f"{abs(coefficient):.6g}"
        monomial = f"z^{power}" if power > 1 else "z"
        terms.append(f" {'+' if coefficient > 0 else '-'} {'' if size == '1' else size + ' '}{monomial}")
    return "1" + "".join(terms)


def scheme_facts(scheme: str | Sequence[float], stages: int = 3) -> Facts:
    """The tableau, order and stability of a named scheme, or of collocation at any nodes. Print it to see all.

    Args:
        scheme: A name, or a list of nodes in [0, 1].
        stages: The number of stages of a named scheme.

    Returns:
        Butcher's `a`, `b` and `c`, the `order`, `stability_function(z)`, `a_stable`, `l_stable` and
        `algebraically_stable`.

    Example:
        >>> facts = scheme_facts("radau", 2)
        >>> facts.order, facts.l_stable
        (3, True)
    """
    return Facts.of(make_scheme(scheme, stages))


@dataclass(frozen=True, eq=False)
class Relation:
    """Discrete maximal regularity: for û' + Π A û = Π̃ f with A self-adjoint, at the end t_m of every interval,

        |A^½ û(t_m)|² + ‖û'‖² + ‖Π A û‖²  ≤  |A^½ û(0)|² + ‖Π̃ f‖².

    Each of û', Π A û and Π̃ f is a polynomial of degree q - 1 on each interval. The schemes differ only in
    how its norm is taken, and in whether the relation is an equality.

    `norm` takes Legendre coefficients to numbers whose 2-norm is the norm.
    """

    kind: Literal["equality", "inequality", "none"]
    norm: Array

    @classmethod
    def of(cls, scheme: Scheme) -> Self:
        """The relation that the scheme's nodes give it, whatever it is called."""
        facts = Facts.of(scheme)
        q = len(facts.c)
        if facts.algebraically_stable:
            # The scheme's own quadrature, which for Gauss and Radau nodes is the exact integral.
            norm = np.sqrt(facts.b)[:, None] * legendre(facts.c, q)
            return cls("equality" if facts.order == 2 * q else "inequality", norm)
        if q > 1 and np.allclose(facts.c, lobatto(q), rtol=0, atol=1e-12):
            # The interpolant at the Lobatto nodes solves cG(q - 1), which drops the last mode of each term.
            return cls("equality", np.eye(q)[:-1])
        return cls("none", np.eye(q))

    def product(self, a: Array, b: Array, step_sizes: Array) -> Array:
        """The inner product in space and time up to each t_m: (intervals,).

        `a` and `b` are Legendre coefficients (components, intervals, q), orthonormal in the components.
        """
        return np.asarray(np.cumsum(step_sizes * np.einsum("pni,pni->n", a @ self.norm.T, b @ self.norm.T)))
