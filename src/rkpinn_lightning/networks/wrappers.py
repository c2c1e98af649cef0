"""Trial functions that are built around a network.

One builds in Dirichlet conditions, as u = g + Φ · network with Φ = 0 where u = g. The other picks the states from the
network's outputs, where there are materials or states that do not vary in space.
"""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, located
from ..language import TIME_AXIS, VALUE, Array, Derivative, Expr, algebra
from ..language.evaluation import evaluate_at, evaluate_on
from ..problem import Partition, Problem
from ..problem.parts import Part, dirichlet_value
from ..spaces import Query, Trial, Values, derivatives_in
from .measured import Measured, Measurements


class Formula(Trial):
    """States given by expressions. These use the states of an `inner` trial function."""

    def __init__(self, states: Sequence[Expr], dim: int, inner: Trial) -> None:
        super().__init__()
        self.states, self.dim, self.inner = list(states), dim, inner
        self._derivatives: dict[Derivative, list[Expr]] = {}

    def around(self, inner: Trial) -> Trial:
        other = Formula(self.states, self.dim, self.inner.around(inner))
        other._derivatives = self._derivatives
        return other

    def _exprs(self, query: Query) -> Mapping[Derivative, list[Expr]]:
        for derivative in query.derivatives - self._derivatives.keys():
            self._derivatives[derivative] = [algebra.take(state, derivative, self.dim) for state in self.states]
        return {derivative: self._derivatives[derivative] for derivative in sorted(query.derivatives)}

    def forward(self, queries: Sequence[Query]) -> list[Values]:
        """The values for each query."""
        wanted = [self._exprs(query) for query in queries]
        needs = [derivatives_in(expr for row in exprs.values() for expr in row) for exprs in wanted]
        inner = self.inner([q._replace(derivatives=need) for q, need in zip(queries, needs, strict=True)])
        return [
            {d: torch.stack([evaluate_at(e, q.x, q.t, values) for e in row], dim=-1) for d, row in exprs.items()}
            for q, exprs, values in zip(queries, wanted, inner, strict=True)
        ]


class Lifted(Formula, Measured):
    """An `inner` trial function v, changed to meet every Dirichlet condition: u = g + Φ (v - offset) / max |Φ|.

    g interpolates the prescribed values. Φ is the user's `distance`, or else the product of the faces' level-set
    functions, each divided by its mean modulus over the domain.
    """

    def __init__(self, inner: Trial, problem: Problem, offsets: Array, distance: str | None = None) -> None:
        super().__init__([algebra.field(index) for index in range(len(problem.states))], problem.dim, inner)
        self.built_in = [c for part in problem.boundary for c in _on_whole_faces(part, problem) if dirichlet_value(c)]
        self._prescribed, self._distance = _prescribed_values(problem), None
        parts = [part for pairs in self._prescribed.values() for part, _ in pairs]
        with located("exact_dirichlet"):
            if not parts:
                raise InputError("the problem has no condition of the form 'u = value'. Remove this setting.")
            if distance is not None:
                self._distance = _checked_distance(problem, distance, parts)
            faces = dict.fromkeys(face for part in parts for face in part.faces)
            self._level_sizes = {face: _inside(problem, face.level).abs().mean().item() for face in faces}
            samples = [_inside(problem, self._phi(index)) for index in self._prescribed]
            if any(phi.min() < 0 < phi.max() for phi in samples):
                raise InputError("the distance function vanishes inside the domain. Give one that does not, as text.")
        self._offsets, self._peaks = offsets, np.array([phi.abs().max().item() for phi in samples])
        self._lift()

    def _levels(self, index: int) -> list[Expr]:
        """For each part on which a state is prescribed, a function of order one that vanishes there."""
        parts = (part for part, _ in self._prescribed[index])
        return [algebra.product([face.level / self._level_sizes[face] for face in part.faces]) for part in parts]

    def _phi(self, index: int) -> Expr:
        return algebra.product(self._levels(index)) if self._distance is None else self._distance

    def _lift(self) -> None:
        """Write each prescribed state as a formula in the inner one."""
        for (index, pairs), peak in zip(self._prescribed.items(), self._peaks.tolist(), strict=True):
            free = self._phi(index) / peak * (algebra.field(index) - self._offsets[index])
            self.states[index] = _blend([value for _, value in pairs], self._levels(index)) + free
        self._derivatives.clear()

    def measurements(self) -> Measurements:
        return {"offsets": self._offsets, "levels": np.array([*self._level_sizes.values()]), "peaks": self._peaks}

    def set_measurements(self, saved: Measurements) -> None:
        self._level_sizes = dict(zip(self._level_sizes, saved["levels"].tolist(), strict=True))
        self._offsets, self._peaks = saved["offsets"].reshape(self._offsets.shape), saved["peaks"]
        self._lift()


def _on_whole_faces(part: Part, problem: Problem) -> list[Expr]:
    """The conditions of a part that can be built in. Φ vanishes on a whole face, so one on less stays in the loss."""
    return [c for c in part.conditions if part.test is algebra.ONE and problem.is_distributed(c)]


def _prescribed_values(problem: Problem) -> dict[int, list[tuple[Part, Expr]]]:
    """For each state, the parts on which it is prescribed, with its values. A velocity takes its field's rate."""
    prescribed: dict[int, list[tuple[Part, Expr]]] = {}
    for part in problem.boundary:
        given = dict(filter(None, map(dirichlet_value, _on_whole_faces(part, problem))))
        held = {v: given[u] for u, v in problem.velocities.items() if u in given}
        rates = {v: algebra.differentiate(value, TIME_AXIS, problem.dim) for v, value in held.items()}
        for index, value in (rates | given).items():
            prescribed.setdefault(index, []).append((part, value))
    return prescribed


def _inside(problem: Problem, expr: Expr) -> Tensor:
    return evaluate_on(expr, problem.domain.interior(4096, [0]))


def _blend(values: list[Expr], levels: list[Expr]) -> Expr:
    """Transfinite interpolation: a function that takes each value where its level vanishes."""
    if len(set(values)) == 1:
        return values[0]
    weights = [algebra.product(levels[:k] + levels[k + 1 :]) ** 2 + 1e-30 for k in range(len(levels))]
    return algebra.add(w * value for w, value in zip(weights, values, strict=True)) / algebra.add(weights)


def _checked_distance(problem: Problem, distance: str, parts: list[Part]) -> Expr:
    phi = problem.expression(distance)
    if phi.uses("field", "time"):
        raise InputError("a distance function may use only the coordinates. Remove the rest.")
    for part in parts:
        points = problem.domain.boundary(part.faces, 256, [0])
        if not evaluate_on(phi, points).abs().max() < 1e-6 * _inside(problem, phi).abs().max():
            raise InputError(f"'{distance}' is not 0 on the boundary part '{part.name}'. Give a function that is.")
    return phi


class Selection(Trial, Measured):
    """An `inner` function has an output for each state in each material, and each point takes those of its own.

    A state that does not vary in space is an output at one fixed point. Its queries follow all the others.
    """

    def __init__(self, inner: Trial, problem: Problem, materials: Partition | None) -> None:
        super().__init__()
        self.inner, self._problem, self._materials = inner, problem, materials
        self._uniform = np.isin(range(len(problem.states)), problem.lumped)

    def around(self, inner: Trial) -> Trial:
        return Selection(inner, self._problem, self._materials)

    def measurements(self) -> Measurements:
        """Any partition, which orders the outputs. Its formula is JSON in bytes, so that the state is all tensors."""
        if self._materials is None:
            return {}
        label = json.dumps(algebra.dump(self._materials.label)).encode()
        return {"label": np.frombuffer(label, np.uint8), "codes": self._materials.codes}

    def set_measurements(self, saved: Measurements) -> None:
        if self._materials is not None:
            label = algebra.restore(json.loads(saved["label"].tobytes()))
            self._materials = Partition(label, saved["codes"].reshape(len(self._materials)))

    def forward(self, queries: Sequence[Query]) -> list[Values]:
        """The values for each query."""
        problem, count = self._problem, len(self._uniform)
        fixed = [self._at_the_fixed_point(query) for query in queries if problem.lumped]
        answers = self.inner([*queries, *fixed])
        for k, query in enumerate(queries):
            if self._materials:
                own = count * self._materials(query.x)[:, None, None] + torch.arange(count, device=query.x.device)
                answers[k] = {d: v.gather(2, own.expand(-1, v.shape[1], -1)) for d, v in answers[k].items()}
            if fixed:
                uniform, values = torch.tensor(self._uniform, device=query.x.device), answers[len(queries) + k]
                answers[k] = {
                    d: torch.where(uniform, 0.0 if d.in_space(problem.dim) else values[d][..., :count], v)
                    for d, v in answers[k].items()
                }
        return list(answers[: len(queries)])

    def _at_the_fixed_point(self, query: Query) -> Query:
        dim, middle = self._problem.dim, query.x.new_tensor(self._problem.domain.bounds.mean(axis=1))
        x = torch.cat([middle.expand(query.x.shape[0], -1), query.x[:, dim:]], dim=1)
        return Query(x, query.t, frozenset(d for d in query.derivatives | {VALUE} if not d.in_space(dim)))
