"""Discrete maximal regularity: for û' + Π A û = Π̃ f with A self-adjoint, at the end t_m of every interval,

    |A^½ û(t_m)|² + ‖û'‖² + ‖Π A û‖²  ≤  |A^½ û(0)|² + ‖Π̃ f‖².

Each of û', Π A û and Π̃ f is a polynomial of degree q - 1 on each interval. The schemes differ only in
how its norm is taken, and in whether the relation is an equality.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .facts import Facts
from .nodes import Array, legendre, lobatto
from .scheme import Scheme


@dataclass(frozen=True, eq=False)
class Relation:
    """A scheme's regularity estimate. `norm` takes Legendre coefficients to numbers whose 2-norm is the norm."""

    kind: Literal["equality", "inequality", "none"]
    norm: Array

    @classmethod
    def of(cls, scheme: Scheme) -> Relation:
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
