"""Where a problem's data jump or are narrow, in time and along each axis, found from their expressions.

Narrowness enters an expression at a nonlinear function whose argument sweeps quickly through the range in which the
function changes. So each such node is searched by itself, in its own variables, where its bounds are sharp.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from ...geometry import Domain, Face
from ...geometry.sobol import Seed, accepted, sobol
from ...language import TIME, VALUE, Array, Expr, Points, algebra
from ..statement import Statement
from .bisection import POLICY as SEARCH, Found, jumps_between, sample, scan, search, switch_of, switches

NARROW = 1e-2  # of a range; the even samples that size a problem can miss what is narrower
ROUND_OFF = 1e-14  # of a variable's largest value: a break is known to within this


@dataclass(frozen=True)
class FeaturesPolicy:
    """How what the search finds becomes breakpoints and refinement zones. No tuning is recorded for these."""

    # A cell may span so many of the search's boxes, since the solvers' polynomials follow the data that far.
    reach: float = 4
    across: int = 8  # the cells across a shape whose edge is slanted or curved
    # Fitting the initial data finds a shape that is wider than this share of a range, and places its knots better.
    fitted: float = 0.1
    # The points, drawn to follow the knots, that look for a shape which the search could not resolve.
    probes: int = 2**13
    visible: float = 3e-3  # a shape that a smaller share of those points see is reported as missed
    path: int = 1024  # the points between which initial values are searched for a jump
    # The most kinks of a table in time that are followed: in up to one dimension, and in more.
    kinks_in_time: tuple[int, int] = (10_000, 1000)
    # The most kinks of a table in space that are followed: in one dimension, and in more.
    kinks_in_space: tuple[int, int] = (500, 12)
    # A refinement zone with cells up to this share of the range belongs to a narrow peak that it touches.
    flank: float = 4 * NARROW
    # The side of a peak is no end of a segment if it is within this share of the peak's length of a break.
    sliver: float = 0.1


POLICY = FeaturesPolicy()

_LINEAR = ("region", "add", "mul", "where", "constant", *algebra.ADJUSTABLE, "coordinate", "time", "normal")


@dataclass(frozen=True, eq=False)
class Detail:
    """The breakpoints and refinement zones that the data need along one variable, within its `limits`."""

    limits: Array
    # The places inside where the data jump or have a kink, in order.
    breaks: Array = field(default_factory=lambda: np.empty(0))
    # The zones where they are narrow, as rows of a start, an end and the size of a cell that resolves them.
    patches: Array = field(default_factory=lambda: np.empty((0, 3)))

    def joined(self, breaks: Sequence[float] | Array = (), patches: Sequence[Sequence[float]] | Array = ()) -> Self:
        """A copy with further breakpoints and refinement zones."""
        gap, (start, end) = ROUND_OFF / 2 * np.abs(self.limits).max(), self.limits
        places = np.sort(np.append(self.breaks, breaks))
        places = places[(np.diff(places, prepend=start) > gap) & (places < end - gap)]
        rows = np.unique(np.vstack([self.patches, np.reshape(patches, (-1, 3))]), axis=0)
        return replace(self, breaks=places, patches=rows[rows[:, 2] < end - start])

    @cached_property
    def ends(self) -> Array:
        """The ends of the smooth pieces: the breaks and the limits."""
        return np.concatenate([self.limits[:1], self.breaks, self.limits[1:]])

    @property
    def finest(self) -> float:
        """The shortest piece or cell, as a share of the range."""
        return float(self.patches[:, 2].min(initial=np.diff(self.ends).min()) / np.ptp(self.limits))

    def allows(self, start: float, end: float) -> bool:
        """Whether one cell resolves the patches in it. It may be longer by its distance from one, for the tails."""
        low, high, size = self.patches.T
        return bool((end - start <= size + np.maximum(np.maximum(low - end, start - high), 0)).all())

    def knots(self) -> Array:
        """A partition at the breaks that resolves the patches."""
        knots = [self.ends]
        cells = np.column_stack([self.ends[:-1], self.ends[1:]])
        while len(cells := cells[[not self.allows(a, b) for a, b in cells]]):
            knots.append(middles := cells.mean(axis=1))
            cells = np.column_stack([cells[:, 0], middles, middles, cells[:, 1]]).reshape(-1, 2)
        return np.sort(np.concatenate(knots))

    @cached_property
    def _shares(self) -> tuple[Array, Array]:
        knots = self.knots()
        even = (knots - knots[0]) / np.ptp(knots)
        return knots, (even + np.linspace(0, 1, len(knots))) / 2 if self.finest < NARROW else even

    def spread(self, u: Array) -> tuple[Array, Array]:
        """Importance sampling: places for uniform variates, and weights of mean 1. Narrow data draw half of them."""
        knots, shares = self._shares
        cell = np.searchsorted(shares[1:-1], u)
        return np.interp(u, shares, knots), (np.diff(knots) / np.diff(shares))[cell] / np.ptp(knots)


def segment_ends(detail: Detail) -> Array:
    """The limits, the breaks and the sides of narrow peaks. Each segment is smooth and slow, or is one peak."""
    span = np.ptp(detail.limits)
    low, high, size = detail.patches[detail.patches[:, 2] < POLICY.flank * span].T
    peaks = _merged(np.column_stack([low - size, high + size]))
    peaks = peaks[np.unique(np.searchsorted(peaks[:, 1], high[size < NARROW * span]))].clip(*detail.limits)
    apart = np.abs(peaks[..., None] - detail.ends).min(axis=2) > POLICY.sliver * np.diff(peaks)
    return np.union1d(detail.ends, peaks[apart])


class Features:
    """Where a problem's sources, coefficients, initial values and boundary conditions jump or are narrow.

    Attributes:
        details: One for each coordinate, and the last for time.
        sampled: The variables of any callables, which can only be sampled.
        missed: The keys of any data that are too fine for knots to follow.
    """

    def __init__(self, problem: Statement) -> None:
        self.problem, found = problem, _Search(problem)
        self.details, self.sampled, self.missed = found.details, found.sampled, found.missed

    def with_patches(self, axis: int, patches: Sequence[Sequence[float]]) -> Self:
        """A copy with further refinement zones along an axis."""
        other = copy.copy(self)
        other.details = [each.joined(patches=patches) if k == axis else each for k, each in enumerate(self.details)]
        return other

    @property
    def space(self) -> list[Detail]:
        """The breakpoints and refinement zones along each axis."""
        return self.details[:-1]

    @property
    def time(self) -> Detail:
        """The breakpoints and refinement zones in time."""
        return self.details[-1]

    @property
    def narrow(self) -> bool:
        """Whether even samples could miss some of the data."""
        return any(detail.finest < NARROW for detail in self.details)

    @property
    def narrow_in_space(self) -> bool:
        """Whether even samples in space could miss some of the data."""
        return any(detail.finest < NARROW for detail in self.space)

    @cached_property
    def initial_jumps(self) -> list[int]:
        """The states whose initial values jump. A switch between pieces that meet makes no jump."""
        axes = list(map(algebra.coordinate, range(self.problem.dim)))
        switched = {index: value for index, value in self.problem.initial.items() if algebra.switches_in_space(value)}
        return [k for k, value in switched.items() if jumps_between(value, axes, self.points((), POLICY.path, [12]).x)]

    def points(self, faces: Sequence[Face], count: int, seed: Seed, domain: Domain | None = None) -> Points:
        """Weighted points inside, or on some faces, about half of which go to any narrow data.

        On slanted or curved faces they are spread evenly. The `domain` is the problem's, unless one is given.
        """
        domain = domain or self.problem.domain
        flat = domain.is_box and all(face.side for face in faces)
        if not self.narrow_in_space or (faces and not flat):
            return domain.sample(faces, count, seed)

        def warp(u: Array) -> tuple[Array, Array]:
            x, weights = zip(*(detail.spread(u[:, axis]) for axis, detail in enumerate(self.space)), strict=True)
            return np.column_stack(x), np.column_stack(weights)

        if faces:
            even = domain.boundary(faces, count, seed)
            (x, weights), across = warp((even.x - domain.bounds[:, 0]) / domain.sides), np.asarray(even.normals) != 0
            weights = even.weights * np.where(across, 1, weights).prod(axis=1)
            return replace(even, x=np.where(across, even.x, x), weights=weights)
        u, drawn = accepted(count, domain.dim + 1, seed, lambda u: domain.contains(warp(u)[0]))
        x, weights = warp(u)
        return Points(x, weights.prod(axis=1) * domain.sides.prod() / drawn, u[:, -1])

    def resolutions(self) -> dict[str, float]:
        """The spacing at which callables were sampled along each of their variables."""
        names = [*self.problem.coordinates, "t"]
        return {names[axis]: float(np.ptp(self.details[axis].limits) / SEARCH.scan) for axis in sorted(self.sampled)}


class _Search:
    """One pass over a problem's data, which gathers the attributes of its `Features`."""

    def __init__(self, problem: Statement) -> None:
        self.problem, self._box = problem, np.vstack([problem.variables.space, problem.variables.time or (0, 1)])
        self._variables = [*map(algebra.coordinate, range(problem.dim)), TIME]
        self.details, self.sampled, self.missed = list(map(Detail, self._box)), set[int](), list[str]()
        self._shapes: list[tuple[str, Expr, list[int], float]] = []
        for key, data, box in self._data():
            self._read(key, data, box)
        self.missed += [shape[0] for shape in self._shapes if not self._visible(*shape[1:])]

    def _data(self) -> Iterator[tuple[str, Expr, Array]]:
        """Each key, with each of its largest parts that hold no field, and the box in which that is used."""
        problem = self.problem
        places = [("equations", equation, self._box) for equation in problem.equations]
        places += [("equations", c, self._box) for part in problem.integrals if not part.point for c in part.conditions]
        timed = (data for c in problem.on_interfaces for data in algebra.data_in(c) if not data.uses("coordinate"))
        places += [("interfaces", data, self._box) for data in timed]
        for index, value in problem.initial.items():
            places.append((f"{problem.start_key}.{problem.states[index]}", value, self._box))
        for part in problem.boundary:
            sides = [self._on(face) for face in part.faces]
            for box, normals in {tuple(side[1].items()): side for side in sides}.values():  # most faces are alike
                places += [(f"boundary.{part.name}", algebra.substitute(c, normals), box) for c in part.conditions]
        for key, posed, box in places:
            expr = algebra.substitute(posed, dict.fromkeys(posed.find(algebra.Spline), algebra.ZERO))  # as guessed
            # What a callable or a slanted normal does to the data shows at any value of the fields or the normal.
            opaque = expr.find(algebra.Call)
            for data in dict.fromkeys([*algebra.data_in(expr, guarded=True), *opaque]):
                leaves = [node for node in data.nodes if node.op in ("field", "normal")]
                yield key, algebra.substitute(data, dict.fromkeys(leaves, algebra.constant(0.6))), box
            # A peak such as exp(-u - t^2) is much where it would be if the fields kept their first values.
            for node in (node for node in expr.nodes if _is_nonlinear(node) and not node.uses("call", "normal")):
                if any(arg.fields and self._axes(arg) for arg in node.args[node.op == "div" :]):
                    yield key, algebra.substitute(node, {leaf: self._first_value(leaf) for leaf in node.fields}), box

    def _first_value(self, leaf: algebra.Field) -> Expr:
        """A field's initial value in the middle of the box. It is 0 if none is given, and for a derivative."""
        initial = self.problem.initial.get(leaf.index, algebra.ZERO) if leaf.derivative == VALUE else algebra.ZERO
        return algebra.constant(float(np.nan_to_num(sample(initial, self._variables, self._box.mean(axis=1)))))

    def _on(self, face: Face) -> tuple[Array, dict[Expr, Expr]]:
        """The box of a face, and its normal if that is constant."""
        box = self._box.copy()
        if not face.side:
            return box, {}
        axis, end = face.side
        box[axis] = box[axis, end]
        constants = {algebra.normal(k): algebra.constant(2 * end - 1 if k == axis else 0) for k in range(len(box) - 1)}
        return box, constants | {algebra.coordinate(axis): algebra.constant(box[axis, 0])}

    def _axes(self, expr: Expr) -> list[int]:
        return [axis for axis, variable in enumerate(self._variables) if variable in expr.nodes]

    def _add(
        self, axis: int, breaks: Sequence[float] | Array = (), cells: Array | None = None, reach: float = 1
    ) -> None:
        patches = () if cells is None else np.column_stack([cells, reach * np.ptp(cells, axis=1)])
        self.details[axis] = self.details[axis].joined(breaks, patches)

    def _read(self, key: str, data: Expr, box: Array) -> None:
        """Add the jumps, kinks and narrow peaks of one coefficient or source."""
        axes = self._axes(data)
        variables = tuple(self._variables[axis] for axis in axes)
        if data.uses("call"):
            for k, axis in enumerate(axes):
                self.sampled.add(axis)
                self._add(axis, *scan(data, variables, box[axes], k), POLICY.reach / 2)
            return
        stepped, slanted = set[Expr](), False  # the nodes that jump at a break, which no search would resolve
        for node in (node for node in data.nodes if self._axes(node)):
            own = self._axes(node)
            most = POLICY.kinks_in_time if self.problem.dim in own else POLICY.kinks_in_space
            for switch in switch_of(node, most[self.problem.dim > 1]):
                if len(along := self._axes(switch)) == 1:
                    places = switches(switch, self._variables[along[0]], box[along[0]])
                    if places is None or len(places) > SEARCH.most_switches:
                        self.missed.append(key)
                    self._add(along[0], () if key in self.missed or places is None else places)
            if node.op in algebra.JUMPS and len(own) == 1:
                stepped.add(node)
            elif isinstance(node, algebra.Tabulated) and (switch_of(node, 1) or node.taken):
                stepped.update(filter(algebra.jumps, [node]))
            elif _is_nonlinear(node) and not _is_stepped(node, stepped):
                slanted |= node.op in algebra.JUMPS
                self._note(key, node, axes, box, _search(node, data, variables, box[axes].tobytes()))
        if slanted:  # two edges that are harmless by themselves can bound a thin strip
            self._note(key, data, axes, box, search(data, data, variables, box[axes], whole=True))

    def _note(self, key: str, node: Expr, axes: list[int], box: Array, found: Found) -> None:
        """Add a refinement zone for each box that a search found steep, or left unresolved."""
        for k, axis in enumerate(axes):
            if axis in self._axes(node):
                self._add(axis, cells=np.unique(found.steep[:, k], axis=0), reach=POLICY.reach)
                shadows = _merged(found.unresolved[:, k])
                widths, side = np.ptp(shadows, axis=1), np.ptp(box[axis])
                wide = widths > POLICY.across * SEARCH.finest * side  # the rest are breaks or poles
                if key.startswith(self.problem.start_key):
                    wide &= widths < POLICY.fitted * side
                self._add(axis, cells=shadows[wide], reach=1 / POLICY.across)
        if len(found.unresolved) > POLICY.across and len(self._axes(node)) > 1:
            self._shapes.append((key, node, axes, found.span))

    def _visible(self, node: Expr, axes: list[int], span: float) -> bool:
        """Whether points that follow the knots see a shape that the search could not resolve."""
        u = sobol(POLICY.probes, len(axes), [8])
        at = np.column_stack([self.details[axis].spread(column)[0] for axis, column in zip(axes, u.T, strict=True)])
        values = np.nan_to_num(sample(node, [self._variables[axis] for axis in axes], at))
        return bool((np.abs(values - np.median(values)) > span / 10).mean() > POLICY.visible)


@lru_cache(maxsize=256)
def _search(node: Expr, data: Expr, variables: tuple[Expr, ...], box: bytes) -> Found:
    return search(node, data, variables, np.frombuffer(box).reshape(-1, 2))


def _is_nonlinear(node: Expr) -> bool:
    """Whether a node can be far narrower than its operands."""
    if node.op == "pow" and algebra.number_in(node.args[1]) in (2, 3, 4):
        return False
    return node.op not in _LINEAR and not (node.op == "div" and not node.args[1].uses("coordinate", "time"))


def _is_stepped(node: Expr, stepped: set[Expr]) -> bool:
    """Whether a node is constant between the breaks, as `a and b` is."""
    if node.op in ("coordinate", "time", "mod"):
        return False
    return node in stepped or all(_is_stepped(arg, stepped) for arg in node.args)


def _merged(cells: Array) -> Array:
    """The union of some intervals (cells, 2), as intervals that are apart."""
    cells = cells[np.argsort(cells[:, 0])]
    reached = np.maximum.accumulate(cells[:, 1])
    first = cells[:, 0] > np.append(-np.inf, reached[:-1])
    return np.column_stack([cells[first, 0], reached[np.roll(first, -1)]])
