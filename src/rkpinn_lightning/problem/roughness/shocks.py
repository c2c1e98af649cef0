"""Seeing that a shock forms: the characteristics of a first-order system are about to cross."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ...errors import RunError
from ...language import VALUE, Array, Derivative, Expr, algebra
from ...language.evaluation import evaluate_at
from ..problem import Problem


@dataclass(frozen=True)
class ShockPolicy:
    """When a coming crossing of characteristics counts as a shock. No tuning is recorded for these."""

    horizon: float = 0.1  # a crossing that is further off than this share of the time span may yet be averted
    over_damping: float = 2  # the compression must be so many times the rate of any source, which could hold it back
    span: float = 1 / 128  # how far to each side the speeds are compared, as a share of the domain
    least_jump: float = 0.03  # the share of their range by which they must differ there. A ripple's speeds do not
    step: float = 1e-6  # the step of a difference quotient, as a share of the domain


POLICY = ShockPolicy()


class Shock(NamedTuple):
    """Where and when a shock forms, and the range of the `speed` of the waves that make it."""

    x: Array
    t: float
    speed: float

    def check_form(self, problem: Problem) -> None:
        """Refuse to go on with equations that do not say how fast this shock moves."""
        if loose := [number for number, law in enumerate(problem.laws, start=1) if not law.conservative]:
            place = ", ".join(f"{name} = {x:.4g}" for name, x in zip(problem.coordinates, self.x, strict=True))
            time = problem.variables.mirrored(self.t)
            raise RunError(
                f"problem.equations: a shock forms near {place} at about t = {time:.4g}, and equation {loose[0]} is"
                " not in conservation form, so it does not say how fast the shock moves. Write each term that has a"
                " derivative as the rate or the flux of a conserved quantity, as in u_t + diff(u^2/2, x) = 0 for"
                " u_t + u*u_x = 0. Or add the physical viscosity, or end problem.time before the shock."
            )


class Characteristics:
    """The characteristics of the system E u_t + Σ B_i u_i + s = 0, where E, B and s hold no derivative."""

    def __init__(self, problem: Problem) -> None:
        self.problem, states = problem, range(len(problem.states))
        gradient = [Derivative((axis,)) for axis in range(problem.dim)]

        def slopes(equations: list[Expr], derivative: Derivative) -> list[Expr]:
            return [algebra.partial(e, algebra.field(state, derivative)) for e in equations for state in states]

        self._rate, *self._along = (slopes(problem.equations, d) for d in (Derivative(time=1), *gradient))
        flat = {leaf: algebra.ZERO for e in problem.equations for leaf in e.fields if leaf.derivative != VALUE}
        self._source = slopes([algebra.substitute(e, flat) for e in problem.equations], VALUE)

    @classmethod
    def of(cls, problem: Problem) -> "Characteristics | None":
        """A problem's characteristics, if it is a quasilinear system of first order in which they can cross."""
        if problem.lumped or problem.materials:
            return None
        rows = [[leaf.derivative for leaf in equation.fields] for equation in problem.equations]
        first_order = all(d.order + d.time <= 1 for row in rows for d in row)
        if not (first_order and all(any(d.time for d in row) for row in rows) and len(rows) == len(problem.states)):
            return None
        found = cls(problem)
        leaves = [leaf for matrix in (found._rate, *found._along) for entry in matrix for leaf in entry.fields]
        return found if problem.order and leaves and all(leaf.derivative == VALUE for leaf in leaves) else None

    def _over_rate(self, entries: list[Expr], x: Array, t: float, u: Array) -> Array:
        """E⁻¹ times a matrix, at some points where the states are `u`: (points, states, states)."""
        at = torch.tensor(x), torch.full((1, 1), t, dtype=torch.float64), {VALUE: torch.tensor(u)[:, None]}
        tables = (torch.cat([evaluate_at(entry, *at) for entry in each], dim=1) for each in (self._rate, entries))
        rate, matrix = (table.nan_to_num(0, 0, 0).view(len(u), -1, u.shape[1]) for table in tables)
        return np.asarray(np.linalg.pinv(rate.numpy()) @ matrix.numpy())

    def _speeds(self, axis: int, x: Array, t: float, u: Array) -> Array:
        """The characteristic speeds along an axis, in rising order: (points, states)."""
        return np.sort(np.linalg.eigvals(self._over_rate(self._along[axis], x, t, u)).real, axis=1)

    def range_of_speeds(self, x: Array, t: float, u: Array) -> float:
        """The most that the speed of a family of waves differs between some points."""
        return max(float(np.ptp(self._speeds(axis, x, t, u), axis=0).max()) for axis in range(self.problem.dim))

    def crossing(self, x: Array, t: float, states: Callable[[Array, Derivative], Array]) -> Shock | None:
        """The first shock, if any, that some `states` (points, states) are about to make from some points at a time."""
        problem, u, shocks = self.problem, states(x, VALUE), []
        damping = np.abs(np.linalg.eigvals(self._over_rate(self._source, x, t, u))).max(axis=1)
        for axis, along in enumerate(np.eye(problem.dim)):
            speeds, waves = np.linalg.eig(self._over_rate(self._along[axis], x, t, u))
            strengths = (np.linalg.pinv(waves) @ states(x, Derivative((axis,)))[..., None])[..., 0]
            side, periodic = problem.domain.sides[axis], axis in problem.periodic
            around = (np.clip(x + way * POLICY.span * side * along, *problem.domain.bounds.T) for way in (-1, 1))
            behind, ahead = (self._speeds(axis, x, t, states(each, VALUE)) for each in around)
            for family, own in enumerate(speeds.real.argsort(axis=1).T):
                # Only a family's own waves steepen it. A contact, which does not, also changes its speed.
                slope = (waves * strengths[:, None])[np.arange(len(u)), :, own].real
                speed = speeds.real[np.arange(len(u)), own]
                nudged = self._speeds(axis, x, t, u + POLICY.step * side * slope)[:, family]
                compression = (speed - nudged) / (POLICY.step * side)
                wait = 1 / np.maximum(compression, 1 / problem.duration)
                place = x if periodic else x + np.outer(speed * wait, along)
                soon = wait < min(POLICY.horizon * problem.duration, problem.end - t)
                soon &= compression > POLICY.over_damping * damping
                soon &= (behind - ahead)[:, family] > POLICY.least_jump * np.ptp(speed)
                soon &= problem.domain.contains(place)
                if soon.any():
                    first = np.flatnonzero(soon)[wait[soon].argmin()]
                    shocks.append(Shock(place[first], t + wait[first], float(np.ptp(speed))))
        return min(shocks, key=lambda shock: shock.t, default=None)
