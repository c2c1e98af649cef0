"""What the direct solve tells its user: what it is doing, how far it has got, and what to change."""

from ...problem import Problem
from .. import wording
from ..result import Result, Status
from ..solver import Solver
from .forward import ForwardSolve


def description(solver: Solver, method: str = "Direct solve in a separable expansion") -> str:
    """One line on a solver that works by a method."""
    origin = ", from a warm start" if solver.additions.start else ""
    return f"{method}{origin}; {wording.in_time(solver.settings, solver.grid)}; {wording.goal(solver.settings)}."


def milestones(forward: ForwardSolve) -> list[str]:
    """A line for each complete level."""
    return [f"level {number}: {level}" for number, level in enumerate(forward.levels, start=1)]


def advice(forward: ForwardSolve, result: Result) -> str:
    """What to change for a better answer."""
    problem, more_work = forward.problem, f"raise {forward.settings.limit_keys}"
    if not forward.levels and result.status in (Status.OUT_OF_TIME, Status.NO_SOLUTION):
        return more_work if forward.finished else "resume the run"
    if result.status is Status.DIVERGED:
        return "check the signs, the conditions and the time span"
    if result.status is Status.INCONSISTENT:
        return "check the conditions, or give another problem.guess"
    if not (forward.adaptive and forward.levels) or (result.converged and result.estimate.improve == "data"):
        found = wording.advice(result, forward.trial.grid, f"lower model.tolerance or {more_work}")
    elif result.status in (Status.STALLED, Status.OUT_OF_MEMORY):  # more work would change nothing
        found = _what_limits(problem, result.status)
    else:
        refined = " and ".join(name for name, has in (("space", problem.dim), ("time", not problem.steady)) if has)
        found = f"{'lower model.tolerance' if result.converged else more_work}, which refines {refined}"
    if problem.dim > 3 and result.estimate.later > forward.policy.unresolved:
        return f"{found}; if few modes cannot describe the solution, try model.network: mlp"
    return found


def _what_limits(problem: Problem, status: Status) -> str:
    """Advice for a solve that more work would not help. It names only what the problem is known to have."""
    if problem.singularities:
        where = ", ".join(f"{problem.coordinates[axis]} = {at:g}" for axis, at in problem.singularities[0].items())
        return f"the solution may be singular at {where}: round the shape or blend the conditions there"
    if any(len(detail.breaks) for detail in (*problem.features.space, problem.features.time)):
        return "smooth the jumps and kinks in the data, or try another model.degree"
    limit = "memory" if status is Status.OUT_OF_MEMORY else "round-off"
    return f"{limit} may limit the accuracy: raise model.tolerance, or try another model.degree"
