"""The answer, as a function of x and t, and as a torch module that autograd, vmap and torch.export see through."""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..errors import InputError, RunWarning, check_names
from ..language import SLACK, VALUE, Array, Expr, algebra
from ..language.evaluation import evaluate_at
from ..networks import Neural, Windows
from ..problem import Problem
from ..schemes import TimeGrid
from ..solvers import Estimate, Result, Status
from ..spaces import GivenStart, Query, Reconstruction, Trial, Values, checksum, on_their_scales
from ..spaces.differentiable import Given, places
from ..studies.inverse.bands import Band, band_at
from ..work import limited


def _qualified(result: Result, problem: Problem, trial: Trial, grid: TimeGrid) -> Result:
    """A result that says so if the time windows do not reach the end, whatever trained or loaded them."""
    end = min((part[-1].knots[-1] for part in trial.modules() if isinstance(part, Windows)), default=np.inf)
    if end >= grid.knots[-1]:
        return result
    if result.status is Status.TRAINED:
        result = replace(result, status=Status.UNFINISHED, message="UNFINISHED: resume the run, or give it more steps.")
    return result.ending_at(problem.variables.mirrored(float(end)))


class Solution(Reconstruction):
    """The answer û, in the user's units. `solve`, `load` and `RKPINN.solution` give one.

    Between the time nodes this is the scheme's polynomial, of which the theory speaks, and not the
    raw network, which nothing constrains there.

    Args:
        problem: The problem, with any unknowns at their learnt values.
        trial: The network or the expansion.
        grid: The scheme and its time intervals.
        device: Where the trial function is evaluated.
        reported: The result as the solver reported it.
        seconds: What is left of its run's time budget for `result`. `estimate_error` has no such limit.
        work: What is left for `result` of the work that the run's `effort` allows.

    Example:
        >>> solution = solve(rod)
        >>> solution(0.5, [0, 1]).round(3)
        array([[1.   ],
               [0.373]])
    """

    def __init__(
        self,
        problem: Problem,
        trial: Trial,
        grid: TimeGrid,
        device: torch.device | str = "cpu",
        reported: Result | None = None,
        seconds: float = math.inf,
        work: float = math.inf,
    ) -> None:
        super().__init__(problem, trial, grid, device)
        self._reported, self._limits = _qualified(reported or Result(), problem, trial, grid), (work, seconds)
        self._result: Result | None = None
        self._judged = checksum(trial)

    @property
    def reported(self) -> Result:
        """The result as the solver reported it, unless the weights have been trained or changed since."""
        if self._judged != (present := checksum(self.trial)):
            self._judged, self._result, self._limits = present, None, (math.inf, math.inf)
            self._reported = _qualified(Result(), self.problem, self.trial, self.grid)
        return self._reported

    @cached_property
    def _start(self) -> GivenStart:
        return GivenStart(self.problem)

    def answer(self, query: Query) -> Values:
        """The values for one query, with any initial values that jump as they were given."""
        values = super().answer(query)
        return self._start.apply(query, values) if (query.t <= self._start.start).any() else values

    def table(self, exprs: Sequence[Expr], x: Array, t: Array) -> Array:
        """Expressions at `x` (points, columns) and the user's `t` (points or 1, times): (points, times, exprs)."""
        return self._table(exprs, x, self.problem.variables.mirrored(t))

    @property
    def fields(self) -> list[str]:
        """The name of each field, in the order of the last axis of the values."""
        return self.problem.fields

    @property
    def unknowns(self) -> dict[str, float]:
        """The learnt value of each unknown constant."""
        return self.problem.constants

    def member(self, **parameters: float) -> "Solution":
        """One solution of a family.

        Args:
            parameters: A value for each name under `vary`, within its range.

        Returns:
            The solution there. It takes no parameters, but can still be differentiated by them.

        Example:
            >>> decay = Problem(fields=["y"], time=[0, 1], equations="y_t = -k*y", initial={"y": 1}, vary={"k": [1, 2]})
            >>> solve(decay).member(k=1.5)(t=1).round(3)
            array([0.223])
        """
        self.problem.variables.check_parameters(parameters)
        if not parameters:
            return self
        member = self.at_parameters(np.array([float(parameters[name]) for name in self.problem.variables.parameters]))
        reported = replace(self.reported, estimate=self.reported.estimate.of_a_member())
        return Solution(member.problem, member.trial, self.grid, self.device, reported)

    def band(self, name: str, *arguments: ArrayLike) -> Band:
        """An unknown function with its uncertainty.

        Args:
            name: The name of the unknown function.
            arguments: The values of each of its arguments, which broadcast together.

        Returns:
            Its `value`, the `low` and `high` edges of its 95% band, and whether the measurements have `informed` it.

        Example:
            >>> value, low, high, informed = solution.band("a", [0.25, 0.5])  # doctest: +SKIP
        """
        check_names([name], self.problem.functions, "unknown function")
        function = self.problem.functions[name]
        if len(arguments) != len(function.arguments):
            raise InputError(f"give a value for each argument of {function.signature}.")
        arrays = (np.asarray(a.detach().cpu() if isinstance(a, Tensor) else a, dtype=float) for a in arguments)
        points = np.stack(np.broadcast_arrays(*arrays), axis=-1)
        for argument, values in zip(function.arguments, points.T, strict=True):
            if not argument.squeezed and argument.span.misses(values).any():
                raise InputError("{} must lie in [{:g}, {:g}].".format(argument.name, *argument.span))
        coefficients = self.problem.values[self.problem.places[function.number]]
        band = band_at(function, coefficients, self.result.functions.get(name), points.reshape(-1, len(arguments)))
        return Band._make(part.reshape(points.shape[:-1]) for part in band)

    @property
    def result(self) -> Result:
        """The status, the error estimate and the learnt values, made when this is first read, or after training.

        For a network that takes some seconds, and each `RKPINN.solution` is a new solution, so keep the one.
        """
        if self._reported is not self.reported or self._result is None:
            with limited(*self._limits):
                self._result = self._assessed()
        return self._result

    def _assessed(self) -> Result:
        from .estimate import assess  # here, so that a saved solution loads without the solvers

        # The error equation starts from the fit's own error, which the initial values as given would hide.
        fitted = Reconstruction(self.problem, self.trial, self.grid, self.device)
        return assess(fitted, replace(self.reported, unknowns=self.unknowns))

    def __call__(self, x: Given = None, t: Given = None, **parameters: Given) -> Any:
        """The fields at points and times, which broadcast together and must lie in the domain and the time span.

        Args:
            x: Points, (..., dim). In one dimension the last axis may be left out. With no domain, give only the times.
            t: Times, (...), unless the problem is steady.
            parameters: For a family, the values (...) of each name under `vary`, within its range.

        Returns:
            Values, (..., fields): a tensor if it is given one, and otherwise an array. For gradients, use `to_module`.
        """
        return self._at([algebra.field(index) for index in range(len(self.fields))], x, t, parameters)

    def evaluate(self, expression: str, x: Given = None, t: Given = None, **parameters: Given) -> Any:
        """Any expression in the solution.

        Args:
            expression: Text such as `u_x`, `laplace(u)` or `integral(u_n, x_max)`. In a family, `u_nu` is by `nu`.
            x: Points, as for a call. What does not vary in space needs none.
            t: Times, as for a call.
            parameters: Those of a family, as for a call.

        Returns:
            Values, (...), which are complex if the expression is.

        Example:
            >>> print(solve(rod).evaluate("u_x", 0, 0).round(3))
            3.142
        """
        values = self._at(self.problem.expressions(expression), x, t, parameters)
        return values[..., 0] if values.shape[-1] == 1 else values[..., 0] + 1j * values[..., 1]

    def to_module(self, *names: str, trainable: bool = False) -> nn.Module:
        """A copy of this solution in pure torch, which autograd can differentiate in x and t, to any order.

        It does not check their range. Outside the domain or the time span its values mean nothing. A family's takes
        each parameter by name, is differentiable in those too, and gives NaN outside their ranges.

        Args:
            names: The fields or unknown functions that it is to give. By default, all the fields.
            trainable: Share the network's weights, in place of copying them, so that an optimiser can train them as
                part of a larger model. This solution then changes with them, and its `result` is judged afresh.

        Returns:
            A module from `x` (points, dim) and `t` (points,) to the fields (points, fields). It computes as this
            solution does, and answers in the floating-point type of `x`. A steady one takes `x` alone, and one with no
            domain `t` alone.

        Example:
            >>> module = solve(rod).to_module()
            >>> x = torch.zeros(1, 1, requires_grad=True)
            >>> (u_x,) = torch.autograd.grad(module(x, torch.zeros(1)).sum(), x)
            >>> round(u_x.item(), 3)
            3.142
        """
        return SolutionModule(self, names or self.fields, trainable).eval()

    def _at(self, exprs: Sequence[Expr], x: Given, t: Given, parameters: Mapping[str, Given]) -> Any:
        if torch.is_grad_enabled() and any(getattr(a, "requires_grad", False) for a in (x, t, *parameters.values())):
            advice = "Use solution.to_module(), or detach the arguments."
            warnings.warn(f"no gradient flows through a solution's values. {advice}", RunWarning, stacklevel=3)
        at, like = places(self.problem, exprs, x, t, parameters), t if x is None or not self.problem.dim else x
        like = x if like is None else like
        values = self.table(exprs, at.x.detach().numpy(), at.t.detach().numpy()).reshape(*at.shape, len(exprs))
        return torch.as_tensor(values, device=like.device) if isinstance(like, Tensor) else values


def shown(solution: Solution, given: Mapping[str, float] | None = None) -> Solution:
    """The member that stands for a family in pictures and histories: in the middle of any range that is not `given`."""
    variables = solution.problem.variables
    middle = zip(variables.parameters, variables.parameters_at(np.array(0.5)).tolist(), strict=True)
    return solution.member(**dict(middle) | dict(given or {}))


def estimate_error(solution: Solution) -> Estimate:
    """Estimate the error of a solution. The problem's `exact` and `reference` play no part.

    Args:
        solution: From `solve`, `load` or `RKPINN.solution`.

    Returns:
        The estimate, as in `solution.result`, but for the present weights if training has gone on since.

    Example:
        >>> estimate_error(solve(rod)).total < 1e-4
        True
    """
    return solution._assessed().estimate


def _network_weights(solution: Reconstruction, names: Sequence[str]) -> list[Tensor]:
    """The network's tensors, which a trainable module shares. Finished time windows get gradients again."""
    parts = list(solution.trial.modules())
    if not any(isinstance(part, Neural) for part in parts):
        raise InputError("trainable: the direct solve has no weights to train. Solve with network='dgm'.")
    for name in solution.problem.functions.keys() & names:
        raise InputError(f"trainable: no gradient reaches the unknown function '{name}'. Ask for fields only.")
    for windows in (part for part in parts if isinstance(part, Windows)):
        for window in list(windows)[:-1]:
            window.requires_grad_()
    return [*solution.trial.parameters(), *solution.trial.buffers()]


class SolutionModule(nn.Module):
    """A copy of a solution, which gives the fields or unknown functions with some names.

    If it is `trainable`, it has the network's own weights, and only what holds them is copied.
    """

    def __init__(self, solution: Reconstruction, names: Sequence[str], trainable: bool = False) -> None:
        super().__init__()
        problem = solution.problem
        check_names(names, problem.quantities, "field")
        shared = _network_weights(solution, names) if trainable else []
        self.trial = copy.deepcopy(solution.trial, {id(weight): weight for weight in shared})
        self.grid, self.start = solution.grid, GivenStart(problem)
        if not trainable:
            self.requires_grad_(False)
        self.variables, self.outputs = problem.variables, [problem.quantities[name] for name in names]
        for part in self.trial.modules():
            if isinstance(part, Trial):
                part.traceable = True

    def train(self, mode: bool = True) -> Self:
        """Stay in evaluation mode, even within a module that is trained."""
        return super().train(False)

    def forward(self, x: Tensor | None = None, t: Tensor | None = None, **parameters: Tensor | float) -> Tensor:
        """The values (points, names) at `x` (points, dim), `t` (points,) and any parameters (points,)."""
        variables = self.variables
        if not variables.dim and (t := x if t is None else t) is not None:
            x = t.new_zeros(t.shape[0], 0)
        if x is None or (t is None and variables.time):
            raise InputError("give the points x and the times t, as far as the problem has them.")
        if x.shape[1:] != (variables.dim,):
            raise InputError(f"x must have the shape (points, {variables.dim}), not {tuple(x.shape)}.")
        if parameters.keys() != variables.parameters.keys():
            variables.check_parameters({name: variables.parameters.get(name, [0])[0] for name in parameters})

        def column(value: Tensor | float) -> Tensor:
            return torch.as_tensor(value, dtype=torch.float64, device=x.device).reshape(-1, 1).expand(x.shape[0], 1)

        points = x.double()
        if columns := [column(parameters[name]) for name in variables.parameters]:
            points = torch.cat([points, *columns] if variables.dim else columns, dim=1)
        query = Query(points, column(0.0) if t is None else variables.mirrored(column(t)), frozenset([VALUE]))
        found = self.start.apply(query, self.trial.reconstruct(query, self.grid))
        values = torch.cat([evaluate_at(expr, query.x, query.t, found) for expr in self.outputs], dim=1)
        if parameters:  # a graph cannot raise, and a polynomial's values beyond its range would look plausible
            (low, high), scaled = points.new_tensor(variables.scaled_ranges.T), on_their_scales(variables, points)
            within = (scaled[:, variables.dim :] - (low + high) / 2).abs() <= (high - low) * (0.5 + SLACK)
            values = torch.where(within.all(dim=1, keepdim=True), values, math.nan)
        return values.to(x.dtype) if x.is_floating_point() else values
