"""Levenberg–Marquardt as a `Solver`: a few iterations on each fresh batch, until the error or the budget is met."""

import copy
import math
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ....errors import InputError
from ....loss import INITIAL, Batch, count_residuals
from ....networks import Window, Windows
from ....networks.jacobian import is_pointwise
from ....networks.neural import copy_weights
from ....networks.replay import Replaying
from ....problem import Problem, Scales
from ....sampling import Sampler
from ....spaces import Reconstruction, Trial, checksum
from ....work import OVERRUN, spend
from ...construction import first_width, make_network
from ...direct.correction import FAILURES, ErrorEquation
from ...estimate import estimate_from, estimate_over_range
from ...ranks import Ranks
from ...result import Estimate, Result, Status
from ...settings import EXAMPLES, OWN_NETWORK, RATE_SETTINGS, Settings
from ...solver import Additions, Stage, Traits
from ...warm_start import WarmStart
from ..fronts import DirectReference
from ..guess import POLICY as FITS, fit_start
from ..layout import Layout, fixed_intervals
from ..solver import NetworkSolver
from . import iteration
from .adapter import POLICY as ADAPTATION, WindowAdapter, aim_units, first_length
from .normal import most_rows
from .sweeps import POLICY as SWEEPS, Action, Sweeps, WindowState
from .system import LeastSquares


@dataclass(frozen=True)
class LevenbergPolicy:
    """The sizes of networks and batches, and when the error is estimated. Chosen by trial on the gallery."""

    most_weights: tuple[int, int] = (2**16, 2**17)  # of a network for this to be its default optimiser, and of any
    free_weights: int = 600  # for each dimension: a network that is given counts for no more in the number of rows
    example_width: int = 20  # of siren, fourier and piratenet
    # For this to be the default optimiser: the smallest network then has 2,500 weights. Not tuned.
    most_inputs: int = 26
    depths: tuple[int, ...] = (2, 3, 5, 3, 2)  # by dimension from 0 up. In a plane, depth gained far more than width
    starting_rows: int = 4  # the factor on the number of residuals while only the initial points are used
    choosing_points: int = 256  # of each kind, on which the starts of a new window are compared
    error_per_loss: float = 1.0  # the first guess at the error over the root of the loss
    optimism: float = 0.6  # the factor on that ratio once it is measured, so that the next estimate is not made late
    # The growth of windows on rough data, once a sweep's target is fully relaxed. Set on the generator's cases.
    leap: float = 8.0
    # On a large GPU, the factors on the width and on the work. They follow from counts, and have not been tuned on one.
    gpu_widening: int = 2
    gpu_work: float = 100.0


POLICY = LevenbergPolicy()


class LevenbergSolver(NetworkSolver):
    """Levenberg–Marquardt on one window's network at a time, in float64. Nothing here sees the exact solution.

    The work that has been counted decides when to stop, and whether a sweep must relax its target.
    """

    traits = Traits("Levenberg–Marquardt", usual_work=200, uses_batches=True, steps_per_epoch=50, log_every=1)
    handover = 0.1  # on waves this left a third of the error of 1 or 0.01

    @staticmethod
    def obstacles(problem: Problem, network: str | None, given: Settings, additions: Additions) -> list[str]:
        """The reasons to train by gradients instead, if a run names no optimiser. Setting its length is one."""
        sizes, start = ("width", "depth") if network == "dgm" else (), additions.start
        named = (*sizes, "steps", "windows_together", *RATE_SETTINGS)
        reasons = {f"model.{name} is set": getattr(given, name) is not None for name in named}
        reasons[f"the network is {network or 'not named'}"] = network not in ("dgm", OWN_NETWORK, *EXAMPLES)
        if (own := additions.network) is not None:
            weights = sum(weight.numel() for weight in own.parameters() if weight.requires_grad)
            reasons[f"the network has {weights:,} weights to train"] = not 0 < weights <= POLICY.most_weights[0]
            reasons["a loss of your own may use the network's weights"] = bool(additions.losses)
            reasons["the network cannot be differentiated point by point"] = not is_pointwise(own, problem.inputs)
        reasons["model.scale is off"] = not given.scale
        reasons[f"the network has over {POLICY.most_inputs} inputs"] = problem.inputs > POLICY.most_inputs
        reasons["the problem has unknowns"] = bool(problem.functions or (problem.unknowns and problem.dim))
        large = start and start.sizes(network) and start.weights > ADAPTATION.most_weights
        reasons["the start's network is large"] = bool(large)
        return [reason for reason, holds in reasons.items() if holds]

    @classmethod
    def complete(cls, scales: Scales, network: str | None, given: Settings) -> tuple[str, Settings]:
        given = cls._with_shared_defaults(scales, network, given)
        advice, problem = "Remove it, or set 'optimizer: soap'.", scales.problem
        for name in RATE_SETTINGS:
            if getattr(given, name) is not None:
                raise InputError(f"{name}: {cls.traits.title} has no learning rate. {advice}")
        if network == "separable":
            raise InputError("network: Gauss–Newton on a separable function is the direct solve. Unset 'optimizer'.")
        if given.windows_together:
            raise InputError(f"windows_together: {cls.traits.title} trains one window at a time. {advice}")
        if not given.scale:
            raise InputError(f"scale: {cls.traits.title} judges a loss by its natural size. {advice}")
        if given.intervals is None and given.grading is not None:
            given = given.filled(intervals=fixed_intervals(problem, given))
        windows, width = 1 if problem.inverse else None, POLICY.example_width if network in EXAMPLES else None
        depth = POLICY.depths[min(problem.dim, len(POLICY.depths) - 1)]
        return network or "dgm", given.filled(windows=windows, depth=depth, width=width)

    def start(self, network: str | nn.Module) -> Trial:
        # A user's module keeps its type and spans all times, so windows train copies. Their losses may hold it, though.
        self._given = network if isinstance(network, nn.Module) and not self.additions.losses else None
        self.trial = super().start(network if self._given is None else copy.deepcopy(network)).double()
        settings, self._ours = self.settings, network in ("dgm", "mlp")
        self.learnt.double()
        self._widens = self._ours and settings.width is None and not self.problem.inverse  # lest it fit their noise
        layout = Layout.of(self.problem, settings, self.given_grid.knots, graded=not self.scales.conservative)
        windows = Windows.within(self.trial)
        self.adapter = WindowAdapter(windows, layout, self.scales, self.given_grid.scheme, self._agreed)
        if start := self.additions.start:
            self._take_up(start)
        else:
            self.adapter.window.move(layout.window(0, layout.knots[0], first_length(self.scales)), "repeated")
            if self._ours:
                aim_units(self.adapter.window, self.scales)
                self.adapter.sweeps.starting = not self.problem.steady
        if (weights := self.adapter.weights) > (most := POLICY.most_weights[1]):
            raise InputError(
                f"optimizer: {self.traits.title} takes up to {most:,} weights, and this network has {weights:,}."
                " Lower 'width' or 'depth', or set 'optimizer: soap'."
            )
        self._guessed_reserve *= max(1, weights / ADAPTATION.most_weights)  # an estimate evaluates the network
        self._error_per_loss, self._share_of_steps = POLICY.error_per_loss, 0.0
        self._sweep_began = 0.0  # the work that had been done by then
        self._reference = DirectReference(self.problem)
        self._distance = math.inf  # from the scheme's own solution, at the last estimate
        self._estimated: Estimate | None = None  # if the present step has made one
        self._lines, self._replaying = list[str](), Replaying()
        self.result = Result()
        return self.trial

    def begin(self, ranks: Ranks = Ranks()) -> None:  # noqa: B008  (it is frozen)
        """On a large GPU, a network whose width is left open starts wider, may grow further, and gets more work."""
        self._corrections = iteration.POLICY.corrections[large := ranks.first(ranks.on_a_large_gpu)]
        if self._widens and large:
            self.budget.ceiling = self.settings.budget(POLICY.gpu_work * self.traits.usual_work).ceiling
            self.adapter.most_weights = POLICY.gpu_widening**2 * ADAPTATION.most_weights
            if not (self.steps_done or self.additions.start):
                self.adapter.widen(0, POLICY.gpu_widening * first_width(self.problem))
                aim_units(self.adapter.window, self.scales)
        super().begin(ranks)

    def _take_up(self, start: WarmStart) -> None:
        """Begin with a warm start's windows, and aim for the tolerance in the first sweep through them."""
        adapter, layout, earlier = self.adapter, self.adapter.layout, [window.knots for window in start.windows]
        ends = [knots[-1] for knots in earlier if knots[-1] > layout.knots[0]] or layout.warp.ends[1:].tolist()
        adapter.windows.lay(layout.spans(ends, [len(knots) - 1 for knots in earlier[-len(ends) :]]))
        start.hand_over(self.trial, keep_widths=self._ours and self.settings.width is None)
        adapter.sweeps = Sweeps([WindowState(iteration.POLICY.warm_damping) for _ in adapter.windows])
        aim = (self.settings.tolerance / POLICY.error_per_loss) ** 2 / len(adapter.windows)
        adapter.sweeps.target = min(adapter.sweeps.target, aim)

    @property
    def result(self) -> Result:
        """What was last concluded, unless the weights have been changed since."""
        return self._result if self._judged == checksum(self.trial) else Result()

    @result.setter
    def result(self, result: Result) -> None:
        self._result, self._judged = result, checksum(self.trial)

    # One step

    @property
    def stage(self) -> Stage:
        sweeps, weights, dim = self.adapter.sweeps, self.adapter.weights, min(max(self.problem.dim, 1), 3)
        rows = sweeps.present.rows * (weights if self._widens else min(weights, POLICY.free_weights * dim))
        rows = min(rows * (POLICY.starting_rows if sweeps.starting else 1), most_rows(weights, self.ranks.room))
        return self.stage_on(self.adapter.window)._replace(rows=int(rows), new=True)

    def prepare(self, optimizer: object, done: int, total: int | None) -> dict[str, float]:
        self._share_of_steps, sweeps = (done + 1) / total if total else 0.0, self.adapter.sweeps
        figures = {"window": sweeps.index + 1, "weights": self.adapter.weights, "damping": sweeps.present.damping}
        return {f"training/{name}": value for name, value in figures.items()}

    @torch.no_grad()
    def step(self, batch: Batch) -> dict[str, Tensor]:
        """Judge the window on these fresh points. Then train it on them, change it, or go on to the next."""
        with self.budget.counting(math.inf):  # the ranks stop only together, and never by an exception
            if self.adapter.sweeps.starting:
                stage, batch = self.stage, {INITIAL: batch[INITIAL]}
                count_residuals(stage.loss, batch)
                terms = stage.loss(stage.trial, batch, self.learnt.leaves())
            else:
                terms = self.terms(batch, self.stage)
            # A Trainer's `min_steps` must not undo a verdict, and the driver reports a loss that is NaN.
            if not self.finished and math.isfinite(loss := self._agreed(float(sum(terms.values())))):
                self._respond(loss, batch)
        return terms

    def _respond(self, loss: float, batch: Batch) -> None:
        """Do what the window's loss on a fresh batch calls for, and report how the run stands."""
        spend(calls=600)
        adapter, sweeps, decades = self.adapter, self.adapter.sweeps, self._decades_behind()
        sweeps.present.target_scale, self._estimated = adapter.target_scale, None
        # At a jump in the data, windows could be split for ever and never reach the end.
        press_on = self.settings.follow_data and sweeps.is_first and decades == SWEEPS.most_decades
        match sweeps.judge(loss, 10**decades, adapter.can_split and not press_on, self._widens and adapter.can_widen):
            case Action.TRAIN:
                self._train(self._least_squares(batch))
            case Action.SPLIT if adapter.after_a_change and self._rescaled():
                sweeps.present.split_at = math.inf  # the fault was in the amplitudes, from a lull before a pulse
                sweeps.enter(sweeps.index)
            case Action.SPLIT:
                adapter.split()
            case Action.WIDEN:
                adapter.widen(self.steps_done)
            case Action.LEAVE:
                self._leave(POLICY.leap if press_on else 0.0)
        if self._out_of_work() and not self.finished:
            self._conclude(Status.OUT_OF_TIME, self._estimated or self._estimate())
        elif not self.finished:
            self._conclude(Status.UNFINISHED)

    def _least_squares(self, batch: Batch) -> LeastSquares:
        neural, around = self.adapter.window.neural, self.trial.around
        own = self.own_residuals if self.additions.losses and not self.adapter.sweeps.starting else None
        return LeastSquares(self.stage.loss, around, neural, self.learnt, batch, self.ranks, own)

    def _train(self, system: LeastSquares) -> None:
        sweeps, state = self.adapter.sweeps, self.adapter.sweeps.present
        mixed, corrections = torch.is_autocast_enabled(self.ranks.device.type), self._corrections
        equations = iteration.NormalEquations(system, sweeps.window_target, self._out_of_work, mixed, corrections)
        with nullcontext() if system.neural.fused else self._replaying:
            sweeps.fitted, state.damping = iteration.minimise(equations, state.damping)
        if sweeps.is_first and not sweeps.starting:  # a new window's intervals may be far too long
            self.adapter.refine()

    def _rescaled(self) -> bool:
        """In the first sweep, correct any amplitudes that are far out. Says if it did."""
        return self.adapter.sweeps.is_first and self._ours and self.adapter.rescale(self.trial.around)

    def _leave(self, least_ratio: float) -> None:
        """Go on to the next window, unless this one needs a change. A new one is at least `least_ratio` as long."""
        adapter, sweeps = self.adapter, self.adapter.sweeps
        if sweeps.starting:
            adapter.window.move(adapter.window.knots, "held")
            adapter.sweeps = Sweeps()
        elif self._rescaled() or adapter.refine():
            sweeps.enter(sweeps.index)
        elif sweeps.index + 1 < len(adapter.windows):
            sweeps.enter(sweeps.index + 1)
        elif adapter.reached < 1:
            adapter.open_next(self._loss_of, least_ratio)
        else:
            self._close_sweep()

    def _loss_of(self, window: Window) -> float:
        stage, count = self.stage_on(window), POLICY.choosing_points
        points = Sampler(stage.loss, stage.grid, count, count, count).batch([self.steps_done])
        batch = {name: sample.to(self.function.device) for name, sample in points.items()}
        spend(calls=2000)  # for making the window's loss and its points
        count_residuals(stage.loss, batch)
        return float(sum(stage.loss(stage.trial, batch).values()))

    def _decades_behind(self) -> float:
        """The powers of ten by which to relax the target, for the sweep to end within the budget and the steps."""
        left, adapter = self._agreed_work_left(), self.adapter
        taken = self.budget.spent - self._sweep_began
        used = taken / max(taken + left, 1e-9)
        if adapter.sweeps.is_first:
            used = max(used, self._share_of_steps)
        return adapter.sweeps.decades_behind(used, adapter.share(adapter.window.knots[-1]))

    def _out_of_work(self) -> bool:
        return self._agreed_work_left() <= 0

    # The error and the verdict

    def _close_sweep(self) -> None:
        """End a sweep. Estimating the error is costly, so that is done only if the loss suggests convergence."""
        sweeps, windows = self.adapter.sweeps, self.adapter.windows
        sweeps.close()
        loss = sum(state.loss for state in sweeps.states)
        size, weights = math.sqrt(sweeps.totals[-1]), sum(weight.numel() for weight in windows.parameters())
        line = f"{len(windows)} window(s), {weights:,} weights, {len(self.grid.step_sizes)} intervals, loss {loss:.1e}"
        if sweeps.stalled or self._error_per_loss * size <= self.settings.tolerance:
            self._estimated = estimate = self._estimate()
            self._conclude(Status.STALLED if sweeps.stalled else Status.UNFINISHED, estimate)
            if size and math.isfinite(error := self._distance if self.adapter.layout.given else estimate.total):
                self._error_per_loss, line = POLICY.optimism * error / size, f"{line}, estimate {estimate.total:.1e}"
        self._agreed_work_left()
        self._lines.append(f"{line}, work {self.budget.spent:.0f}")
        self._sweep_began = self.budget.spent

    @np.errstate(all="ignore")
    def _estimate(self) -> Estimate:
        """The error, from the error equation. With unknowns it is left for later, to be found along with theirs."""
        estimate, distance = Estimate(), math.inf
        if self.problem.inverse:
            return estimate
        self._agreed_work_left()
        began = self.budget.spent
        with suppress(*FAILURES), self.budget.counting(OVERRUN):
            if self.problem.variables.parameters:
                distance = (estimate := estimate_over_range(self.function)).total
            elif compared := self._reference.estimate(self.function):
                estimate, distance = compared, compared.total
            else:
                equation = ErrorEquation(self.function, self.scales)
                estimate, distance = estimate_from(equation, equation.solve(), self.adapter.layout.given)
        self.budget.reserve, self._distance = self.budget.spent - began, self._agreed(distance)
        self._guessed_reserve = 0.0
        self._agreed_work_left()
        return self.ranks.first(estimate)

    def _conclude(self, status: Status, estimate: Estimate = Estimate()) -> None:  # noqa: B008  (it is frozen)
        """Take a status, unless an estimate gives a better. Noise, or a user's own term, sets a floor to the loss."""
        tolerance, whole = self.settings.tolerance, self.adapter.reached == 1
        only_in_time = self._distance <= tolerance < estimate.total - self._distance < math.inf
        if whole and estimate.total <= tolerance:
            status = Status.CONVERGED
        elif whole and self.adapter.layout.given and only_in_time:
            status = Status.INTERVALS_TOO_LONG
        elif (self.problem.inverse or self.additions.losses) and status is Status.STALLED:
            status = Status.TRAINED
        self.finished = status is not Status.UNFINISHED
        self.result = replace(Result.of(status, self.settings, estimate if self.finished else None), notes=self.notes)
        self._replaying = Replaying() if self.finished else self._replaying  # which frees the memory of its graphs
        if self._given is not None:
            self._hand_back(self._given, self.finished and whole)

    def _hand_back(self, module: nn.Module, final: bool) -> None:
        """Give the user's module the first window's weights. If there are more, it is in the end fitted to them all."""
        copy_weights(self.adapter.windows[0].network, module)
        if final and (count := len(self.adapter.windows)) > 1:
            whole = make_network(self.scales, module, replace(self.settings, optimizer=None, windows=None))
            function = Reconstruction(self.problem, whole, self.grid, next(module.parameters()).device)
            solution = WarmStart(self.function, math.inf, "", self.problem)
            misfit = fit_start(function, self.scales, solution) or FITS.near_enough
            note = f"the solution is {count} copies of your module, and the module is a fit to it, to {misfit:.0e}."
            self.result = replace(self.result, notes=[*self.notes, note])

    def gains_from_a_gpu(self, points: int) -> bool:
        return self.adapter.weights > ADAPTATION.most_weights or (self._widens and self.problem.dim > 1)

    def describe(self, steps: int | None) -> str:
        method = self.traits.title if self.problem.steady else f"{self.traits.title} in time windows"
        return f"Training {self.network_name}{self.origin} by {method}; {self._in_time}; {self.settings.goal}."

    def milestones(self) -> list[str]:
        return [f"sweep {number}: {line}" for number, line in enumerate(self._lines, start=1)]

    def advice(self, result: Result) -> str:
        more = "lower model.tolerance" if result.converged else f"raise {self.settings.limit_keys}"
        more = "raise model.width, or try the direct solve" if self.finished and self.adapter.sweeps.stalled else more
        return self._by_what_limits(result, more) if self.adapter.layout.given else more

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "sweeps": asdict(self.adapter.sweeps),
            "error_per_loss": self._error_per_loss,
            "distance": self._distance,
            "sweep_began": self._sweep_began,
            "lines": list(self._lines),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a saved state. A tighter tolerance or a larger budget extends a finished run."""
        self.adapter.sweeps, self._lines = Sweeps.restore(state["sweeps"]), list(state["lines"])
        super().load_state_dict(state)
        self._error_per_loss, self._distance = state["error_per_loss"], state["distance"]
        self._sweep_began = state["sweep_began"]
        if math.isfinite(self._distance):  # so the reserve is the counted work of an estimate
            self._guessed_reserve = 0.0
        status = Status.OUT_OF_TIME if self.budget.left <= 0 else Status.UNFINISHED
        self._conclude(Status.STALLED if self.adapter.sweeps.stalled else status, self.result.estimate)
