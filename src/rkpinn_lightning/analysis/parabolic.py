"""What the theory of parabolic equations adds: maximal regularity, and a true bound on the error."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..errors import InputError
from ..language import VALUE, Array, Derivative, Expr, Points, algebra
from ..language.evaluation import evaluate_on
from ..problem import Problem
from ..schemes import Relation, gauss, gauss_weights
from ..spaces import Reconstruction

TERMS = {
    "energy": "|A^(1/2) u(T)|^2",
    "rate": "|u_t|^2 over time",
    "operator": "|Pi A u|^2 over time",
    "initial_energy": "|A^(1/2) u(0)|^2",
    "forcing": "|Pi f + zeta|^2 over time",
    "boundary": "twice the work of the flux through the boundary",
    "gap": "the last three less the first three",
    "source": "|Pi f|^2 over time",
    "residual": "|zeta|^2 over time",
}
_RATE = algebra.field(0, Derivative(time=1))
_MAX_VALUES = 2**20  # points × times × dimensions of a quadrature, which bounds its cost


@dataclass(frozen=True)
class Parabolic:
    """An equation as u_t + A u = f, where A u = -div(`flux`) + c u is self-adjoint and not negative.

    `energy` is the integrand of |A^½ u|², which is `flux` · grad u + c u².
    """

    operator: Expr
    source: Expr
    flux: tuple[Expr, ...]
    energy: Expr

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """The problem's equation in this form, if it has it."""
        dim, equation = problem.dim, problem.equations[0]
        mass = algebra.partial(equation, _RATE)
        single = len(problem.states) == len(problem.equations) == 1 and not problem.variables.parameters
        if not (single and dim and algebra.is_linear(equation)) or problem.materials or mass is algebra.ZERO:
            return None
        if mass.uses("coordinate", "time") or any(leaf.derivative.order > 2 for leaf in equation.fields):
            return None
        others = (leaf for leaf in equation.fields if leaf is not _RATE)
        partials = {leaf.derivative: algebra.partial(equation, leaf) / mass for leaf in others}
        if any(derivative.time or coefficient.uses("time") for derivative, coefficient in partials.items()):
            return None
        conductivity: dict[tuple[int, int], Expr] = {}
        for derivative, coefficient in partials.items():
            pairs = [(i, i) for i in range(dim)] if derivative.laplacian else [derivative.axes, derivative.axes[::-1]]
            for i, j in pairs if derivative.order == 2 else []:
                share = coefficient / (1 if derivative.laplacian else 2)
                conductivity[i, j] = conductivity.get((i, j), algebra.ZERO) - share

        x = problem.domain.interior(64, [8]).x

        def sampled(expr: Expr) -> Array:
            return evaluate_on(expr, x)[:, 0].numpy()

        matrix, drift = np.zeros((len(x), dim, dim)), np.zeros((len(x), dim))
        for (i, j), entry in conductivity.items():
            matrix[:, i, j] = sampled(entry)
            drift[:, j] += sampled(algebra.differentiate(entry, i, dim))
        drift += np.column_stack([sampled(partials.get(Derivative((j,)), algebra.ZERO)) for j in range(dim)])
        reaction, size = partials.get(VALUE, algebra.ZERO), np.abs(matrix).max()
        self_adjoint = np.abs(drift).max() * problem.domain.sides.min() <= 1e-9 * size
        if not (size and self_adjoint and np.linalg.eigvalsh(matrix).min() >= 0 and sampled(reaction).min() >= 0):
            return None
        gradient = [algebra.field(0, Derivative((i,))) for i in range(dim)]
        rows = ([k * gradient[j] for (row, j), k in conductivity.items() if row == i] for i in range(dim))
        flux = tuple(map(algebra.add, rows))
        operator = algebra.add(factor * algebra.field(0, derivative) for derivative, factor in partials.items())
        energy = algebra.add(f * g for f, g in zip(flux, gradient, strict=True)) + reaction * algebra.field(0) ** 2
        return cls(operator, -algebra.without_fields(equation) / mass, flux, energy)


def maximal_regularity(solution: Reconstruction) -> dict[str, Any]:
    """Each of the `TERMS` in the discrete maximal-regularity relation, at the last time and in the user's units.

    A trained network meets it with Π̃f + ζ for the source, and with a term for the boundary, which
    vanishes where u = 0 or u_n = 0 holds exactly. `relation` says whether the theory makes `gap` zero
    (equality), not negative (inequality), or neither (none), up to the error of quadrature in space.

    Args:
        solution: Of one linear equation u_t + A u = f, with A self-adjoint, by a Runge–Kutta scheme.

    Returns:
        The terms and `relation`, by name.

    Example:
        >>> maximal_regularity(solve(rod, scheme="gauss"))["relation"]
        'equality'
    """
    problem, grid, scheme = solution.problem, solution.grid, solution.grid.scheme
    if not scheme.reconstructs or (parabolic := Parabolic.of(problem)) is None:
        raise InputError(
            "maximal regularity needs a Runge–Kutta scheme and one linear equation u_t + A u = f, with A"
            " self-adjoint, of second order and independent of time."
        )
    if problem.variables.backwards:  # the relation holds in the mirrored time
        solution = Reconstruction(problem, solution.trial, grid, solution.device)
    relation, times, step_sizes = Relation.of(scheme), grid.times[None], grid.step_sizes
    count = int(np.clip(_MAX_VALUES / (times.size * problem.dim), 256, 2**14))

    def modes(nodal: Array, points: Points, order: int = 0) -> Array:
        """Legendre coefficients (points, intervals, q) of Π, or of the rate, from values at the nodes."""
        windows = np.lib.stride_tricks.sliding_window_view(nodal, len(scheme.nodes), axis=1)[:, :: scheme.stages]
        matrix = scheme.operator.project @ scheme.operator.basis[order]
        return np.asarray(np.sqrt(points.weights)[:, None, None] * (windows @ matrix.T) / step_sizes[:, None] ** order)

    def total(a: Array, b: Array) -> float:
        return float(relation.product(a, b, step_sizes)[-1])

    inside = problem.domain.quadrature(count)
    u, au = np.moveaxis(solution.table([algebra.field(0), parabolic.operator], inside.x, times), -1, 0)
    rate, operator = modes(u, inside, 1), modes(au, inside)
    samples = grid.knots[:-1, None] + step_sizes[:, None] * scheme.source.at
    f = evaluate_on(parabolic.source, inside, samples.ravel()).numpy().reshape(-1, *samples.shape)
    source = np.sqrt(inside.weights)[:, None, None] * f @ scheme.source.project.T
    first, last = inside.weights @ solution.table([parabolic.energy], inside.x, times[:, [0, -1]])[..., 0]

    edge = problem.domain.boundary(problem.domain.faces, 2 ** int(np.log2(count / 4)), [8])
    assert edge.normals is not None
    values = solution.table([algebra.field(0), *parabolic.flux], edge.x, times)
    outward = np.einsum("pwi,pi->pw", values[..., 1:], edge.normals)
    for axis in problem.periodic:  # what leaves by one face comes back by the other
        outward[np.isclose(edge.x[:, axis, None], problem.domain.bounds[axis], rtol=1e-12, atol=0).any(axis=1)] = 0

    left = {"energy": float(last), "rate": total(rate, rate), "operator": total(operator, operator)}
    right = {"initial_energy": float(first), "forcing": total(rate + operator, rate + operator)}
    right["boundary"] = 2 * total(modes(outward, edge), modes(values[..., 0], edge, 1))
    residual = rate + operator - source
    more = {"source": total(source, source), "residual": total(residual, residual)}
    return {"relation": relation.kind, **left, **right, "gap": sum(right.values()) - sum(left.values()), **more}


def error_bound(solution: Reconstruction, times: Array) -> Array | None:
    """A bound on the root mean square of the error at each time, if the theory gives one.

    With A not negative and boundary conditions that û meets exactly, |e(t)| ≤ |e(0)| + ∫ |û_t + A û - f|.
    """
    problem, grid = solution.problem, solution.grid
    if (parabolic := Parabolic.of(problem)) is None or not _meets_its_boundary_conditions(solution):
        return None
    at, weights = gauss(grid.scheme.stages + 2), gauss_weights(grid.scheme.stages + 2)
    features = problem.features  # the quadrature must see the narrow data, even where the solution did not
    knots = np.union1d(grid.knots, features.time.knots()) if features.narrow else grid.knots
    samples = (knots[:-1, None] + np.diff(knots)[:, None] * at).reshape(1, -1)
    count = int(np.clip(_MAX_VALUES / (samples.size * problem.dim), 256, 2**13))
    rule = features.points((), count, [8]) if features.narrow else problem.domain.quadrature(count)
    residual = solution.table([_RATE + parabolic.operator - parabolic.source], rule.x, samples)[..., 0]
    sizes = np.sqrt(rule.weights @ residual**2 / rule.weights.sum()).reshape(-1, len(at)) @ weights
    points = features.points((), 2**15, [8])
    misfit = solution.table([algebra.field(0) - problem.initial[0]], points.x, problem.variables.times([[0]]))
    # A time inside an interval is charged for the whole of it.
    totals = np.append(0, np.cumsum(sizes * np.diff(knots)))[np.searchsorted(knots, times).clip(max=len(sizes))]
    return np.asarray(np.sqrt(np.average(misfit.ravel() ** 2, weights=points.weights)) + totals)


def _meets_its_boundary_conditions(solution: Reconstruction) -> bool:
    """Whether each face is periodic, or has a steady value that is built into the network."""
    problem = solution.problem
    if sum(len(part.faces) for part in problem.boundary) + 2 * len(problem.periodic) != len(problem.domain.faces):
        return False
    conditions = [condition for part in problem.boundary for condition in part.conditions]
    return all(condition in solution.trial.built_in and not condition.uses("time") for condition in conditions)
