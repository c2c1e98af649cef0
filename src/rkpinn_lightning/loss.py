"""The RK-PINN loss: a problem, a scheme and a trial function give named residual terms.

Each term is  weight · Σ_points w · Σ_intervals ∫ ζ² dt.  For an evolution equation F = 0, split into
the terms with a field and the source, ζ = Π(operator) + Π̃(source) with û in place of u. This is
û_t + Π A û - Π̃ f, as Π leaves û_t alone. A condition with no time derivative is sampled at the nodes.
The initial data and any measurements give plain sums of squared misfits. The terms for an interface or an integral
average their residual over a group of points before they square it: the two sides, or a whole quadrature.

A term's weight is its natural one, which makes it a mean square of order one, times the user's factor for it.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor

from .errors import InputError, check_names, located
from .geometry import Face
from .language import Array, Points, algebra
from .language.algebra import VALUE, Coordinate, Derivative, Expr, Field, Normal
from .language.evaluation import evaluate, parameters_in
from .problem import ROUND_OFF, Observations, Part, Problem, Scales
from .schemes import Rule, Scheme, TimeGrid
from .spaces import Query, Reconstruction, Trial, Values, Warp, derivatives_in, has_rate, lagrange_weights
from .spaces.differentiable import integral_rule
from .work import spend

INTERIOR, INITIAL, OBSERVATIONS, INTERFACE = "interior", "initial", "observations", "interface"
KINDS = ("equation", "initial", "boundary")
_INSTANT, _ENDS = np.zeros(1), np.array([0.0, 1.0])
_WHOLE = Part(INTERIOR, (), ())


class Sample(NamedTuple):
    """Weighted points, each with a run of consecutive time intervals. All tensors are float64.

    `x` is (points, columns), `normals` (points, dim) and `weights` (points,). `starts` and `step_sizes` are
    (points, intervals), or (1, intervals) if all points share them. `rows` (points,) numbers the points, and
    measurements by their place in the table.
    """

    x: Tensor
    weights: Tensor
    normals: Tensor | None
    starts: Tensor
    step_sizes: Tensor
    rows: Tensor

    @classmethod
    def of(cls, points: Points, starts: Array, step_sizes: Array) -> Self:
        """The sample with these points and intervals."""
        normals = None if points.normals is None else torch.tensor(points.normals)
        x, weights = torch.tensor(points.x), torch.tensor(points.weights)
        times = (torch.tensor(np.atleast_2d(part)) for part in (starts, step_sizes))
        return cls._make([x, weights, normals, *times, torch.arange(len(x))])

    def to(self, device: torch.device | str) -> "Sample":
        """This sample on a device."""
        return Sample._make(part if part is None else part.to(device) for part in self)

    def share(self, rows: slice | Tensor, factor: float = 1.0) -> "Sample":
        """Some of the points, with their weights multiplied by `factor`."""
        normals = None if self.normals is None else self.normals[rows]
        starts, step_sizes = (part[rows] if len(part) > 1 else part for part in (self.starts, self.step_sizes))
        return Sample(self.x[rows], factor * self.weights[rows], normals, starts, step_sizes, self.rows[rows])


Batch = dict[str, Sample]
"""A sample for each region: the interior, the initial time, each part of the boundary, and any measurements."""

Unknowns = Mapping[Any, Tensor] | None
"""Values for the leaves of a problem's unknowns, in place of their current ones."""


@dataclass(frozen=True, eq=False)
class Term:
    """One named term. Its residual is the sum of its `parts`, each measured by its own rule."""

    name: str
    region: str
    parts: tuple[tuple[Expr, Rule], ...]
    weight: float
    integrated: bool = True  # over time; otherwise the intervals are summed unweighted
    factor: float = 1.0  # the user's, on top of the natural `weight`
    warp: Warp | None = None  # if the integral is over a warped time

    def measure(self, sample: Sample) -> Tensor:
        """The natural weight of each squared residual: (points, intervals or 1)."""
        starts, sizes = sample.starts, sample.step_sizes
        if self.warp is not None:
            sizes = sizes**2 / (self.warp(starts + sizes) - self.warp(starts))
        return self.weight * sample.weights[:, None] * (sizes if self.integrated else 1)


@dataclass(frozen=True, eq=False)
class Region:
    """Where some terms live, and the nodes of each interval at which they need the trial function.

    The data are sampled at least an `inset` within each interval, so that a jump at its end is seen from inside.
    Each `group` of so many consecutive points shares its intervals, and has one residual: their weighted mean. For an
    `integral`, the group is its whole `rule`.
    """

    nodes: Array
    terms: tuple[Term, ...]
    faces: tuple[Face, ...] = ()
    rates_from_network: bool = False
    inset: float = 0.0
    group: int = 1
    integral: Part | None = None
    rule: Points | None = None

    @property
    def name(self) -> str:
        """The key of this region in a loss and in a batch."""
        return self.terms[0].region

    @cached_property
    def derivatives(self) -> frozenset[Derivative]:
        """The derivatives that the trial function must supply."""
        used = derivatives_in(expr for term in self.terms for expr, _ in term.parts)
        return used if self.rates_from_network else frozenset(derivative.spatial for derivative in used)

    def changed(self, change: Callable[[Term], Term]) -> Self:
        """A copy of the region in which each term of the loss is replaced by `change(term)`."""
        return replace(self, terms=tuple(map(change, self.terms)))

    def query(self, sample: Sample) -> Query:
        """The points and times at which the trial function is needed. A node shared by two intervals comes once."""
        times = sample.starts[..., None] + sample.step_sizes[..., None] * sample.x.new_tensor(self.nodes)
        return Query(sample.x, torch.cat([times[..., :-1].flatten(1), times[:, -1, -1:]], dim=1), self.derivatives)

    def evaluate(self, expr: Expr, rule: Rule, sample: Sample, values: Values, unknowns: Unknowns = None) -> Tensor:
        """`expr` at a rule's times, with û in place of u: (points or 1, intervals or 1, samples or 1)."""
        starts, step_sizes, size = sample.starts[..., None], sample.step_sizes[..., None], len(self.nodes)

        def leaf(node: Expr) -> Tensor:
            if isinstance(node, Coordinate | Normal):
                table = sample.x if isinstance(node, Coordinate) else sample.normals
                assert table is not None
                return table[:, node.axis, None, None]
            if not isinstance(node, Field):  # time
                within = (step_sizes * starts.new_tensor(rule.at)).clamp(min=self.inset)
                return starts + torch.minimum(within, step_sizes - self.inset)
            index, derivative = node.index, node.derivative
            order = 0 if self.rates_from_network else derivative.time
            nodal = values[derivative.spatial if order else derivative][..., index].unfold(1, size, max(size - 1, 1))
            interpolated = nodal.contiguous() @ nodal.new_tensor(rule.basis[order].T)
            return interpolated / step_sizes if order else interpolated

        result = evaluate(expr, leaf, parameters_in(expr, sample.x[..., None, None]) | dict(unknowns or {}))
        return result if result.dim() else result.to(starts.device).reshape(1, 1, 1)

    def residual(self, term: Term, sample: Sample, values: Values, unknowns: Unknowns = None) -> Tensor:
        """Numbers (points, intervals, modes) whose sums over each group have squares that add up to the term.

        The user's factor is left out.
        """
        modes = []
        for expr, rule in term.parts:
            samples = self.evaluate(expr, rule, sample, values, unknowns).expand(-1, -1, len(rule.at))
            modes.append(samples @ sample.x.new_tensor(rule.project.T))
        measure = term.measure(sample)
        if self.group > 1:
            measure = measure**2 / self.summed(measure).repeat_interleave(self.group, dim=0)
        return sum(modes[1:], modes[0]) * measure.sqrt()[..., None]

    def summed(self, values: Tensor) -> Tensor:
        """The sums (groups, ...) of some values (points, ...) over each group."""
        return values if self.group == 1 else values.unflatten(0, (-1, self.group)).sum(dim=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurements(Region):
    """The rows of a table of measurements, each with the interval that holds its time.

    `precision` (rows, fields) weighs the rows of a field by their stated deviations, and is 0 where there is no value.
    """

    data: Observations
    precision: Array

    def sample(self, rows: np.ndarray, grid: TimeGrid) -> Sample:
        """Some rows, weighted to stand for them all."""
        starts, sizes = self.data.t[rows, None], np.ones((len(rows), 1))
        if not self.rates_from_network:
            intervals = np.searchsorted(grid.knots[1:-1], starts)
            starts, sizes = grid.knots[intervals], grid.step_sizes[intervals]
        points = Points(self.data.x[rows], np.full(len(rows), len(self.data.t) / len(rows)), np.empty(0))
        return Sample.of(points, starts, sizes)._replace(rows=torch.tensor(rows))

    def residual(self, term: Term, sample: Sample, values: Values, unknowns: Unknowns = None) -> Tensor:
        rows = sample.rows.cpu().numpy()
        t, measured, precision = (sample.x.new_tensor(a[rows]) for a in (self.data.t, self.data.values, self.precision))
        weights = lagrange_weights(self.nodes, (t - sample.starts[:, 0]) / sample.step_sizes[:, 0])
        misfit = torch.einsum("pn,pns->ps", weights, values[VALUE])[:, : measured.shape[1]] - measured.nan_to_num()
        return (misfit * (term.measure(sample) * precision).sqrt())[:, None]

    def misfit(self, function: Reconstruction) -> Array:
        """A solution's values less the measured ones, unweighted: (rows, fields), NaN where there is no value."""
        return np.asarray(function.observed() - self.data.values)


@dataclass(frozen=True, eq=False, kw_only=True)
class Handover(Region):
    """The start of a later time window, where the data are the values that an `earlier` function ends with."""

    earlier: Trial
    _known: list[tuple[Sample, Values]] = field(default_factory=list)

    def residual(self, term: Term, sample: Sample, values: Values, unknowns: Unknowns = None) -> Tensor:
        if not self._known or self._known[0][0] is not sample:
            with torch.no_grad():
                self._known[:] = [(sample, self.earlier([self.query(sample)])[0])]
        return super().residual(term, sample, {d: v - self._known[0][1][d] for d, v in values.items()}, unknowns)


@dataclass(frozen=True, eq=False, repr=False)
class Loss:
    """The loss of a problem under a scheme.

    With `scales`, each term is a mean square relative to its natural size. Without, it is the plain
    integral in the user's units, but for that of the measurements. `weights` multiplies the terms, by kind
    or by name. The boundary conditions in `built_in` hold by construction and are left out. The initial terms also
    hold on any `starting_faces`, which then count for as much as the domain. The `regions` are built unless given.
    """

    problem: Problem
    scheme: Scheme
    scales: Scales | None = None
    weights: Mapping[str, float] | None = None
    initial_norm: str = "l2"
    boundary_times: str = "nodes"
    built_in: Collection[Expr] = ()
    starting_faces: tuple[Face, ...] = ()
    regions: dict[str, Region] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.regions:
            self.regions.update(_weighted(list(self._regions()), self.weights or {}))

    def _regions(self) -> Iterator[Region]:
        problem, scheme, time = self.problem, self.scheme, self.problem.features.time
        inset = ROUND_OFF * float(np.abs(time.limits).max()) if len(time.breaks) else 0.0
        region = partial(Region, rates_from_network=not scheme.reconstructs, inset=inset)
        equations = [self._term(f"equation/{k + 1}", INTERIOR, e) for k, e in enumerate(problem.equations)]
        yield region(scheme.nodes, tuple(equations))
        if problem.initial:
            yield Region(_INSTANT, self._initial_terms())
        for part in problem.boundary:
            conditions = tuple(c for c in part.conditions if c not in self.built_in)
            terms, nodes = self._terms(f"boundary/{part.name}", part._replace(conditions=conditions)), scheme.nodes
            if self.boundary_times == "ends" and not has_rate(conditions):
                rule = Rule.nodal(nodes := nodes if scheme.scattered else _ENDS)
                terms = tuple(replace(t, parts=((t.parts[0][0], rule),), integrated=False) for t in terms)
            if terms:
                yield region(nodes, terms, part.faces)
        for part in problem.interfaces:
            yield region(scheme.nodes, self._terms(INTERFACE, part), part.faces, group=2)
        for part in problem.integrals:
            exact, terms = integral_rule(problem, part), self._terms(f"integral/{part.name}", part)
            yield region(scheme.nodes, terms, part.faces, group=len(exact.x), integral=part, rule=exact)
        if problem.observations is not None:
            yield self._measurements(problem.observations)

    @cached_property
    def factors(self) -> set[float]:
        """The user's distinct factors for the terms."""
        return {term.factor for region in self.regions.values() for term in region.terms}

    @property
    def weighted(self) -> bool:
        """Whether the user has given any term a factor."""
        return self.factors != {1}

    @property
    def measurements(self) -> Measurements:
        """The region of the observations, of an inverse problem."""
        return cast(Measurements, self.regions[OBSERVATIONS])

    @property
    def evolving(self) -> list[Region]:
        """The regions whose terms hold throughout time: the interior, then the boundary and any others."""
        return [region for name, region in self.regions.items() if name not in (INITIAL, OBSERVATIONS)]

    def given(self, values: Array, scales: Scales | None) -> Self:
        """This loss with other values for the problem's unknowns."""
        return self._rebuilt(self.problem.given(values), scales)

    def for_form(self, problem: Problem, scales: Scales) -> Self:
        """This loss for another form of the problem."""
        return self if problem is self.problem else self._rebuilt(problem, self.scales and scales)

    def _rebuilt(self, problem: Problem, scales: Scales | None) -> Self:
        return replace(self, problem=problem, scales=scales, starting_faces=(), regions={})

    def on_window(self, start: float, end: float, earlier: Trial, handover: float = 1.0) -> Self:
        """This loss on a time window, which goes on from an `earlier` function unless it is the first.

        In a later window the initial terms are multiplied by `handover`. An evolution equation's residual adds up over
        time, so its weight stays. Any other condition becomes a mean over the window.
        """
        variables, warp = self.problem.variables, self.regions[INTERIOR].terms[0].warp
        length = end - start if warp is None else warp.at(end) - warp.at(start)
        share = length / variables.duration if self.scales else 1.0

        def weighted(term: Term) -> Term:
            evolves = term.region == INTERIOR and has_rate(expr for expr, _ in term.parts)
            return term if evolves or not term.integrated else replace(term, weight=term.weight / share)

        regions = {name: region.changed(weighted) for name, region in self.regions.items()}
        if start > variables.times(0):
            terms = [
                replace(term, weight=handover * term.weight, parts=((algebra.split_source(misfit)[0], rule),))
                for term in self.regions[INITIAL].terms
                for misfit, rule in term.parts
            ]
            regions[INITIAL] = Handover(_INSTANT, tuple(terms), earlier=earlier)
        return replace(self, regions=regions)

    def warped(self, warp: Warp) -> Self:
        """This loss for the problem as it is in a warped time τ, where each residual is dt/dτ times as large.

        A residual does harm by its integral. Over t, its square in a pulse would outweigh all the rest.
        """
        warped = {region.name: region.changed(partial(replace, warp=warp)) for region in self.evolving}
        return replace(self, regions=self.regions | warped)

    def _terms(self, region: str, part: Part) -> tuple[Term, ...]:
        names = [f"{region}/{k + 1}" for k in range(len(part.conditions))] if part.conditions[1:] else [region]
        return tuple(self._term(name, region, c, part) for name, c in zip(names, part.conditions, strict=False))

    def _term(self, name: str, region: str, posed: Expr, part: Part = _WHOLE) -> Term:
        faces, expr = part.faces, posed
        if self.scales and part not in self.problem.integrals:
            capacity = algebra.ONE if faces else self.scales.capacity_weight(posed) * self.scales.axis_weight
            expr = posed * self.scales.singularity_weight(posed, faces) * capacity
        parts = parts_in_time(expr, self.scheme, has_rate([expr]))
        if self.scales is None:
            return Term(name, region, parts, 1.0)
        measure = part.measure(self.problem.domain) * self.problem.variables.duration
        return Term(name, region, parts, 1 / (measure * self.scales.residual(posed, faces) ** 2))

    def _initial_terms(self) -> tuple[Term, ...]:
        problem, scales, rule = self.problem, self.scales, Rule.nodal(_INSTANT)
        terms, norm = [], self.initial_norm
        for index, value in problem.initial.items():
            misfit, name = algebra.field(index) - value, f"initial/{problem.states[index]}"
            weight = 1.0 if scales is None else 1 / (problem.domain.volume * scales.amplitudes[index] ** 2)
            uniform = index in problem.lumped or not problem.dim
            if norm != "h1_seminorm" or uniform:
                terms.append(Term(name, INITIAL, ((misfit, rule),), weight, False))
            if norm != "l2" and not uniform:
                weight /= 1.0 if scales is None else float((scales.wavenumbers**2).sum())
                gradient = [algebra.differentiate(misfit, axis, problem.dim) for axis in range(problem.dim)]
                terms += [Term(name, INITIAL, ((part, rule),), weight, False) for part in gradient]
        return tuple(terms)

    def _measurements(self, data: Observations) -> Measurements:
        precision = np.where(data.measured, np.nan_to_num(data.deviations, nan=1.0) ** -2.0, 0)
        totals = precision.sum(axis=0) * (self.scales or Scales(self.problem)).amplitudes[: precision.shape[1]] ** 2
        precision, plain = precision / np.where(totals > 0, totals, 1), not self.scheme.reconstructs
        term = Term(OBSERVATIONS, OBSERVATIONS, ((algebra.field(0), Rule.nodal(_INSTANT)),), 1.0, False)
        nodes = _INSTANT if plain else self.scheme.nodes
        return Measurements(nodes, (term,), rates_from_network=plain, data=data, precision=precision)

    @property
    def names(self) -> list[str]:
        """The name of each term."""
        return list(dict.fromkeys(term.name for region in self.regions.values() for term in region.terms))

    def residuals(self, trial: Trial, batch: Batch, unknowns: Unknowns = None) -> list[tuple[Term, Tensor]]:
        """Each term that the batch has points for, with its residual at each point."""
        answers = trial([self.regions[name].query(sample) for name, sample in batch.items()])
        return [
            (term, self.regions[name].residual(term, sample, values, unknowns))
            for (name, sample), values in zip(batch.items(), answers, strict=True)
            for term in self.regions[name].terms
        ]

    def __call__(self, trial: Trial, batch: Batch, unknowns: Unknowns = None) -> dict[str, Tensor]:
        """The value of each named term, times its factor."""
        totals: dict[str, Tensor] = {}
        for term, residual in self.residuals(trial, batch, unknowns):
            square = self.regions[term.region].summed(residual).square().sum()
            totals[term.name] = totals.get(term.name, 0) + term.factor * square
        return totals


def count_residuals(loss: Loss, batch: Batch, times: float = 1) -> None:
    """Count the work of forming a loss's residuals from the network's values, or of doing so several `times`."""
    calls = numbers = 0
    for name, sample in batch.items():
        region = loss.regions[name]
        operations = sum(len(expr.nodes) for term in region.terms for expr, _ in term.parts)
        calls += 45 * len(region.terms) + 4 * operations
        numbers += 4 * operations * len(sample.x) * sample.starts.shape[1] * len(region.nodes)
    spend(times * calls, times * numbers)


def parts_in_time(expr: Expr, scheme: Scheme, evolves: bool) -> tuple[tuple[Expr, Rule], ...]:
    """A residual's operator and any source, each with its rule. One that does not evolve holds at the nodes."""
    if not evolves:
        return ((expr, Rule.nodal(scheme.nodes)),)
    if scheme.source is scheme.operator:
        return ((expr, scheme.operator),)
    return tuple(zip(algebra.split_source(expr), (scheme.operator, scheme.source), strict=True))


def _weighted(regions: list[Region], weights: Mapping[str, float]) -> dict[str, Region]:
    """Regions by name, whose terms have the user's factor for their own name, or else their region, or their kind."""
    names = [term.name for region in regions for term in region.terms]
    with located("weights"):
        check_names(weights, [*KINDS, *(region.name for region in regions if region.name != INTERIOR), *names], "term")
        if not all(0 <= weight < np.inf for weight in weights.values()):
            raise InputError("give weights of 0 or more.")

    def weighted(term: Term) -> Term:
        keys = (term.name, term.region, term.name.split("/")[0])
        return replace(term, factor=next((weights[key] for key in keys if key in weights), 1.0))

    return {region.name: region.changed(weighted) for region in regions}
