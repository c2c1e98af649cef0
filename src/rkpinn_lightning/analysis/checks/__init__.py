"""The independent checks: what must hold before an answer is trusted, whatever its solver says of it."""

import math
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from ...language import GOLDEN, algebra
from ...language.evaluation import evaluate_on
from ...problem import Problem, Scales
from ...problem.interfaces import derivatives_in_space
from ...problem.parts import places_of
from ...problem.sections.tabulated import out_of_range
from ...solvers.posedness import ill_posedness
from ...solvers.result import UNTRUSTED, Result
from ...solvers.survey import members_of
from ...spaces import Reconstruction
from .balance import imbalance
from .passed_over import lost_impulses, skipped_bands
from .policy import POLICY


def checked(solution: Reconstruction, result: Result) -> Result:
    """A result with the verdict of the integral balance, and with what is known of the problem's data."""
    problem, estimate, features = solution.problem, result.estimate, solution.problem.features
    faults = result.faults + [
        f"problem.{key} has detail that is too fine to follow. Widen it, or replace it by its mean."
        for key in dict.fromkeys(features.missed)
    ]
    faults += [
        f"the equations change in a narrow band near {name} = {value:.4g}, which the steps passed over. Widen it."
        for name, value in skipped_bands(solution)
    ][:1]
    faults += ill_posedness(solution, scales := Scales(problem)) + _unjoined(problem)[:1]
    faults += lost_impulses(solution)[:1] + _tables_out_of_range(solution, estimate.later)[:1]
    if faults:
        estimate = replace(estimate, total=math.inf, fit=math.inf, later=math.inf, peak=None, monitors={})
    claimed = estimate.total if estimate.data is None else estimate.fit + estimate.time
    limit = max(POLICY.contradiction * claimed, POLICY.negligible_error)
    if estimate.later <= UNTRUSTED and (found := imbalance(solution, scales, limit)):
        faults.append(
            f"the integral of {found.key} does not balance, which shows an error of about {found.error:.0e} or more."
            " Some of the data may have fallen between the solver's points."
        )
        estimate = replace(estimate, total=found.error, fit=found.error, later=found.error)
    spacings = " and ".join(f"{size:.2g} in {name}" for name, size in features.resolutions().items())
    sampled = f"Python functions in the data were checked at a resolution of {spacings}. Finer detail could be missed."
    tables = [table for key, table in problem.tables.items() if key != "reference"]  # which the answer does not rest on
    notes = [*result.notes, *([sampled] if spacings else []), *(note for table in tables for note in table.notes)]
    warnings, floating = result.warnings + _nonconservative_forms(problem) + _undriven(problem), _floating(problem)
    warnings += [doubt for table in tables for doubt in table.doubts if doubt not in warnings]
    (faults if len(floating) == len(problem.fields) else warnings).extend(floating)
    return replace(result, estimate=estimate, faults=faults, notes=notes, warnings=warnings)


def checked_over_range(family: Reconstruction, result: Result) -> Result:
    """A family's result with the verdict of the checks on some of its members. The first that fails is named."""
    found, own = result, replace(result, estimate=result.estimate.of_a_member())
    members, spreads, least = members_of(family)
    sizeable = (
        each
        for each, spread in zip(members, spreads, strict=True)
        if not (spread < POLICY.vanishing_member * least).any()
    )
    for member in islice(sizeable, POLICY.members):
        found = checked(member, own)
        if faults := [f"with {member.problem.setting}, {fault}" for fault in found.faults[len(result.faults) :]]:
            estimate = replace(found.estimate, worst=found.estimate.total)
            return replace(found, faults=result.faults + faults, estimate=estimate)
    return replace(found, estimate=result.estimate)


def _tables_out_of_range(solution: Reconstruction, error: float) -> list[str]:
    """A sentence for each condition that uses a table past its range, by more than the solution's `error` explains."""
    problem, knots = solution.problem, solution.grid.knots
    later = knots[knots > problem.start + POLICY.settling_time * problem.duration]
    times = np.union1d(
        problem.variables.times(np.linspace(0.02, 1, 50)), later[:: len(later) // POLICY.table_times + 1]
    )
    parts = [part for part in (*problem.boundary, *problem.integrals) if not part.point]
    places = [(expr, ()) for expr in (*problem.equations, *problem.initial.values(), *problem.monitors.values())]
    found, margin = [], float(np.clip(3 * error, *POLICY.table_margin))
    for expr, faces in places + [(condition, part.faces) for part in parts for condition in part.conditions]:
        if not expr.find_nested(algebra.Tabulated):
            continue
        for whole, points in places_of(expr, problem.domain, faces, rim=True):
            values = partial(solution.at_points, points=points, times=times)
            if fault := out_of_range(whole, values, fields=True, slack=margin):
                found.append(f"problem.tables: {fault} Its last values were held.")
    return found


def _floating(problem: Problem) -> list[str]:
    """A warning for each field that is fixed only up to a constant."""
    point = "".join(f", {x:.2g}" for x in problem.domain.interior(1, [0]).x[0, :3])
    return [
        f"{name} is fixed only up to a constant, and is given with a mean of 0. To fix it, give its value on a part of"
        f" the boundary, or add an equation such as 'integral({name}) = 0' or 'at({name}{point}) = 0'."
        for name in (problem.fields[index].partition(".")[0] for index in problem.floating)
    ]


def _undriven(problem: Problem) -> list[str]:
    """A warning for a steady problem that zero solves, unless a guess leads away from that."""
    if not problem.steady or any(algebra.without_fields(c) is not algebra.ZERO for c in problem.conditions):
        return []
    if problem.guess and not all(map(algebra.is_linear, problem.conditions)):
        return []
    name = problem.fields[0].partition(".")[0]
    return [
        "nothing drives this problem, so zero solves it. If another solution is fixed only up to a factor, add an"
        f" equation such as 'integral({name}) = 1'. A nonlinear problem may need a 'guess'."
    ]


def _unjoined(problem: Problem) -> list[str]:
    """A sentence for each equation whose flux is switched off in a region, where nothing makes it continuous."""
    found, points = [], problem.domain.interior(1024, [9])
    for number, equation in enumerate(problem.reduction.written, start=1):
        for leaf in (leaf for leaf in derivatives_in_space(equation) if derivatives_in_space(leaf.operand)):
            factor = algebra.partial(equation, leaf)
            switched = algebra.switches_in_space(factor) and not factor.uses("field", "deferred", "integral")
            if switched and not evaluate_on(factor, points, problem.variables.times([GOLDEN])).all():
                found.append(
                    f"equation {number} holds in a part of the domain only, and its flux is not continuous at the edge."
                    " Give the equations by region, as in 'equations: {wall: ..., rest: ...}'."
                )
    return found


def _nonconservative_forms(problem: Problem) -> list[str]:
    """A warning for each equation in which a coefficient that jumps in space multiplies a second derivative."""
    found = []
    for number, equation in enumerate(problem.equations, start=1):
        if number in problem.conserving:
            continue
        slopes = {leaf: algebra.partial(equation, leaf) for leaf in equation.fields if leaf.derivative.order == 2}
        for leaf, slope in slopes.items():
            if algebra.switches_in_space(slope):
                name = problem.states[leaf.index]
                found.append(
                    f"in equation {number}, a coefficient that jumps multiplies a second derivative of {name}. That"
                    f" keeps the slope continuous, and not the flux. Between materials, div(k*grad({name})) is usually"
                    " meant."
                )
                break
    return found
