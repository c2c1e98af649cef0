"""A warm start: what a new run can take from an earlier solution."""

import copy

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import InputError
from ..language import VALUE, Array
from ..networks import ARCHITECTURES, DGM, MLP, Window
from ..networks.neural import Neural, TrainedSeparable, copy_weights
from ..problem import Problem, bounds_of
from ..spaces import Basis, Expansion, Query, Reconstruction, Trial

_NAMES: dict[object, str] = {kind: name for name, kind in ARCHITECTURES.items()}
_PROBES = 4


class WarmStart:
    """A copy of an `earlier` solution, as the start for a `problem` with the same fields.

    Attributes:
        error: The estimated error of the earlier solution, or infinity if its solver made no estimate.
        name: Where it came from.
        windows: Its networks in the order of time, each with its intervals. A separable function has none.
    """

    def __init__(self, earlier: Reconstruction, error: float, name: str, problem: Problem) -> None:
        old = earlier.problem
        if (old.fields, old.dim, old.steady) != (problem.fields, problem.dim, problem.steady):
            raise InputError(f"it is a solution for {_kind(old)}, and this problem is for {_kind(problem)}.")
        self.problem, self.error, self.name = problem, error, name
        trial = copy.deepcopy(earlier.trial).cpu().eval()
        self.earlier = Reconstruction(old, trial, earlier.grid)
        parts = list(trial.modules())
        self.separable = next((part for part in parts if isinstance(part, TrainedSeparable)), None)
        self.windows = [part for part in parts if isinstance(part, Window)]
        if not (self.windows or self.separable):
            self.windows = [Window(part, earlier.grid.knots) for part in parts if isinstance(part, Neural)]

    @property
    def end(self) -> float:
        """The solvers' time up to which it has an answer."""
        return float((self.windows[-1] if self.windows else self.earlier.grid).knots[-1])

    @property
    def network(self) -> str | nn.Module | None:
        """The earlier run's network, as the argument `network` gives it. A direct solve has none."""
        if not self.windows:
            return "separable" if self.separable else None
        network = self.windows[0].neural.network
        return _NAMES.get(type(network)) or copy.deepcopy(network).train()

    def sizes(self, network: str | None) -> dict[str, int]:
        """The `width` and `depth` of the earlier run's largest network, if that is of the kind with a name."""
        if network == "separable" and self.separable:
            networks = [self.separable.features.network]
        else:
            networks = [each.neural.network for each in self.windows if _NAMES.get(type(each.network)) == network]
        widest = max((each for each in networks if isinstance(each, DGM | MLP)), key=lambda n: n.width, default=None)
        return {"width": widest.width, "depth": len(widest.hidden) + isinstance(widest, MLP)} if widest else {}

    @property
    def weights(self) -> int:
        """The number of weights in the largest of the earlier run's networks."""
        return max((sum(p.numel() for p in window.parameters()) for window in self.windows), default=0)

    @property
    def basis(self) -> Basis | None:
        """The basis of an earlier direct solve on the same bounding box, with the same periodic axes."""
        found = next((part for part in self.earlier.trial.modules() if isinstance(part, Expansion)), None)
        old, new = self.earlier.problem, self.problem
        alike = np.array_equal(old.domain.bounds, new.domain.bounds) and old.periodic == new.periodic
        return found.basis if found and alike else None

    @property
    def unknowns(self) -> Array:
        """Values for the problem's unknowns: the learnt ones where the earlier problem has them too, or the guesses."""
        old, new, values = self.earlier.problem, self.problem, self.problem.values
        constants = [old.constants.get(name, guess) for name, guess in new.constants.items()]
        values[: len(constants)] = np.clip(constants, *bounds_of(new.unknowns))
        for name, function in new.functions.items():
            if name in old.functions and old.functions[name].spline.count == function.spline.count:
                values[new.places[function.number]] = old.values[old.places[old.functions[name].number]]
        return values

    def values(self, x: Array, t: Array) -> Array:
        """The earlier states (points, states) at the problem's `x` (points, columns) and solvers' `t` (points,).

        A place outside the earlier ranges takes the value at their edge. A parameter that no longer varies is put in
        the middle of its range. A state that the earlier problem lacks is NaN.
        """
        old, new = self.earlier.problem.variables, self.problem.variables
        points = old.with_parameters(np.clip(x[:, : new.dim], *old.space.T))
        for name in old.parameters.keys() & new.parameters.keys():
            points[:, old.columns.index(name)] = x[:, new.columns.index(name)].clip(*old.parameters[name])
        for name in old.parameters.keys() & self.problem.fixed.keys():
            points[:, old.columns.index(name)] = np.clip(self.problem.fixed[name].value, *old.parameters[name])
        times = np.clip(old.mirrored(new.mirrored(t)), *old.times([0, 1]))
        query = Query(torch.tensor(points), torch.tensor(times)[:, None], frozenset([VALUE]))
        with torch.no_grad():
            found: Tensor = self.earlier.answer(query)[VALUE][:, 0]
        columns = dict(zip(self.earlier.problem.states, found.numpy().T, strict=True))
        return np.column_stack([columns.get(name, np.full(len(x), np.nan)) for name in self.problem.states])

    def for_member(self, member: Problem) -> "WarmStart":
        """The start for one member of the family that the problem is."""
        other = copy.copy(self)
        other.problem = member
        return other

    def hand_over(self, trial: Trial, keep_widths: bool = False) -> None:
        """Give each network of a trial function the weights of the earlier one at its time, where the two are alike."""
        for part in list(trial.modules()):
            if isinstance(part, TrainedSeparable) and self.separable:
                copy_weights(self.separable, part)
            elif isinstance(part, Window) and self.windows:
                source = next((each for each in self.windows if each.knots[-1] >= part.knots.mean()), self.windows[-1])
                if keep_widths and type(source.network) is type(part.network):
                    part.neural.network = part.network.resized(source.network.width)
                part.take(source)

    def probe(self) -> list[float]:
        """A few of its values, by which a checkpoint tells this start from another."""
        points, variables = self.problem.domain.interior(_PROBES, [0]), self.problem.variables
        return list(self.values(variables.with_parameters(points.x), variables.times(points.spare)).ravel().tolist())


def _kind(problem: Problem) -> str:
    return f"{', '.join(problem.fields)} in {problem.dim} dimension(s), {'steady' if problem.steady else 'in time'}"
