"""Adapting the time windows: starting the first, and opening, splitting, widening, refining and rescaling them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
import torch

from ....language import VALUE
from ....networks.windows import Start, Window, Windows
from ....problem import CELLS, Focus, Scales, initial_detail
from ....problem.sections.families import spread_over
from ....schemes import Scheme, TimeGrid
from ....spaces import Query, Trial
from ....work import spend
from ..layout import Layout
from .sweeps import Sweeps, WindowState


@dataclass(frozen=True)
class AdaptationPolicy:
    """How far a window is changed at a time. The values were chosen by trial on the gallery."""

    widening: float = 1.25  # the factor on a network's width, which makes an iteration about three times as expensive
    most_weights: int = 3000  # that widening may lead to. An iteration then takes seconds on a CPU
    time_error: float = 0.3  # the gap between û and the network that is allowed, as a share of the root of the loss
    amplitude_error: float = 2.0  # an amplitude is corrected if it is out by this factor,
    least_amplitude: float = 1 / 30  # but to no less than this share of its guess, for a state may start at rest
    probes: int = 512  # the points at which that gap and the amplitudes are measured
    most_growth: float = 1e3  # of an error over the whole time span. Linear theory says more, but the growth saturates
    usual_target_at: float = 0.6  # the share of the span at which a window has the sweep's own target

    # The first window. Later windows adapt, so these matter little.
    phase: float = 4.0  # the first window's length, in radians of any waves in the initial data
    gentlest: float = 0.5  # the least slope of a unit in the first layer, by the network's inputs
    steepest: float = 0.5  # the greatest slope, as a share of the initial data's wavenumber
    focus: float = 0.9  # the share of the units that are placed where the initial data have detail


POLICY = AdaptationPolicy()


def first_length(scales: Scales) -> float:
    """The time that the first window is to cover."""
    frequency = float(np.abs(scales.growth_rates(scales.wavenumbers).imag).max(initial=0))
    return scales.duration / max(1.0, frequency * scales.duration / POLICY.phase)


@torch.no_grad()
def aim_units(window: Window, scales: Scales) -> None:
    """Put the first layer's units where the initial data have detail, with slopes from gentle to as steep as theirs.

    If all slopes are gentle, the gradient hardly shows a narrow wave packet, and the fit stays at zero.
    """
    problem, scaling, first = scales.problem, window.neural.scaling, window.network.first
    if not problem.dim:
        return
    space = slice(problem.inputs - (not problem.steady))
    domain = problem.domain
    where = Focus.blend(domain, [initial_detail(problem)], POLICY.focus) if problem.dim in CELLS else domain
    x = first.new_tensor(spread_over(problem.variables, where.interior(len(first), [5]).x))
    start = first.new_tensor(window.knots[None, :1])
    centres = scaling.inputs(scaling.positions(Query(x, start, frozenset())))
    steepest = max(1.0, POLICY.steepest * float((scales.wavenumbers / scaling.stretch[: problem.dim]).max()))
    slopes = first.new_tensor(np.geomspace(POLICY.gentlest, steepest, len(first)))[:, None]
    first[:, space] *= slopes / first[:, space].norm(dim=1, keepdim=True)
    first[:, -1] = -(first[:, :-1] * centres).sum(dim=1)


class WindowAdapter:
    """Carries out on the windows what the `sweeps` decide.

    `agreed` gives the ranks' mean of a number that a decision rests on.
    """

    def __init__(
        self, windows: Windows, layout: Layout, scales: Scales, scheme: Scheme, agreed: Callable[[float], float]
    ) -> None:
        self.windows, self.layout, self.scales, self.scheme, self._agreed = windows, layout, scales, scheme, agreed
        self._sweeps, self.most_weights = Sweeps(), POLICY.most_weights

    @property
    def sweeps(self) -> Sweeps:
        """Where training stands. It starts afresh on any windows that have been loaded as bare weights."""
        if (count := len(self.windows)) != len(self._sweeps.states):
            states = [WindowState() for _ in range(count)]
            self._sweeps = Sweeps(states, totals=[math.inf]) if self.reached == 1 else Sweeps(states, count - 1)
        return self._sweeps

    @sweeps.setter
    def sweeps(self, sweeps: Sweeps) -> None:
        self._sweeps = sweeps

    @property
    def window(self) -> Window:
        """The window that is being trained."""
        return self.windows[self.sweeps.index]

    @property
    def weights(self) -> int:
        """The number of weights in the present window's network."""
        return sum(weight.numel() for weight in self.window.neural.weights)

    @property
    def reached(self) -> float:
        """The share of the time span that the windows cover."""
        return self.share(self.windows[-1].knots[-1])

    def share(self, time: float) -> float:
        """The share of the warped time span that lies before a time."""
        start, end = self.layout.knots[[0, -1]]
        return float((self.layout.warp.at(time) - start) / (end - start))

    @property
    def target_scale(self) -> float:
        """The window's target over the sweep's. If errors grow, an early window must be fitted better than a late one.

        On the Kuramoto–Sivashinsky equation this cut the error thirtyfold.
        """
        log_growth = min(self.scales.fastest_growth * self.scales.duration, math.log(POLICY.most_growth))
        return math.exp(2 * log_growth * (self.share(self.window.knots.mean()) - POLICY.usual_target_at))

    @property
    def after_a_change(self) -> bool:
        """Whether the window begins one of the data's later segments."""
        return self.window.knots[0] in self.layout.warp.ends[1:]

    @property
    def can_split(self) -> bool:
        """Whether the window can be split."""
        return self.layout.halves(self.window.knots) is not None

    @property
    def can_widen(self) -> bool:
        """Whether the window's network would still be small enough if it were widened."""
        return self.weights * POLICY.widening**2 <= self.most_weights

    def split(self) -> None:
        """Halve the present window, keeping its function. In the first sweep, a last half is left for later."""
        window, sweeps, halves = self.window, self.sweeps, self.layout.halves(self.window.knots)
        assert halves
        if not sweeps.is_first or window is not self.windows[-1]:
            self.windows.parts.insert(sweeps.index + 1, window.moved(halves[1], "continued"))
            sweeps.states.insert(sweeps.index + 1, replace(sweeps.present))
        window.move(halves[0], "continued")
        sweeps.enter(sweeps.index)

    def widen(self, seed: int, width: int = 0) -> None:
        """Give the window's network more units: the same on every rank, and after any resumption."""
        network = self.window.network
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(seed)
            self.window.neural.network = network.resized(width or round(network.width * POLICY.widening))
        self.sweeps.enter(self.sweeps.index)

    def open_next(self, loss_of: Callable[[Window], float], least_ratio: float = 0.0) -> None:
        """Add a window after the last. Its network starts in whichever way gives the least loss there."""
        last, sweeps = self.window, self.sweeps
        afresh = last.knots[-1] in self.layout.warp.ends  # the length of a pulse says nothing of what follows it
        length = first_length(self.scales) if afresh else last.length * max(sweeps.length_ratio(), least_ratio)
        knots = self.layout.window(len(self.windows), last.knots[-1], length)
        starts = [last.moved(knots, start) for start in get_args(Start)]
        losses = np.nan_to_num([self._agreed(loss_of(start)) for start in starts], nan=np.inf)
        self.windows.parts.append(starts[int(losses.argmin())])
        sweeps.states.append(sweeps.present.successor(float(losses.min())))
        sweeps.enter(sweeps.index + 1)

    def _probes(self) -> Query:
        """Points all over the window, each at a time of its own."""
        spend(calls=600)
        window, points = self.window, self.scales.problem.domain.interior(POLICY.probes, [3])
        t, like = window.knots[0] + window.length * points.spare[:, None], window.neural.weights[0]
        x = spread_over(self.scales.problem.variables, points.x)
        return Query(like.new_tensor(x), like.new_tensor(t), frozenset([VALUE]))

    @torch.no_grad()
    def refine(self) -> bool:
        """Halve the window's intervals if û is further from the network than the loss warrants. Says if it did."""
        window, query = self.window, self._probes()
        if (finer := self.layout.finer(window.knots)) is None:
            return False
        gap = window([query])[0][VALUE] - window.reconstruct(query, TimeGrid(self.scheme, window.knots))[VALUE]
        size = self._agreed(float((gap / gap.new_tensor(window.neural.scaling.amplitudes)).square().mean().sqrt()))
        if coarse := size > POLICY.time_error * math.sqrt(max(self.sweeps.present.loss, self.sweeps.window_target)):
            window.knots = finer
        return coarse

    @torch.no_grad()
    def rescale(self, around: Callable[[Trial], Trial]) -> bool:
        """Take the states' amplitudes from the solution so far, if those guessed from the data are far out."""
        problem, present = self.scales.problem, self.window.neural.scaling.amplitudes[: len(self.scales.offsets)]
        trial = around(self.window) if problem.materials or problem.lumped else self.window
        evolving = [*problem.initial, *problem.lumped] if problem.initial else list(range(len(present)))
        peaks = np.abs(trial([self._probes()])[0][VALUE].cpu().numpy() - self.scales.offsets).max(axis=(0, 1))
        least = present if self.sweeps.index else POLICY.least_amplitude * self.scales.amplitudes
        amplitudes = present.copy()
        amplitudes[evolving] = [self._agreed(peak) for peak in np.maximum(peaks, least)[evolving]]
        if changed := bool(np.abs(np.log(amplitudes / present)).max() > math.log(POLICY.amplitude_error)):
            for window in self.windows:
                window.rescale(np.resize(amplitudes, problem.outputs))
        return changed
