"""The direct solve as a `Solver`, and what the studies that call it share with that."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ...errors import InputError, check_names, located
from ...loss import OBSERVATIONS, Batch
from ...problem import Problem, Scales
from ...schemes import BASELINES
from ...spaces import BASES, Conforming, Expansion, Piecewise, Splines, has_rate
from ..result import Result, Status
from ..settings import GALERKIN, LEAST_SQUARES, PAPER_INTERVALS, Settings
from ..solver import Solver, Traits
from .form import chooses_galerkin
from .forward import PARTS, ForwardSolve

_ORDERS = {0: (2, 5), 1: (7, 5), 2: (5, 3), 3: (4, 3)}
"""The degree and the stages by dimension. Cost grows with the cube of the stages, and faster with the degree."""

_ORDERS_ON_A_LATTICE = {False: (5, 3), True: (5, 5)}
"""The degree and the stages on a box, where higher orders cost little. The key says whether short waves go undamped."""

_COUPLED_DEGREE = 3  # for a steady system in the Galerkin form, whose cost is a sparse factor's. By trial on flows

_GRADIENTS_ONLY = (
    *("windows", "windows_together", "width", "depth", "input_range", "exact_dirichlet"),
    *("steps", "learning_rate", "schedule", "warmup"),
)


def obstacles(problem: Problem, network: str | None, given: Settings) -> list[str]:
    """The settings that the direct solve cannot honour, since they need a network."""
    found = [name for name in _GRADIENTS_ONLY if getattr(given, name) not in (None, False)]
    # With no condition at the stages within a step, nothing would fix the solution there.
    thinned = any(not has_rate(part.conditions) for part in problem.boundary)
    others = {
        "network": network not in (None, "separable"),
        "scheme": given.scheme in BASELINES,
        "boundary_times": given.boundary_times == "ends" and given.stages != 1 and thinned,
    }
    return found + [name for name, holds in others.items() if holds]


def default_orders(scales: Scales, lattice: bool) -> dict[str, int]:
    """The default `degree` and `stages`, on a lattice or off one."""
    problem = scales.problem
    degree, stages = _ORDERS_ON_A_LATTICE[scales.conservative] if lattice else _ORDERS[min(problem.dim, max(_ORDERS))]
    return {"degree": max(degree, problem.order + 2), "stages": stages}


class ExpansionSolver(Solver):
    """A solver whose trial function is an expansion in a basis, which it replaces whole."""

    traits = Traits("the direct solve", usual_work=110, steps_per_epoch=PARTS, log_every=1)  # about two minutes
    trial: Expansion

    @classmethod
    def complete(cls, scales: Scales, network: str | None, given: Settings) -> tuple[str, Settings]:
        problem, advice = scales.problem, "Remove it, or set 'optimizer: soap'."
        if found := obstacles(problem, network, given):
            raise InputError(f"{found[0]}: this choice needs training by gradients. {advice}")
        if given.degree is not None and given.degree <= problem.order:
            raise InputError(f"degree: the equations are of order {problem.order}. Give {problem.order + 1} or more.")
        if problem.materials and (problem.dim > 3 or given.basis not in (None, Splines.name, Piecewise.name)):
            raise InputError("basis: materials need splines, which serve up to three dimensions. Try 'network: dgm'.")
        lattice = problem.domain.is_box and problem.dim in (2, 3) and given.basis in (None, Splines.name)
        orders = default_orders(scales, lattice and not (problem.materials or problem.lumped))
        coupled = problem.steady and problem.dim > 1 and len(problem.states) - len(problem.lumped) > 1
        if (given.form or coupled) and chooses_galerkin(scales, given.filled(**orders)) and coupled:
            orders["degree"] = _COUPLED_DEGREE
        if given.basis is not None and problem.dim:
            with located("basis"):
                check_names([given.basis], [name for name in BASES if name != Conforming.name], "basis")
                BASES[given.basis].coarsest(problem, orders["degree"])  # which refuses a problem that it cannot serve
        if given.weights.get(OBSERVATIONS, 1) != 1:
            given = replace(given, weights={name: w for name, w in given.weights.items() if name != OBSERVATIONS})
        return "separable", given.filled(**orders, intervals=None if given.grading is None else PAPER_INTERVALS)

    @property
    def result(self) -> Result:
        """What was last concluded, unless other weights have been loaded since."""
        return self._result if self._judged is self.trial.coefficients else Result()

    @result.setter
    def result(self, result: Result) -> None:
        self._result, self._judged = result, self.trial.coefficients

    @property
    def form(self) -> str | None:
        return (GALERKIN if isinstance(self.trial.basis, Conforming) else LEAST_SQUARES) if self.problem.dim else None

    def _description(self, method: str) -> str:
        """One line on this solver, which works by a method."""
        origin = ", from a warm start" if self.additions.start else ""
        return f"{method}{origin}; {self._in_time}; {self.settings.goal}."


def as_tensors(terms: Mapping[str, float], device: torch.device | None = None) -> dict[str, Tensor]:
    """The values of some terms, as `Solver.step` gives them."""
    return {name: torch.tensor(value, dtype=torch.float64, device=device) for name, value in terms.items()}


class DirectSolver(ExpansionSolver):
    """One forward solve. An epoch of steps makes a level."""

    def start(self, network: str | nn.Module) -> Expansion:
        start = self.additions.start
        self.forward = ForwardSolve(self.loss, self.scales, self.settings, self.given_grid, self.budget, start)
        self.trial, self.result = self.forward.trial, self.forward.result
        return self.trial

    def _take_result(self) -> None:
        self.result, self.finished = self.forward.result, self.forward.finished

    def step(self, batch: Batch) -> dict[str, Tensor]:
        self.forward.to(self.ranks.device)
        self.forward.step()
        self._take_result()
        return as_tensors(self.forward.terms)

    def describe(self, steps: int | None) -> str:
        return self._description("Direct solve in a separable expansion")

    def milestones(self) -> list[str]:
        return [f"level {number}: {level}" for number, level in enumerate(self.forward.levels, start=1)]

    def advice(self, result: Result) -> str:
        forward, problem, more_work = self.forward, self.problem, f"raise {self.settings.limit_keys}"
        if not forward.levels and result.status in (Status.OUT_OF_TIME, Status.NO_SOLUTION):
            return more_work if forward.finished else "resume the run"
        if result.status is Status.DIVERGED:
            return "check the signs, the conditions and the time span"
        if result.status is Status.INCONSISTENT:
            return "check the conditions, or give another problem.guess"
        if not (forward.adaptive and forward.levels) or (result.converged and result.estimate.improve == "data"):
            found = self._by_what_limits(result, f"lower model.tolerance or {more_work}")
        elif result.status in (Status.STALLED, Status.OUT_OF_MEMORY):  # more work would change nothing
            found = _beyond_more_work(problem, result.status)
        else:
            refined = " and ".join(name for name, has in (("space", problem.dim), ("time", not problem.steady)) if has)
            found = f"{'lower model.tolerance' if result.converged else more_work}, which refines {refined}"
        if problem.dim > 3 and result.estimate.later > forward.policy.unresolved:
            return f"{found}; if few modes cannot describe the solution, try model.network: mlp"
        return found

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | self.forward.state()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        super().load_state_dict(state)
        self.forward.restore(state, self.result)
        self._take_result()


def _beyond_more_work(problem: Problem, status: Status) -> str:
    """Advice for a solve that more work would not help. It names only what the problem is known to have."""
    if problem.singularities:
        where = ", ".join(f"{problem.coordinates[axis]} = {at:g}" for axis, at in problem.singularities[0].items())
        return f"the solution may be singular at {where}: round the shape or blend the conditions there"
    if any(len(detail.breaks) for detail in (*problem.features.space, problem.features.time)):
        return "smooth the jumps and kinks in the data, or try another model.degree"
    limit = "memory" if status is Status.OUT_OF_MEMORY else "round-off"
    return f"{limit} may limit the accuracy: raise model.tolerance, or try another model.degree"
