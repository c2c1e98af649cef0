"""One pass through time with fixed features. Each interval depends only on the one before."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ...errors import RunError
from ...loss import INITIAL, INTERIOR, Loss, Term
from ...problem import algebra
from ...problem.algebra import VALUE
from ...problem.scales import Scales
from ...problem.shapes import Array
from ...schemes import TimeGrid
from ...schemes.nodes import lagrange, to_legendre
from ...spaces.expansion import Separable
from ...spaces.splines import Features, restore_features
from .assembly import Block, make_block
from .forcing import Forcing
from .linear import slopes
from .newton import Anchor, Base, LeastSquares, Minimum
from .refiner import Residuals

_HALVINGS = 36


def _at_rest(scales: Scales, features: Features, base: Base | None) -> Tensor:
    """The coefficients (features, 1, states) of the mean state, or of no change to a base."""
    return features.ones()[:, None, None] * torch.tensor(scales.offsets) * (base is None)


def fit_initial(loss: Loss, scales: Scales, features: Features, base: Base | None = None) -> tuple[Minimum, Block]:
    """The features' best fit to the initial data, and the points that it was made on."""
    problem, block = loss.problem, make_block(loss, INITIAL, features)
    system = LeastSquares(features, [block], torch.tensor(scales.amplitudes), {}, base)
    c = _at_rest(scales, features, base)
    directions = torch.tensor(np.diag(scales.amplitudes)[list(problem.initial), None])
    return system.minimise(c, directions, problem.start, 1.0, 1e-11), block


def kinematic_terms(loss: Loss) -> list[Term]:
    """Equations such as u_t = v, which hold for each feature by itself and so can be met exactly."""

    def kinematic(term: Term) -> bool:
        whole = algebra.add(expr for expr, _ in term.parts)
        plain = all(d == VALUE and slope.op == "constant" for pairs in slopes(whole).values() for d, slope in pairs)
        return plain and algebra.without_fields(whole) is algebra.ZERO and any(order for _, order in slopes(whole))

    found = [term for term in loss.regions[INTERIOR].terms if kinematic(term)]
    return found if len(found) < len(loss.problem.states) else []


@dataclass
class Control:
    """How a pass chooses its intervals: their widths are the time span over `base` · 2^`depth`.

    Few distinct widths mean few factorisations. `ticks` counts the smallest width, so it is exact.
    """

    target: float
    base: int
    depth: int
    allowance: int
    ticks: int = 0
    first_depth: int = 0
    failures: int = 0
    largest_error: float = 0.0
    totals: dict[str, float] = field(default_factory=dict)


class March:
    """A pass in progress. With `fixed` edges it takes those; otherwise it keeps the error in time near the target.

    With a `base`, it finds what must be added to that function.
    """

    def __init__(
        self,
        loss: Loss,
        scales: Scales,
        features: Features,
        sizes: Tensor,
        control: Control,
        fixed: Array | None,
        base: Base | None = None,
    ) -> None:
        self.loss, self.scales, self.features, self.control, self.fixed = loss, scales, features, control, fixed
        self.problem, self.scheme = loss.problem, loss.scheme
        blocks = [make_block(loss, name, features) for name in loss.regions if name != INITIAL]
        # A base need not meet u_t = v, so then neither does each feature by itself.
        self._kinematic, firm = (kinematic_terms(loss), []) if base is None else ([], kinematic_terms(loss))
        self.system = LeastSquares(features, blocks, sizes, loss.factors, base, firm)
        self.forcing = Forcing(loss) if fixed is None else None
        self._modes = torch.tensor(to_legendre(self.scheme.nodes))
        self._rest = _at_rest(scales, features, base)
        self._growth = 1.0
        self.edges = [self.problem.start]
        self.pieces: list[Tensor] = []  # the initial coefficients, then each interval's: (features, nodes, states)
        self.squares = [torch.zeros_like(block.points.weights) for block in blocks]

    def begin(self) -> Self:
        """Start from a fit to the initial data."""
        fit, block = fit_initial(self.loss, self.scales, self.features, self.system.base)
        self.pieces = [fit.c]
        self.misfit = (block.points.x, torch.stack(list(fit.squares.values())).sum(dim=0))
        for term, square in fit.squares.items():
            self.control.totals[term.name] = self.control.totals.get(term.name, 0.0) + float(square.sum())
        return self

    def finish(self) -> Self:
        """Go on to the end of the time span."""
        while self.progress < 1:
            self.step()
        return self

    def residuals(self) -> Residuals:
        """Where the loss has been large."""
        return [self.misfit, *((b.points.x, s) for b, s in zip(self.system.blocks, self.squares, strict=True))]

    @property
    def progress(self) -> float:
        """The fraction of the time span that is done."""
        return (
            1.0 if self.edges[-1] == self.problem.end else (self.edges[-1] - self.problem.start) / self.problem.duration
        )

    def _constraints(self, width: float) -> tuple[Tensor, Tensor, Tensor]:
        """The linear conditions that each feature's coefficients meet exactly, on nodes × states.

        Gives the conditions, their pseudo-inverse, and the directions in which they leave freedom.
        """
        nodes, amplitudes = len(self.scheme.nodes), self.scales.amplitudes
        rows = np.zeros((len(amplitudes), nodes, len(amplitudes)))
        for state in range(len(amplitudes)):
            # A state with no initial value, such as a pressure, starts as a polynomial of one degree less.
            free = len(self.pieces) == 1 and state not in self.problem.initial
            rows[state, :, state] = self._modes[-1].numpy() if free else np.eye(nodes)[0]
        for term in self._kinematic:
            expr, rule = term.parts[0]
            more = np.zeros((len(rule.project), *rows.shape[1:]))
            for (state, order), ((_, slope),) in slopes(expr).items():
                more[:, :, state] += slope.data * rule.project @ rule.basis[order] / width**order
            rows = np.concatenate([rows, more])
        scaled = (rows * amplitudes).reshape(len(rows), -1)
        lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
        units = np.tile(amplitudes, nodes)
        inverse = np.linalg.pinv(scaled / lengths).T / lengths * units
        # Each state's own directions if they are not tied, so that the damping treats them separately.
        groups = [np.arange(len(units))] if self._kinematic else np.arange(len(units)).reshape(nodes, -1).T
        free_directions = [scipy.linalg.null_space((scaled / lengths)[:, g]).T @ np.diag(units)[g] for g in groups]
        directions = np.concatenate(free_directions).reshape(-1, nodes, len(amplitudes))
        return torch.tensor(rows.reshape(len(rows), -1)), torch.tensor(inverse), torch.tensor(directions)

    def _solve(self, width: float) -> Minimum:
        """Minimise the loss on the next interval."""
        rows, inverse, directions = self._constraints(width)
        last, start, system = self.pieces[-1], self.edges[-1], self.system
        guesses = [last[:, -1:].expand(-1, len(self.scheme.nodes), -1)]
        if len(self.pieces) > 1 and not system.steady:
            ahead = 1 + self.scheme.nodes * width / (start - self.edges[-2])
            guesses.append(torch.tensor(lagrange(self.scheme.nodes, ahead)) @ last)
        states = last.shape[2]
        for k, guess in enumerate(guesses):
            misfit = guess.flatten(1) @ rows[states:].T
            guesses[k] = guess - (misfit @ inverse[states:]).view(guess.shape)
        if len(guesses) > 1:
            losses = [sum(float(s.sum()) for s in system.squares(c, start, width).values()) for c in guesses]
            guesses = guesses[1:] if losses[1] < losses[0] else guesses
        minimum = system.minimise(
            guesses[0], directions, start, width, max(3e-3 * self.control.target, 1e-13) * self._growth
        )
        if len(self.pieces) == 1 and len(self.problem.initial) < states:
            system.forget()  # later intervals have other directions
        return minimum

    def _last_modes(self, c: Tensor, width: float) -> Tensor:
        """The sizes of the last four Legendre modes of the solution on the next interval."""
        return self.system.norms((self._modes @ (c - self._rest))[:, -4:]) / self._growth

    def _scale(self) -> float:
        """A solution that has grown far beyond its usual size is judged against its present one."""
        return max(1.0, float(self.system.norms(self.pieces[-1][:, -1:] - self._rest)) / 5)

    def _error_in_time(self, c: Tensor, width: float) -> float:
        """The size of the first Legendre mode that û lacks, from the decay of its last few."""
        sizes = self._last_modes(c, width).numpy() + 1e-300
        # Modes are taken in pairs, because at some phases of an oscillation every other one vanishes.
        decay = np.sqrt(np.hypot(*sizes[2:]) / np.hypot(*sizes[:2])) if len(sizes) == 4 else sizes[-1] / sizes[-2]
        decay = min(decay, 1.0)
        # An error that the equation damps counts only for as long as it lasts.
        lasting = 1.0 if self.scales.conservative else min(1.0, math.sqrt(16 * width / self.problem.duration))
        return float(max(sizes[-1], sizes[-2] * decay) * decay * lasting)

    def step(self) -> None:
        """Add one interval."""
        control, problem = self.control, self.problem
        self._growth = self._scale()
        if self.fixed is not None:
            end = float(self.fixed[len(self.edges)])
            width = float(f"{end - self.edges[-1]:.13e}")  # equal widths must share a factor
            width = next((known for known in self.system.anchors if abs(known / width - 1) < 1e-11), width)
            minimum = self._solve(width)
            self._accept(minimum, end, self._error_in_time(minimum.c, width))
            return
        order = self.scheme.stages + 1
        # The target gives way past the allowance, so that a pass on too coarse features still ends soon.
        excess = max(1.0, len(self.edges) / control.allowance)
        target, deepest = control.target * excess ** (2 * order), _HALVINGS if excess < 2 else control.depth
        while True:
            width = problem.duration / (control.base << control.depth)
            if control.depth < deepest and self.forcing and not self.forcing.resolved(self.edges[-1], width):
                control.depth += 1
                continue
            minimum = self._solve(width)
            error = self._error_in_time(minimum.c, width)
            if control.depth >= deepest or (error <= target and (minimum.converged or control.failures > 20)):
                break
            control.failures += not minimum.converged
            halvings = math.ceil(math.log2(error / target) / order) if target < error < math.inf else 1
            control.depth = min(deepest, control.depth + min(halvings, 3))
        if len(self.edges) == 1:
            control.first_depth = control.depth
        control.ticks += 1 << (_HALVINGS - control.depth)
        done = control.ticks / (control.base << _HALVINGS)
        self._accept(minimum, problem.end if done == 1 else problem.start + done * problem.duration, error)
        if (
            control.depth
            and error * 2**order < 0.7 * target
            and control.ticks % (2 << (_HALVINGS - control.depth)) == 0
        ):
            control.depth -= 1

    def _accept(self, minimum: Minimum, end: float, error: float) -> None:
        control = self.control
        runaway = self.fixed is None and self._growth > 100 and end - self.edges[-1] < 1e-4 * self.problem.duration
        for term, square in minimum.squares.items():
            total = control.totals[term.name] = control.totals.get(term.name, 0.0) + float(square.sum())
            if runaway or not math.isfinite(total) or not minimum.c.isfinite().all() or end <= self.edges[-1]:
                raise RunError(
                    f"the loss term '{term.name}' grows without bound after t = {self.edges[-1]:.6g}. The solution"
                    " may blow up there: shorten problem.time, or check the signs and the scheme's stability."
                )
        for block, squares in zip(self.system.blocks, self.squares, strict=True):
            squares += torch.stack([minimum.squares[term] for term in block.region.terms]).sum(dim=0)
        if len(self.pieces) == 1:
            self.pieces[0] = minimum.c[:, :1]
        control.largest_error = max(control.largest_error, error)
        self.pieces.append(minimum.c)
        self.edges.append(end)

    def result(self) -> Separable:
        """The solution, once the pass is complete."""
        c = torch.cat([self.pieces[0], *(piece[:, 1:] for piece in self.pieces[1:])], dim=1)
        return Separable(self.features, TimeGrid(self.scheme, np.array(self.edges)), c.transpose(0, 1).contiguous())

    def state(self) -> dict[str, Any]:
        """All that is needed to go on, as plain data."""
        return {
            "features": self.features.state(),
            "sizes": self.system.sizes,
            "control": asdict(self.control),
            "edges": self.edges,
            "pieces": self.pieces,
            "squares": self.squares,
            "misfit": self.misfit,
            "anchors": {width: tuple(anchor) for width, anchor in self.system.anchors.items()},
        }

    @classmethod
    def restore(cls, state: dict[str, Any], loss: Loss, scales: Scales, fixed: Array | None) -> March:
        """The pass whose `state` this is."""
        march = cls(
            loss, scales, restore_features(state["features"]), state["sizes"], Control(**state["control"]), fixed
        )
        march.edges, march.pieces, march.squares = state["edges"], state["pieces"], state["squares"]
        march.misfit = state["misfit"]
        march.system.anchors = {width: Anchor(*anchor) for width, anchor in state["anchors"].items()}
        return march
