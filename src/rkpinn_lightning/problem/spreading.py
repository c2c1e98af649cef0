"""Thin sources, spread out until a small network can follow them.

A thin source gives the solution a kink, which a smooth network finds only if it is rounded. Spreading keeps the
source's integral and its centre, so the solution changes only nearby, as in an immersed boundary method.
"""

import copy

import numpy as np

from . import algebra
from .algebra import Expr
from .episodes import episode_ends
from .features import NARROW, ROUND_OFF, Detail, Features
from .problem import Problem
from .variables import Array

SPREAD = 0.01
"""The kernel's width, as a share of the domain's. A point source in a rod is then out by 4e-4, and at 0.03 by 4e-3."""

_LONGEST = 10  # in those widths. A longer stretch of narrow data is a pattern or a path, and not a thin source
_MOST_POINTS = 512  # of quadrature along an axis, since each may become a term of an expression
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def spread_sources(problem: Problem) -> Problem:
    """The problem with its thin sources spread, or the problem itself if it has none."""
    if all(detail.finest >= NARROW for detail in problem.features.space):
        return problem
    other = copy.copy(problem)
    other.equations = [_spread_equation(problem, equation) for equation in problem.equations]
    return problem if other.equations == problem.equations else other


def _spread_equation(problem: Problem, equation: Expr) -> Expr:
    """An unknown may move a source, and with no derivative in space the solution is as thin as its source."""
    operator, source = algebra.split_source(equation)
    if source.uses("call", "unknown") or not any(leaf.data[1].order for leaf in equation.fields):
        return equation
    alone, spread = copy.copy(problem), source
    alone.equations, alone.initial, alone.boundary = [source], {}, []
    for axis, detail in enumerate(Features(alone).space):
        stretches = _thin_stretches(detail)
        if sum(map(len, stretches)) * len(_NODES) <= _MOST_POINTS:
            spread = _along(spread, algebra.coordinate(axis), stretches, detail.limits)
    return equation if spread is source else operator + spread


def _thin_stretches(detail: Detail) -> list[Array]:
    """The knots of each run of short episodes that holds narrow data."""
    ends, knots, span = episode_ends(detail), detail.knots(), np.ptp(detail.limits)
    lulls = np.flatnonzero(np.diff(ends) > _LONGEST * SPREAD * span)
    runs = zip(ends[np.append(0, lulls + 1)], ends[np.append(lulls, -1)], strict=True)
    found = [np.union1d([a, b], knots[(a < knots) & (knots < b)]) for a, b in runs if a < b]
    return [run for run in found if np.diff(run).min() < SPREAD * span and np.ptp(run) <= _LONGEST * SPREAD * span]


def _along(source: Expr, x: Expr, stretches: list[Array], limits: Array) -> Expr:
    """A source spread along one axis. Factors that are constant along it are kept apart, so that the rest folds."""
    varying = [x in arg.nodes for arg in source.args]
    if not stretches or not any(varying):
        return source
    if source.op == "add" or (source.op, varying) in (("mul", [0, 1]), ("mul", [1, 0]), ("div", [1, 0])):
        return algebra.apply(source.op, *(_along(arg, x, stretches, limits) for arg in source.args))

    def at(place: float) -> Expr:
        return algebra.substitute(source, {x: algebra.constant(place)})

    width, gap, spread, lumps = SPREAD * np.ptp(limits), ROUND_OFF * np.abs(limits).max(), source, []
    for knots in stretches:
        low, high, halves = knots[0] - gap, knots[-1] + gap, np.diff(knots)[:, None] / 2
        places, weights = (knots[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel()
        # What stands out from a straight line across the stretch is spread. At a face the line is level.
        left, right = at(low if low > limits[0] else high), at(high if high < limits[1] else low)
        line = left + (right - left) * ((x - low) / (high - low))
        excess = [at(place) - algebra.substitute(line, {x: algebra.constant(place)}) for place in places]
        inside = algebra.apply("<", algebra.constant(low), x) * algebra.apply("<", x, algebra.constant(high))
        spread = algebra.apply("where", inside, line, spread)
        centres = np.linspace(low, high, int((high - low) / width) + 2)
        for centre, hat in zip(centres, np.eye(len(centres)), strict=True):
            shares = weights * np.interp(places, centres, hat)
            mass = algebra.add(part * share for part, share in zip(excess, shares, strict=True))
            integral = width * np.ptp(np.tanh((limits - centre) / width))
            lumps.append(mass * (algebra.apply("sech", (x - centre) / width) ** 2 / integral))
    return algebra.add([spread, *lumps])
