"""Step controllers: how a pass through time chooses its intervals."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from ...loss import Loss
from ...problem import algebra
from ...problem.evaluation import evaluate_on
from ...schemes.nodes import lagrange

_MOST_HALVINGS = 36  # so that the number of the shortest steps in the time span is exact in float64
_HALVINGS_AT_ONCE = 3
_DOUBLING_MARGIN = 0.7  # a step is doubled if its error would still be within this share of the target
_MOST_FAILURES = 20  # of Newton's method in a pass, after which shorter steps are taken not to help it
_BASES = (8, 10, 12)  # round, so that data which switch at a round time tend to do so at a knot
_LEAST_SHORTENING = 4 / 3  # from one level's step sizes to the next's, so that their change shows the error in time too
_ALLOWANCE, _ALLOWANCE_GROWTH = 200, 3  # the least number of steps, and the factor over the last level's
_PULSE_TIMES, _PULSE_POINTS = 4096, (256, 64)  # where the data are sampled: the points inside, and on a boundary
_PULSE_SHARE = 1e-3  # of the data's variance over the time span, which a step may miss


@dataclass
class StepController(ABC):
    """Chooses each step, given the `knots` so far. `target` is the error in time that a step aims at."""

    target: float

    @abstractmethod
    def start(self, loss: Loss) -> Self:
        """Get ready for a pass on a loss."""

    @abstractmethod
    def propose(self, knots: Sequence[float]) -> float:
        """The step size to try."""

    @abstractmethod
    def judge(self, knots: Sequence[float], error: float, converged: bool) -> float | None:
        """The end of the step that was tried, or None if another is to be tried."""

    def restarted(self) -> Self:
        """The controller for another pass like this one."""
        return replace(self)

    def following(self, target: float, steps: int, fewest: float) -> Self:
        """The controller for the next level, after a pass of so many `steps`. It takes at least the `fewest`."""
        return replace(self, target=target)


@dataclass
class GivenSteps(StepController):
    """Takes the steps between given `knots`."""

    knots: list[float]

    def start(self, loss: Loss) -> Self:
        # Sizes that differ by round-off are made equal, so that they share a factor.
        sizes, which = np.unique(np.diff(self.knots), return_inverse=True)
        distinct = np.append(True, np.diff(sizes) > 1e-11 * sizes[1:])
        self._sizes = sizes[distinct][np.cumsum(distinct) - 1][which]
        return self

    def propose(self, knots: Sequence[float]) -> float:
        return float(self._sizes[len(knots) - 1])

    def judge(self, knots: Sequence[float], error: float, converged: bool) -> float:
        return self.knots[len(knots)]


@dataclass
class AdaptiveSteps(StepController):
    """Halves and doubles the step, which is the time span over `base` · 2^`depth`: few sizes, so few factors.

    Past `allowance` steps the target gives way, so that a pass in too coarse a basis still ends soon. `ticks` counts
    the time in the shortest possible steps, so it is exact.
    """

    base: int = _BASES[0]
    depth: int = 0
    allowance: int = _ALLOWANCE
    ticks: int = 0
    first_depth: int = 0
    failures: int = 0
    least_depth: int = 0

    def start(self, loss: Loss) -> Self:
        self._variables, self._order, self._forcing = loss.problem.variables, loss.scheme.stages + 1, Forcing(loss)
        return self

    def _may_shorten(self, knots: Sequence[float]) -> bool:
        return self.depth < _MOST_HALVINGS and len(knots) < 2 * self.allowance

    def propose(self, knots: Sequence[float]) -> float:
        while True:
            size = self._variables.duration / (self.base << self.depth)
            if not self._may_shorten(knots) or self._forcing.resolved(knots[-1], size):
                return size
            self.depth += 1

    def judge(self, knots: Sequence[float], error: float, converged: bool) -> float | None:
        order = self._order
        target = self.target * max(1.0, len(knots) / self.allowance) ** (2 * order)
        if self._may_shorten(knots) and not (error <= target and (converged or self.failures > _MOST_FAILURES)):
            self.failures += not converged
            halvings = math.ceil(math.log2(error / target) / order) if target < error < math.inf else 1
            self.depth = min(_MOST_HALVINGS, self.depth + min(halvings, _HALVINGS_AT_ONCE))
            return None
        self.first_depth = self.first_depth if self.ticks else self.depth
        self.ticks += (ticks := 1 << (_MOST_HALVINGS - self.depth))
        roomy = error * 2**order < _DOUBLING_MARGIN * target
        if roomy and self.depth > self.least_depth and self.ticks % (2 * ticks) == 0:
            self.depth -= 1
        return float(self._variables.times(self.ticks / (self.base << _MOST_HALVINGS)))

    def restarted(self) -> Self:
        return type(self)(self.target, self.base, self.first_depth, self.allowance, least_depth=self.least_depth)

    def following(self, target: float, steps: int, fewest: float) -> Self:
        wanted = (fewest or self.base * _LEAST_SHORTENING) * (1 - 1e-9)
        base = min(_BASES, key=lambda base: math.log2(base / wanted) % 1)
        least = max(0, math.ceil(math.log2(wanted / base))) if fewest else 0
        depth = max(least, self.first_depth - (base > self.base))
        return type(self)(target, base, depth, max(_ALLOWANCE, _ALLOWANCE_GROWTH * steps), least_depth=least)


def restore_controller(state: Mapping[str, Any]) -> StepController:
    """The controller whose fields these are."""
    return GivenSteps(**state) if "knots" in state else AdaptiveSteps(**state)


class Forcing:
    """Every source, coefficient and boundary value that depends on time, sampled finely.

    It notices a short pulse in the data, which a long step could pass over unseen.
    """

    def __init__(self, loss: Loss) -> None:
        problem, self.nodes, self._data = loss.problem, loss.scheme.nodes, []
        self.times = problem.variables.times((np.arange(_PULSE_TIMES) + 0.5) / _PULSE_TIMES)
        for region in loss.evolving:
            exprs = [part for term in region.terms for expr, _ in term.parts for part in algebra.data_in(expr)]
            for expr in (expr for expr in exprs if expr.uses("time")):
                points = problem.domain.sample(region.faces, _PULSE_POINTS[bool(region.faces)], [4])
                values = evaluate_on(expr, points, self.times).nan_to_num(0, 0, 0)
                variation = float((values - values.mean(dim=1, keepdim=True)).square().sum())
                self._data.append((expr, points, values, variation))

    def resolved(self, start: float, size: float) -> bool:
        """Whether the interpolant on an interval misses only a small part of all that the data do."""
        rows = slice(*np.searchsorted(self.times, [start, start + size]))
        for expr, points, values, variation in self._data if len(self.times[rows]) > len(self.nodes) else ():
            nodal = evaluate_on(expr, points, start + size * self.nodes).nan_to_num(0, 0, 0)
            missed = nodal @ torch.tensor(lagrange(self.nodes, (self.times[rows] - start) / size)).T - values[:, rows]
            if missed.square().sum() > _PULSE_SHARE * variation + 1e-20 * values[:, rows].square().sum():
                return False
        return True
