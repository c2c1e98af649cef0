"""The search for unknown functions: Gauss–Newton steps to the likeliest ones, with a line search."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...language import Array
from ...numerics.newton import LineSearch, Step, newton
from ...solvers.direct.march import March
from .bands import report
from .posterior import Choices, Posterior
from .search import Marches, Search, SearchPolicy, jacobian_by_functions


@dataclass(frozen=True)
class IdentificationPolicy(SearchPolicy):
    """The steps of unknown functions. Chosen by trial on the cases of benchmarks/functions.py."""

    noise_floor: float = 0.2  # of the present misfit: a step aims no lower, which brings in the coarse detail first
    longest_change: float = 2.0  # of the logarithm of a function with bounds
    shares: tuple[float, ...] = (1.0, 0.5, 0.2, 0.05, 0.01)  # of a step, which the line search tries in turn
    forecast_error: float = 0.7  # a step is taken if it misses the linear forecast by no more than this share of that
    short_step: float = 3e-4  # a shorter one keeps the Jacobian


class Identification(Search):
    """The regularisation is chosen again at each step, until the steps are smaller than the noise."""

    policy: IdentificationPolicy = IdentificationPolicy()
    marches_per_level = 3  # a later level keeps the Jacobian, and takes few steps

    def __init__(self, marches: Marches) -> None:
        super().__init__(marches)
        self._choices: Choices | None = None
        self._chosen = False  # whether they stand, so that the steps can converge

    def step(self, march: March) -> March | None:
        better = newton(march, self, self._move, LineSearch(self.policy.shares), most=1).at
        if better is not march:
            self.jacobian = self.jacobian if self._length < self.policy.short_step else None
            return better
        assert self._choices is not None
        self.state.report = report(march.function(), self._posterior, self._choices, self._misfit)
        self.settled = self.state.found = self._chosen
        if not self.marches.forward.levels:  # the first basis may be too coarse to feel the finest detail of a function
            self.jacobian, self._chosen = None, False
        return None

    def solve(self, at: March, damping: float) -> Step[Array]:
        state, problem, self._misfit = self.state, at.problem, self.misfit(at)
        if self.jacobian is None:
            self.jacobian, self._chosen = jacobian_by_functions(at, self.inference), self._chosen and state.found
        self._posterior = Posterior(self.inference, self.marches.scales, problem.values, self._misfit, self.jacobian)
        if self._choices is None or not self._chosen:
            self._choices = self._posterior.choose(self._choices, self.policy.noise_floor)
        change = self._posterior.within_bounds(self._posterior.gaussian(self._choices)) - problem.values
        self._noise, response = self._posterior.noise(self._choices), self.jacobian @ change
        self._chosen = bool(np.square(response / self._noise).sum() < 1)
        self._length = self.inference.relative(response)
        if self._length <= self.negligible or self.must_stop(at):
            return Step(change, final=True)
        state.far, state.iterations = self._length > self.policy.long_step, state.iterations + 1
        pairs = zip(problem.functions.values(), problem.places[len(problem.unknowns) :], strict=True)
        longest = max((np.abs(change[place]).max() for function, place in pairs if function.bounded), default=0)
        return Step(change / max(1, longest / self.policy.longest_change))

    def _move(self, at: March, change: Array, share: float) -> March | None:
        """The march after a share of a change, if it fits better or does about what was foreseen."""
        assert self.jacobian is not None
        if (trial := self.marches.at(at, at.problem.values + share * change, adapt=self.state.far)) is None:
            return None
        measured = self.inference.data.measured
        before, after = (table[measured] / self._noise for table in (self._misfit, self.misfit(trial)))
        foreseen = share * self.jacobian @ change / self._noise
        linear = np.linalg.norm(after - before - foreseen) <= self.policy.forecast_error * np.linalg.norm(foreseen)
        return trial if linear or after @ after < before @ before else None

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"choices": self._choices, "chosen": self._chosen}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        super().load_state_dict(state)
        self._choices, self._chosen = state["choices"], state["chosen"]
