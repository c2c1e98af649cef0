"""What the solvers that train a network have in common: defaults, the network, and the loss on a time window."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor, nn

from ...errors import InputError, RunError
from ...language import Expr
from ...loss import Batch, Loss, count_residuals
from ...networks import Window
from ...problem import Regularisation, Scales
from ...problem.sections.families import validation_members
from ...problem.transforms.spreading import SPREAD, near_singularities, spread_sources
from ...schemes import BASELINES, TimeGrid
from ...spaces import Trial
from ..construction import has_rough_data, make_network, make_warp, starting_faces
from ..ranks import Ranks
from ..settings import OWN_NETWORK, Settings
from ..solver import NO_ADDITIONS, Additions, Solver, Stage
from ..unknowns import Trainable
from .fronts import viscous_form
from .guess import fit_guess, fit_start


@dataclass(frozen=True)
class NetworkPolicy:
    """The defaults that all ways of training a network share. The values were chosen by trial on the gallery."""

    stages: int = 3  # of the Runge–Kutta scheme
    condition_weight: float = 3.0  # the factor on the initial and boundary terms of a scaled loss
    widest_input: float = 4.0  # the largest `input_range`, which initial data with fine detail get
    estimate_work: tuple[float, float] = (0.75, 3.0)  # usual for an estimate, by segment: on a line, and beyond
    most_reserve: float = 0.2  # of the budget, for an estimate whose work has not been counted yet


POLICY = NetworkPolicy()


class NetworkSolver(Solver):
    """Trains a network, and any unknowns, on the data module's points.

    `handover` weighs a later window's start, relative to the initial data. If the network could not take over the
    weights of a warm start and was fitted to it, `start_misfit` is the relative misfit that remained.
    """

    handover: ClassVar[float] = 1.0
    start_misfit: float | None = None

    def __init__(
        self, scales: Scales, network: str | nn.Module, settings: Settings, additions: Additions = NO_ADDITIONS
    ) -> None:
        super().__init__(scales, network, settings, additions)
        if additions.start:
            self.start_misfit = fit_start(self.function, scales, additions.start)
        else:
            fit_guess(self.function, scales)

    @classmethod
    def _with_shared_defaults(cls, scales: Scales, network: str | None, given: Settings) -> Settings:
        """The settings with the defaults of all networks. Refuses what none of them can honour."""
        problem = scales.problem
        if problem.steady:  # whatever a config says of time has no bearing
            given = replace(given, windows=1, intervals=1, grading=None)
        if network == "separable" and given.scheme in BASELINES:
            raise InputError("scheme: a separable network needs a Runge–Kutta scheme. Choose one, or 'network: dgm'.")
        for key in (key for key in ("basis", "form") if getattr(given, key) is not None):
            raise InputError(f"{key}: only the direct solve has one. Remove it, or what asks for a network.")
        if (given.windows or 1) > 1 and network == "separable":
            raise InputError("windows: a separable network cannot be handed to the next window. Remove the setting.")
        if given.windows_in_turn and problem.inverse:
            raise InputError("windows: unknowns must fit the measurements of all times at once. Remove the setting.")
        plain_windows = (given.windows or 1) > 1 and given.scheme in BASELINES
        if given.windows_together and (network == "separable" or plain_windows):
            raise InputError("windows_together: this needs a Runge–Kutta scheme, and dgm or mlp. Remove the setting.")
        # The finer the initial data, the wider the range of inputs, so that the first layer can resolve them.
        detail = float((scales.wavenumbers * problem.domain.sides).max(initial=0)) / 2
        reach = round(min(max(math.sqrt(detail), 1), POLICY.widest_input), 1)
        settings = given.filled(stages=POLICY.stages, input_range=reach, follow_data=has_rough_data(problem))
        if settings.scale:
            weights = dict.fromkeys(("initial", "boundary"), POLICY.condition_weight)
            settings = replace(settings, weights=weights | settings.weights)
        return settings

    def start(self, network: str | nn.Module) -> Trial:
        self.network_name = network if isinstance(network, str) else OWN_NETWORK
        self._posed: tuple[object, Loss] | None = None
        problem, settings = self.problem, self.settings
        self._refusal: RunError | None = None
        try:
            self._viscosity = viscous_form(problem)
        except RunError as error:
            self._viscosity, self._refusal = Regularisation(), error
        self._spread = spread_sources(problem) if settings.follow_data and not self._viscosity.speed else problem
        form = self._viscosity.of(self._spread)
        self._form = near_singularities(form) if settings.follow_data else form
        self._starting_faces = starting_faces(problem) if settings.follow_data else ()
        members = len(validation_members(problem.variables)) if problem.variables.parameters else 1
        segments = len(make_warp(problem, settings).ends) - 1
        self._guessed_reserve = POLICY.estimate_work[problem.dim > 1] * segments * members
        if problem.inverse:
            self.learnt = Trainable(self.scales)
            if self.additions.start:
                self.learnt.values = self.additions.start.unknowns
        return make_network(self.scales, network, settings)

    def begin(self, ranks: Ranks = Ranks()) -> None:  # noqa: B008  (it is frozen)
        super().begin(ranks)
        if self._refusal:  # only now, so that a saved run of such a problem still loads
            raise self._refusal

    def _agreed(self, number: float) -> float:
        """The ranks' mean of a number that a decision rests on."""
        return self.ranks.mean(number)

    def _agreed_work_left(self) -> float:
        """The work left for training, by the first rank's count, which all ranks then take. They call this together."""
        self.budget.agree(self.ranks.first)
        if self._guessed_reserve:  # until an estimate's work has been counted
            self.budget.reserve = min(self._guessed_reserve, POLICY.most_reserve * self.budget.allowed)
        return self.budget.left

    def terms(self, batch: Batch, stage: Stage | None = None) -> dict[str, Tensor]:
        count_residuals(stage.loss if stage else self.loss, batch, 2 if torch.is_grad_enabled() else 1)
        return super().terms(batch, stage)

    @property
    def notes(self) -> list[str]:
        """What the result says of changes to the problem or to its loss."""
        spread = f"thin sources were spread over {SPREAD:.0%} of the domain, which limits a network's accuracy."
        notes = [] if self._spread is self.problem else [f"{spread} The error estimate is for the sources as given."]
        if names := ", ".join(self.additions.losses):
            own = f"the loss has terms of your own ({names})."
            notes.append(f"{own} The error estimate is for the problem without them.")
        return notes + self._viscosity.notes(self.problem, refined=False)

    @property
    def origin(self) -> str:
        """Words for any warm start, to follow the name of the network."""
        if self.start_misfit is not None:
            return f", fitted to the start to {self.start_misfit:.0e},"
        return " from the start's weights" if self.additions.start else ""

    def _make_loss(self, scales: Scales, built_in: Sequence[Expr] = ()) -> Loss:
        loss = super()._make_loss(scales, self.trial.built_in).for_form(self._form, scales)
        warp = getattr(self.trial, "warp", None)
        loss = replace(loss, starting_faces=self._starting_faces)
        return loss.warped(warp) if warp is not None and self.settings.scale else loss

    def stage_on(self, window: Window) -> Stage:
        """The stage of one time window. Its loss is relative to the window's own amplitudes."""
        scaling = window.neural.scaling  # which is replaced whenever its times or its amplitudes change
        if self._posed is None or self._posed[0] is not scaling:
            loss = self._make_loss(self.scales.with_amplitudes(scaling.amplitudes[: len(self.problem.states)]))
            self._posed = scaling, loss.on_window(window.knots[0], window.knots[-1], self.trial, self.handover)
        return Stage(self._posed[1], TimeGrid(self.given_grid.scheme, window.knots), self.trial.around(window))
