"""Searching one expression for jumps and narrow peaks. Bounds say where to look, and samples confirm what is there.

A box is an array (variables, 2) of the ranges of some `variables`, and boxes are (boxes, variables, 2).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch

from ...language import Array, Expr, Mask, algebra
from ...language.algebra import apply
from ...language.evaluation import evaluate
from ...language.intervals import Interval, enclose
from ..sections.tabulated import kinks, staircase


@dataclass(frozen=True)
class SearchPolicy:
    """How an expression is searched. "Range" is that of its values. No tuning is recorded unless a field says so."""

    most_switches: int = 20_000  # the most jumps along one variable that are followed
    # The smallest box, as a share of a variable's span. It is beyond any solver's reach, so that the check of the
    # balance can show what they miss.
    finest: float = 2.0**-40
    scan: int = 2**14  # the samples along each variable of a callable, which has no bounds
    lines: int = 64  # the lines along which a callable of several variables is scanned
    steep: float = 0.4  # a box is halved while the bounds on it cover this share of the range
    confirmed: float = 0.1  # a box counts as steep if its samples cover this share of the range
    samples: int = 6  # the random samples in a box, besides two corners
    flat: float = 1e-9  # data that vary by less than this share of their range are constant
    halvings: int = 45  # the bisections of a segment, after which any change that is left over it is a jump
    least_jump: float = 1e-6  # the least such change that counts, as a share of the range
    most_boxes: int = 2048  # the most boxes in one generation, which keeps a search to milliseconds


POLICY = SearchPolicy()


class Found(NamedTuple):
    """The boxes that resolve the `steep` parts of an expression, any left `unresolved`, and its `span` of values."""

    steep: Array
    unresolved: Array
    span: float


def sample(expr: Expr, variables: Sequence[Expr], at: Array) -> Array:
    """`expr` at some points (..., variables), with NaN wherever it is not finite."""
    leaves = dict(zip(variables, torch.tensor(at).unbind(-1), strict=True))
    with torch.inference_mode(False):  # a callable's derivatives need autograd
        values = np.broadcast_to(evaluate(expr, leaves.__getitem__).detach().numpy(), at.shape[:-1])
    return np.where(np.isfinite(values), values, np.nan)


def _width(expr: Expr, variables: Sequence[Expr], boxes: Array) -> Array:
    return enclose(expr, {leaf: Interval(*boxes[:, k].T) for k, leaf in enumerate(variables)}).width


def _extremes(values: Array) -> Array:
    return np.array([np.fmin.reduce(values, axis=-1), np.fmax.reduce(values, axis=-1)])


def _span(values: Array) -> Array:
    return np.asarray(np.nan_to_num(np.ptp(_extremes(values), axis=0)))


def _halves(boxes: Array, axes: np.ndarray | int) -> Array:
    lower, upper, rows = boxes.copy(), boxes.copy(), np.arange(len(boxes))
    lower[rows, axes, 1] = upper[rows, axes, 0] = boxes[rows, axes].mean(axis=1)
    return np.concatenate([lower, upper])


def switch_of(node: Expr, most: int) -> list[Expr]:
    """Step functions that change their value wherever a node jumps or has a kink, and are constant elsewhere.

    A table has one for each argument, with at `most` so many steps.
    """
    if isinstance(node, algebra.Tabulated) and (function := node.function).gridded and function.degree < 3:
        found = ((arg, kinks(function, k, most)) for k, arg in enumerate(node.args))
        return [staircase(arg, places) for arg, places in found if len(places)]
    if node.op == "mod":
        return [apply("floor", node.args[0] / node.args[1])]
    if node.op in ("abs", "min", "max"):
        return [apply("<", *(*node.args, algebra.ZERO)[:2])]
    return [node] if node.op in algebra.JUMPS else []


def switches(switch: Expr, variable: Expr, limits: Array) -> Array | None:
    """The places where a switch of one variable changes, to round-off, unless there are too many."""
    cells, least = limits[None, None], 2 * np.spacing(np.abs(limits).max())
    while len(cells := cells[_width(switch, [variable], cells) > 0]) and np.ptp(cells[0]) > least:
        if len(cells) > 4 * POLICY.most_switches:
            return None
        cells = reduce(_halves, [0] * (4 if len(cells) < POLICY.most_boxes else 1), cells)
    around = cells + 2 * least * np.array([-1, 1])  # since bounds and values round differently
    before, after = sample(switch, [variable], around.transpose(2, 0, 1))
    return np.asarray(cells[np.abs(after - before) > 0, 0, 1])


def bisect(is_near: Callable[[Array], Mask], near: Array, far: Array, halvings: int) -> tuple[Array, Array]:
    """Bisect segments, each of which has a `near` end that passes a test and a `far` end that fails it."""
    for _ in range(halvings):
        passes = is_near(middle := (near + far) / 2)
        near, far = np.where(passes, middle, near), np.where(passes, far, middle)
    return near, far


def halvings(values: Callable[[Array], Array], first: Array, last: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Halve segments again and again, each keeping the half over which some `values` change more.

    Gives the ends (segments, variables) and that change, after each halving.
    """
    before, after = values(first), values(last)
    while True:
        between = values(middle := (first + last) / 2)
        early, late = np.abs(between - before), np.abs(after - between)
        earlier = early > late
        first, last = np.where(earlier[:, None], first, middle), np.where(earlier[:, None], middle, last)
        before, after = np.where(earlier, before, between), np.where(earlier, between, after)
        yield first, last, np.fmax(early, late)


def jumps_between(expr: Expr, variables: Sequence[Expr], points: Array) -> bool:
    """Whether an expression jumps on a path through some points."""
    values = partial(sample, expr, variables)
    *_, changes = next(islice(halvings(values, points[:-1], points[1:]), POLICY.halvings - 1, None))
    return bool((changes > POLICY.least_jump * _span(values(points))).any())


def _argument(node: Expr) -> Expr:
    """The expression of which a node is a steep function, such as a - b for the test a < b."""
    if node.op in ("<", "<=", "==", "min", "max"):
        return node.args[0] - node.args[1]
    if node.args[0].op == "constant":
        return node.args[1]
    return node if node.op == "div" else node.args[0]


def _to_halve(argument: Expr | None, variables: Sequence[Expr], boxes: Array, shares: Array) -> np.ndarray:
    """For each box, the axis along which an argument varies most, or else the longest. `shares` are their sides."""
    if argument is None or len(variables) == 1:
        return np.asarray(shares.argmax(axis=1))
    middles, own = boxes.mean(axis=2, keepdims=True), np.eye(len(variables), dtype=bool)[:, :, None]
    widths = np.stack([_width(argument, variables, np.where(axis, boxes, middles)) for axis in own], axis=1)
    return np.asarray(np.where(shares > POLICY.finest, np.minimum(widths, 1e300) + 1e-300 * shares, -1).argmax(axis=1))


def search(node: Expr, data: Expr, variables: Sequence[Expr], box: Array, whole: bool = False) -> Found:
    """Halve a box until a node of some `data` varies gently on each part, or the data do not feel it there.

    With `whole`, the node is no function of one argument, and boxes are halved along their longest sides.
    """
    used = np.array([variable in node.nodes for variable in variables])
    inside = np.random.default_rng(0).random((POLICY.samples, len(box)))
    places = np.vstack([np.zeros(len(box)), np.ones(len(box)), inside])
    argument, sides = None if whole else _argument(node), np.where(used, np.ptp(box, axis=1), np.inf)
    boxes, leaves, left = box[None], [], []  # type: ignore[var-annotated]
    extremes: dict[Expr, Array] = {node: np.full(2, np.nan), data: np.full(2, np.nan)}
    while 0 < len(boxes) <= POLICY.most_boxes // max(1, used.sum() - 3):  # a box costs more with each variable
        at, shares = boxes[:, None, :, 0] + places * np.ptp(boxes, axis=2)[:, None], np.ptp(boxes, axis=2) / sides
        values = {expr: sample(expr, variables, at) for expr in extremes}
        extremes = {expr: _extremes(np.append(values[expr], known)) for expr, known in extremes.items()}
        halve = _width(node, variables, boxes) > POLICY.steep * _span(extremes[node])
        felt = _width(data, variables, boxes) > POLICY.flat * _span(extremes[data])
        leaves.append((boxes[~halve & felt], _span(values[node])[~halve & felt]))
        finest = shares.max(axis=1) <= POLICY.finest
        left.append(boxes[halve & felt & finest & (_span(values[node]) > POLICY.confirmed * _span(extremes[node]))])
        boxes, shares = boxes[going := halve & felt & ~finest], shares[going]
        boxes = _halves(boxes, _to_halve(argument, variables, boxes, shares))
    span = float(_span(extremes[node]))
    steep = np.concatenate([part[seen > POLICY.confirmed * span] for part, seen in leaves])
    return Found(steep, np.concatenate([*left, boxes]), span)


def scan(call: Expr, variables: Sequence[Expr], box: Array, axis: int) -> tuple[Array, Array]:
    """Sample a callable along lines. Gives the places on an axis where it jumps, and the cells where it is steep."""
    shares = np.random.default_rng(0).random((POLICY.lines if len(box) > 1 else 1, 1, len(box)))
    at = shares * np.ptp(box, axis=1) + box[:, 0]

    def along(places: Array) -> Array:
        return sample(call, variables, np.where(np.arange(len(box)) == axis, places[:, None], at)).T

    values = along(places := np.linspace(box[axis, 0], box[axis, 1], POLICY.scan + 1))
    low, high, span = np.fmin(values[:-1], values[1:]), np.fmax(values[:-1], values[1:]), _span(values.ravel())
    cells, steep = np.column_stack([places[:-1], places[1:]]), []
    jumping = cells[sharp := np.nan_to_num(high - low).max(axis=1) > POLICY.confirmed * span]
    while len(cells) > 1:  # join neighbours, for as long as the callable is gentle on them
        low, high = np.fmin(low[::2], low[1::2]), np.fmax(high[::2], high[1::2])
        cells, sharp = cells.reshape(-1, 4)[:, ::3], sharp[::2] | sharp[1::2]
        steep.append(cells[(too := np.nan_to_num(high - low).max(axis=1) > POLICY.steep * span) & ~sharp])
        sharp |= too
    rise = np.zeros(0)
    while len(jumping) and np.ptp(jumping[0]) > 2 * np.spacing(np.abs(box[axis]).max()):
        ends = along(places := np.column_stack([jumping[:, 0], jumping.mean(axis=1), jumping[:, 1]]).ravel())
        rises = np.nan_to_num(np.abs(np.diff(ends.reshape(len(jumping), 3, -1), axis=1))).max(axis=2)
        first, rise = 3 * np.arange(len(jumping)) + rises.argmax(axis=1), rises.max(axis=1)
        jumping = places[np.column_stack([first, first + 1])]
    jumps = jumping[rise > POLICY.confirmed * span / 2, 1]
    peaks = jumping[rise <= POLICY.confirmed * span / 2, 1:] + np.array([-0.5, 0.5]) * np.ptp(box[axis]) / POLICY.scan
    return jumps, np.concatenate([*steep, peaks])
