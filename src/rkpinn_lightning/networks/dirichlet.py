"""Dirichlet conditions built into the trial function: u = g + Φ · network, with Φ = 0 where u = g."""

from torch import Tensor

from ..errors import InputError, located
from ..language import algebra
from ..language.algebra import TIME_AXIS, Expr
from ..language.evaluation import evaluate_on
from ..language.variables import Array
from ..problem import Problem
from ..problem.parts import Part, dirichlet_value
from ..spaces.trial import Formula, Trial


def _on_whole_faces(part: Part, problem: Problem) -> list[Expr]:
    """A distance function vanishes on a whole face, so a condition on a part of one stays in the loss."""
    return [c for c in part.conditions if part.test is algebra.ONE and problem.is_distributed(c)]


class Lifted(Formula):
    """A trial function that meets the conditions in `built_in` by construction."""

    def __init__(self, states: list[Expr], problem: Problem, inner: Trial) -> None:
        super().__init__(states, problem.dim, inner)
        self.built_in = [c for part in problem.boundary for c in _on_whole_faces(part, problem) if dirichlet_value(c)]


def impose_dirichlet(trial: Trial, problem: Problem, offsets: Array, distance: str | None = None) -> Trial:
    """`trial`, changed to meet every Dirichlet condition exactly. `distance` is the user's own Φ."""
    prescribed: dict[int, list[tuple[Part, Expr]]] = {}
    for part in problem.boundary:
        given = dict(filter(None, map(dirichlet_value, _on_whole_faces(part, problem))))
        rates = {
            v: algebra.differentiate(given[u], TIME_AXIS, problem.dim)
            for u, v in problem.velocities.items()
            if u in given
        }
        for index, value in (rates | given).items():
            prescribed.setdefault(index, []).append((part, value))
    states = [algebra.field(index) for index in range(len(problem.states))]
    with located("exact_dirichlet"):
        if not prescribed:
            raise InputError("the problem has no condition of the form 'u = value'. Remove this setting.")
        for index, pairs in prescribed.items():
            levels = [_level(problem, part) for part, _ in pairs]
            phi = algebra.product(levels) if distance is None else _checked(problem, distance, [p for p, _ in pairs])
            free = phi / _inside(problem, phi).abs().max().item() * (states[index] - offsets[index])
            states[index] = _blend([value for _, value in pairs], levels) + free
            if _inside(problem, phi).min() < 0 < _inside(problem, phi).max():
                raise InputError("the distance function vanishes inside the domain. Give one that does not, as text.")
    return Lifted(states, problem, trial)


def _inside(problem: Problem, expr: Expr) -> Tensor:
    return evaluate_on(expr, problem.domain.interior(4096, [0]))


def _level(problem: Problem, part: Part) -> Expr:
    return algebra.product([face.level / _inside(problem, face.level).abs().mean().item() for face in part.faces])


def _blend(values: list[Expr], levels: list[Expr]) -> Expr:
    """Transfinite interpolation: a function that takes each value where its level vanishes."""
    if len(set(values)) == 1:
        return values[0]
    weights = [algebra.product(levels[:k] + levels[k + 1 :]) ** 2 + 1e-30 for k in range(len(levels))]
    return algebra.add(w * value for w, value in zip(weights, values, strict=True)) / algebra.add(weights)


def _checked(problem: Problem, distance: str, parts: list[Part]) -> Expr:
    phi = problem.expression(distance)
    if phi.uses("field", "time"):
        raise InputError("a distance function may use only the coordinates. Remove the rest.")
    for part in parts:
        points = problem.domain.boundary(part.faces, 256, [0])
        if not evaluate_on(phi, points).abs().max() < 1e-6 * _inside(problem, phi).abs().max():
            raise InputError(f"'{distance}' is not 0 on the boundary part '{part.name}'. Give a function that is.")
    return phi
