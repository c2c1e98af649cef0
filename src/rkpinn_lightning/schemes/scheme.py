"""Time-stepping schemes as a few small matrices, and laid over a partition of the time span.

=========  ======================================  ===========  ============
Scheme     Residual is made a polynomial by        Nodal order  R(-inf)
=========  ======================================  ===========  ============
gauss      interpolation at the Gauss nodes        2q           (-1)^q
radau      interpolation at the right Radau nodes  2q - 1       0
lobatto    interpolation at the Lobatto nodes      2q - 2       (-1)^(q - 1)
nodes      interpolation at the given nodes        q or more
cg         L² projection                           2q           (-1)^q
dg         as radau, but the source is projected   2q - 1       0
=========  ======================================  ===========  ============

`uniform` and `sobol` are plain PINNs, which take the time derivative from the network.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..errors import InputError, check_names, check_range, located
from .nodes import Array, gauss, gauss_weights, lagrange, legendre, lobatto, radau, to_legendre

MAX_STAGES = 16
MAX_INTERVALS = 100_000
BASELINES = ("uniform", "sobol")
NAMES = ("radau", "gauss", "lobatto", "cg", "dg", *BASELINES)
BASELINE_TIMES = 4
"""A plain PINN gets this many times for each interval of a Runge–Kutta scheme."""


@dataclass(frozen=True, eq=False)
class Rule:
    """How to sample an expression on the reference interval and measure the result.

    `basis[0]` and `basis[1]`, each (samples, nodes), take values at the scheme's nodes to the
    interpolant and its derivative at the times `at`. `project`, (modes, samples), takes the samples
    to numbers whose squares sum to the integral over the interval.
    """

    at: Array
    basis: tuple[Array, Array]
    project: Array

    @classmethod
    def of(cls, nodes: Array, at: Array, project: Array) -> Self:
        """The rule that samples the interpolant through `nodes`."""
        return cls(at, (lagrange(nodes, at), lagrange(nodes, at, 1)), project)

    @classmethod
    def interpolation(cls, nodes: Array, at: Array) -> Self:
        """The rule that interpolates at the times `at`. In an orthonormal basis the integral is exact for any nodes."""
        return cls.of(nodes, at, to_legendre(at))

    @classmethod
    def projection(cls, nodes: Array, modes: int, samples: int) -> Self:
        """The rule that projects in L² onto `modes` polynomials, with a Gauss rule of `samples` points."""
        at = gauss(samples)
        return cls.of(nodes, at, legendre(at, modes).T * gauss_weights(samples))

    @classmethod
    def nodal(cls, nodes: Array) -> Self:
        """The rule that samples each node but the first, which is the last of the interval before."""
        if len(nodes) == 1:
            return cls.of(nodes, nodes, np.ones((1, 1)))
        return cls.of(nodes, nodes[1:], np.diag(np.sqrt(np.diff(nodes))))


@dataclass(frozen=True, eq=False)
class Scheme:
    """A scheme on the reference interval [0, 1].

    The network is evaluated at `nodes`. `operator` is Π and `source` is Π̃ in the residual
    ζ = û_t + Π A û - Π̃ f. `collocation` holds the nodes of the Runge–Kutta method that the scheme
    equals on linear problems with no source; a plain PINN has none.
    """

    name: str
    nodes: Array
    operator: Rule
    source: Rule
    collocation: Array | None

    @property
    def reconstructs(self) -> bool:
        """Whether the solution is the interpolant in time, rather than the network itself."""
        return self.collocation is not None

    @property
    def scattered(self) -> bool:
        """Whether each point has a single time of its own, off the grid."""
        return len(self.nodes) == 1

    @property
    def stages(self) -> int:
        """The degree q of the interpolant."""
        return len(self.nodes) - 1

    def tableau(self) -> tuple[Array, Array, Array]:
        """Butcher's A, b and c."""
        c = self.collocation
        if c is None:
            raise InputError(f"'{self.name}' is not a Runge–Kutta scheme and has no tableau.")
        ends = np.append(c, 1.0)
        integrals = ends[:, None] * (gauss_weights(len(c)) @ lagrange(c, ends[:, None] * gauss(len(c))))
        return integrals[:-1], integrals[-1], c


_INSTANT = Rule.nodal(np.zeros(1))
STEADY = Scheme("steady", np.zeros(1), _INSTANT, _INSTANT, None)
"""The scheme of a problem without time: one node, in one interval of unit length."""


def make_scheme(
    scheme: str | Sequence[float], stages: int = 3, auxiliary: str | Sequence[float] | None = None
) -> Scheme:
    """The scheme with a name and `stages` stages, or the collocation scheme with the given nodes.

    The auxiliary nodes are 0 and the scheme's own nodes if those end at 1, as Radau's do. Otherwise they are
    Lobatto points, or with `auxiliary="paper"` 0, ..., 1/4, 1/2, 1. A list sets them outright.
    """
    check_range("stages", stages, 1, MAX_STAGES)
    if not isinstance(scheme, str):
        with located("scheme"):
            name, c = "collocation", _checked(scheme)
    else:
        with located("scheme"):
            check_names([scheme], NAMES, "scheme")
        if scheme in BASELINES:
            nodes = np.linspace(0, 1, BASELINE_TIMES + 1) if scheme == "uniform" else np.zeros(1)
            rule = Rule.nodal(nodes)
            return Scheme(scheme, nodes, rule, rule, None)
        if scheme == "lobatto" and stages < 2:
            raise InputError("stages: Lobatto IIIA needs both ends of the interval. Give 2 or more.")
        families = {"radau": radau, "dg": radau, "gauss": gauss, "cg": gauss, "lobatto": lobatto}
        name, c = scheme, families[scheme](stages)
    q = len(c)
    inner = 0.5 ** np.arange(q - 1, -1, -1) if auxiliary == "paper" else lobatto(q + 1)[1:]
    nodes = np.append(0.0, c if c[0] > 0 and c[-1] == 1 else inner)
    with located("auxiliary_nodes"):
        if isinstance(auxiliary, str):
            check_names([auxiliary], ["paper"], "choice")
        elif auxiliary is not None:
            nodes = _checked(auxiliary, MAX_STAGES + 1)
            if len(nodes) != q + 1 or nodes[0] != 0 or nodes[-1] != 1:
                raise InputError(f"{q} stage(s) need {q + 1} nodes, from 0 to 1.")
    # 2q + 2 samples project a cubic nonlinearity exactly.
    projection, interpolation = Rule.projection(nodes, q, 2 * q + 2), Rule.interpolation(nodes, c)
    operator = projection if name == "cg" else interpolation
    return Scheme(name, nodes, operator, projection if name in ("cg", "dg") else interpolation, c)


def _checked(given: Sequence[float], limit: int = MAX_STAGES) -> Array:
    nodes = np.sort(np.asarray(given, dtype=float))
    if not (1 <= len(nodes) <= limit and nodes[0] >= 0 and nodes[-1] <= 1 and (np.diff(nodes) > 1e-6).all()):
        raise InputError(f"give 1 to {limit} distinct nodes in [0, 1].")
    return nodes


def partition(start: float, end: float, intervals: int | Sequence[float], grading: float = 1.0) -> Array:
    """The ends of the intervals: the given ones, or t_n = start + (end - start) (n/N)^grading."""
    check_range("grading", grading, 0.1, 10)
    if isinstance(intervals, int):
        check_range("intervals", intervals, 1, MAX_INTERVALS)
        knots = start + (end - start) * np.linspace(0, 1, intervals + 1) ** grading
    else:
        knots = np.array(intervals, dtype=float)
        count_fits = 2 <= len(knots) <= MAX_INTERVALS + 1
        if not (count_fits and (abs(knots[[0, -1]] - [start, end]) <= 1e-5 * (end - start)).all()):
            raise InputError(f"intervals: list up to {MAX_INTERVALS + 1} times from {start:g} to {end:g}.")
    knots[[0, -1]] = start, end
    if not (np.diff(knots) > 0).all():
        raise InputError("intervals: the times must increase. Sort them, or lower the grading.")
    return knots


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """N intervals between the `knots`, with q + 1 nodes each. Neighbours share a node, so there are Nq + 1 times."""

    scheme: Scheme
    knots: Array

    @property
    def step_sizes(self) -> Array:
        """The length of each interval."""
        return np.diff(self.knots)

    edges, widths = property(lambda self: self.knots), step_sizes  # released names

    @property
    def times(self) -> Array:
        """Every node, once."""
        inner = self.knots[:-1, None] + self.step_sizes[:, None] * self.scheme.nodes[:-1]
        return np.append(inner.ravel(), self.knots[-1])
