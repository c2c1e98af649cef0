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
from ..result import Result
from ..settings import GALERKIN, LEAST_SQUARES, PAPER_INTERVALS, Settings
from ..solver import Solver, Traits
from . import wording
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

    def forward_solve(self) -> ForwardSolve:
        """A new forward solve of the problem, within this solver's budget."""
        return ForwardSolve(self.loss, self.scales, self.settings, self.given_grid, self.budget, self.additions.start)


def as_tensors(terms: Mapping[str, float], device: torch.device | None = None) -> dict[str, Tensor]:
    """The values of some terms, as `Solver.step` gives them."""
    return {name: torch.tensor(value, dtype=torch.float64, device=device) for name, value in terms.items()}


class DirectSolver(ExpansionSolver):
    """One forward solve. An epoch of steps makes a level."""

    def start(self, network: str | nn.Module) -> Expansion:
        self.forward = self.forward_solve()
        self.trial = self.forward.trial
        self._take_result()
        return self.trial

    def _take_result(self) -> None:
        self.result, self.finished = self.forward.result, self.forward.finished

    def step(self, batch: Batch) -> dict[str, Tensor]:
        self.forward.to(self.ranks.device)
        self.forward.step()
        self._take_result()
        return as_tensors(self.forward.terms)

    def describe(self, steps: int | None) -> str:
        return wording.description(self)

    def milestones(self) -> list[str]:
        return wording.milestones(self.forward)

    def advice(self, result: Result) -> str:
        return wording.advice(self.forward, result)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | self.forward.state()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        super().load_state_dict(state)
        self.forward.restore(state, self.result)
        self._take_result()
