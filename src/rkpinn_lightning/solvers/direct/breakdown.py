"""Telling a solution that blows up from one that only changes quickly, and from a solve that has failed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import RunError
from ...language import VALUE, Array, Derivative, algebra
from ...language.evaluation import evaluate_on
from ...problem import Problem
from ...schemes import Facts, Scheme

_POLES = ("div", "pow", "tan", "log")  # without one of these in its data, a linear problem cannot blow up


@dataclass(frozen=True)
class BlowUpPolicy:
    """The signs of a blow-up. Times are shares of the span. Chosen by trial on flames, pulses and true blow-ups."""

    steps: int = 7  # that a trend must last
    suspect: float = 3e-3  # a blow-up that is further off is not yet believed
    imminent: float = 3e-11  # of the time itself: thirty of the shortest steps. An explosion may be over in 1e-9
    least_size: float = 3  # in amplitudes
    least_doublings: float = 1e-2  # the time left, in present doubling times. It is about 0.07 for u_t = exp(u)
    decades: int = 7  # above the present value, over which a source is tried
    superlinear: float = 1.2  # the least rise in the rate of growth from one decade to the next: a power of 1.08


POLICY = BlowUpPolicy()


class Breakdown(RunError):
    """A march cannot go on."""


def time_left(times: Sequence[float], peaks: Array) -> float:
    """The time until some latest `peaks`, in amplitudes, would be infinite. A pulse or an exponential never is."""
    if peaks[-1] < POLICY.least_size or peaks.min() <= 0:
        return math.inf
    steps, growth = np.diff(times), np.diff(np.log2(peaks))
    if (growth <= 0).any():
        return math.inf
    doubling, middles = steps / growth, times[:-1] + steps / 2
    if not ((np.diff(doubling) < 0).all() and doubling[-1] < doubling[0] / 2):
        return math.inf
    extrapolated = doubling[-1] * (middles[-1] - middles[-3]) / (doubling[-3] - doubling[-1]) - steps[-1] / 2
    # A peak that barely moved and then rises a little, as a ripple beside a jump does, extrapolates to no time at all.
    return max(0.0, extrapolated, POLICY.least_doublings * (doubling[-1] - steps[-1]))


def is_unstoppable(problem: Problem, state: int, t: float, value: float, left: float) -> bool:
    """Whether a state that has a value, and so much time `left`, will get to infinity within the time span.

    A flame starts in the same way. So there must be next to no time left, or a source that would never let up.
    """
    if left > min(POLICY.suspect * problem.duration, (problem.end - t) / 2):
        return False
    if left < POLICY.imminent * max(abs(t), t - problem.start):
        pole = any(node.op in _POLES and node.uses("time") for c in problem.conditions for node in c.nodes)
        return pole or not all(map(algebra.is_linear, problem.conditions))
    rate, own = algebra.field(state, Derivative(time=1)), algebra.field(state)
    equations = [e for e in problem.equations if rate in e.fields and all(leaf.index == state for leaf in e.fields)]
    if len(equations) != 1:
        return False
    level = {leaf: algebra.ZERO for leaf in equations[0].fields if leaf.derivative != VALUE}
    source, capacity = (algebra.substitute(each, level) for each in (equations[0], algebra.partial(equations[0], rate)))
    growth = -source / capacity / own
    x, trials = problem.domain.interior(256, [1]).x, (algebra.constant(value * 10.0**k) for k in range(POLICY.decades))
    times = t + left * np.linspace(0, 2, 9)  # the source may be switched off before the end
    rates = np.stack([evaluate_on(algebra.substitute(growth, {own: trial}), x, times).numpy() for trial in trials])
    return bool(((rates[1:] >= POLICY.superlinear * rates[:-1]) & (rates[1:] > 0)).all(axis=(0, 2)).any())


def blow_up(state: str, problem: Problem, t: float, left: float) -> Breakdown:
    """The error for a state that runs away."""
    return Breakdown(
        f"'{state}' grows without bound{problem.variables.after(t)}, and ever faster. The solution seems to blow up at"
        f" about t = {problem.variables.mirrored(t + left):.3g}: shorten problem.time, or check the signs."
    )


def not_isolated(mode: str) -> str:
    """The warning for a steady solution to which a `mode` may be added."""
    return (
        f"the equations do not fix one solution, or do so too weakly for this solver. They leave open {mode}. That is a"
        " resonance, or a missing condition: 'free' imposes nothing. If the solution is free up to a constant, a factor"
        " or a shift, add a condition such as 'integral(u) = 0' or 'at(u, ...) = 1'. If it is nonlinear, try a 'guess'."
    )


def too_sensitive(problem: Problem, t: float) -> str:
    """The warning for a problem that amplifies the least errors that can be made."""
    return (
        f"the problem is too sensitive: from about t = {problem.variables.mirrored(t):.3g} it has amplified errors that"
        " no refinement removes, such as round-off, past the tolerance. Shorten problem.time, or seed what grows."
    )


def newton_failure(problem: Problem, t: float) -> str:
    """The warning for a march that went on without converging."""
    if problem.steady:
        return "Newton's method failed, even with continuation. Give a better 'guess', or solve it in time instead."
    return (
        f"Newton's method failed from t = {problem.variables.mirrored(t):.4g}. Look there for a front too thin for the"
        " basis, a singularity, or a root, logarithm or divisor that breaks."
    )


def failure(term: str, problem: Problem, t: float, scheme: Scheme) -> Breakdown:
    """The error for a term that has no value, with no sign of a blow-up."""
    advice = ""
    if problem.steady:
        advice = " Give a 'guess' at which there is none."
    elif not Facts.of(scheme).a_stable:
        advice = " The scheme may be unstable: add intervals, or choose 'radau'."
    if problem.variables.backwards:
        advice += " Diffusion cannot be run backwards from terminal values: check its sign."
    return Breakdown(
        f"the loss term '{term}' is not finite{problem.variables.after(t)}. Look for a root, logarithm or divisor that"
        f" breaks there, or for growth past 1e150.{advice}"
    )
