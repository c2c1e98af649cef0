"""The direct solve of a problem with unknown functions: on each level, Gauss–Newton steps to the likeliest ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import nn

from ...language.variables import Array
from ...numerics.banded import band_bytes
from ...numerics.blocks import CPU
from ...problem import Problem
from ...solvers.direct.march import March
from ...solvers.direct.stepping import GivenSteps
from ...solvers.direct.tangent import sensitivities
from ...spaces.expansion import Expansion
from .bands import report
from .calibration import FAR, Calibration
from .inference import Inference
from .posterior import Choices, Posterior

# These were chosen by trial on the cases of benchmarks/functions.py.
_NOISE_FLOOR = 0.2  # of the present misfit: a step aims no lower, which brings in the coarse detail first
_LONGEST_STEP = 2.0  # of the logarithm of a function with bounds
_SHARES = (1.0, 0.5, 0.2, 0.05, 0.01)  # of a step, which are tried in turn
_LINEAR = 0.7  # a step is taken if it misses the linear forecast by no more than this share of that
_KEPT = 3e-4  # of the spread: a step that moves the measurements by less keeps the Jacobian
_BAND_BYTES = 2**26  # a pass that would need a larger factor is differentiated in a coarser basis


def jacobian_of(march: March, inference: Inference) -> Array:
    """That of the measurements (measurements, unknowns) in a complete pass.

    The constants take central differences, since they may move a switch.
    """
    (loss, scales), plan, count = march.posed, march.plan, len(inference.names)
    values, basis, directions = loss.problem.values, plan.basis, max(1, march.scheme.stages) * len(march.problem.states)
    while band_bytes(basis, march.problem.domain, directions) > _BAND_BYTES:
        before, basis = basis, basis.coarsened(3 * basis.count // 4)
        if basis.count == before.count:
            break
    plan = plan._replace(basis=basis, controller=GivenSteps(plan.controller.target, march.knots))

    def again(constants: Array) -> March:
        other = loss.given(np.append(constants, values[count:]), loss.scales)
        return March(other, scales, plan).begin(march.expansion).finish()

    own = march if basis is march.plan.basis and march.system.device == CPU else again(values[:count])
    by_functions = sensitivities(own)[inference.data.measured]
    if not count:
        return by_functions
    misfit = loss.measurements.misfit
    return np.hstack(
        [inference.sensitivities(lambda near: misfit(again(near).function()), values[:count]), by_functions]
    )


class Identification(Calibration):
    """The regularisation is chosen again at each step, until the steps are smaller than the noise."""

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        return bool(problem.functions)

    def start(self, network: str | nn.Module) -> Expansion:
        self._choices: Choices | None = None
        self._chosen = False  # whether they stand, so that the steps can converge
        return super().start(network)

    def _close_level(self, march: March, settled: bool = True) -> None:
        """Take one step of the unknowns. If none is needed, judge the level."""
        search, inference = self._search, self.inference
        values, misfit = march.problem.values, self._logged_misfit(march)
        if self._sensitivities is None:
            self._sensitivities, self._chosen = jacobian_of(march, inference), self._chosen and search.found
        posterior = Posterior(inference, self.scales, values, misfit, jacobian := self._sensitivities)
        if self._choices is None or not self._chosen:
            self._choices = posterior.choose(self._choices, _NOISE_FLOOR)
        change = posterior.within_bounds(posterior.gaussian(self._choices)) - values
        noise = posterior.noise(self._choices)
        self._chosen = bool(np.square(jacobian @ change / noise).sum() < 1)
        distance = inference.relative(jacobian @ change)
        if distance > self._negligible and not (self._exhausted or self._outgrown(march)):
            search.far, search.iterations = distance > FAR, search.iterations + 1
            if better := self._along(march, change, misfit, noise):
                self._sensitivities = jacobian if distance < _KEPT else None
                return self._adopt(better)
        search.report, search.found = report(march.function(), posterior, self._choices, misfit), self._chosen
        if not self.levels:  # the first basis may be too coarse to feel the finest detail of a function
            self._sensitivities, self._chosen = None, False
        return self._judge_level(march, settled=search.found)

    def _along(self, march: March, change: Array, misfit: Array, noise: Array) -> March | None:
        """The pass after the longest share of a change that fits better, or that does about what was foreseen."""
        assert self._sensitivities is not None
        problem, measured = march.problem, self.inference.data.measured
        pairs = zip(problem.functions.values(), problem.places[len(problem.unknowns) :], strict=True)
        longest = max([_LONGEST_STEP, *(np.abs(change[place]).max() for function, place in pairs if function.bounded)])
        for step in (share * _LONGEST_STEP / longest * change for share in _SHARES):
            if (trial := self._pass_at(march, problem.values + step)) is not None:
                before, after = misfit[measured] / noise, self._misfit(trial)[measured] / noise
                foreseen = self._sensitivities @ step / noise
                linear = np.linalg.norm(after - before - foreseen) <= _LINEAR * np.linalg.norm(foreseen)
                if linear or after @ after < before @ before:
                    return trial
        return None

    def _forecast(self) -> tuple[float, float]:
        """The next level should need about three passes, and no derivatives."""
        return 3 * self._search.pass_seconds, self._least_cost_ratio

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"choices": self._choices, "chosen": self._chosen}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._choices, self._chosen = state["choices"], state["chosen"]
        super().load_state_dict(state)
