"""What a result says of unknown functions: a band around each, and where the measurements say nothing of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from ...geometry import lattice
from ...language import Array, Mask
from ...language.interpolants import Gridded
from ...problem import Part
from ...problem.sections.functions import UnknownFunction
from ...spaces import Reconstruction

if TYPE_CHECKING:  # so that a saved solution loads without SciPy
    from .posterior import Choices, Posterior

COVERAGE, _DEVIATIONS = 0.95, 1.96


@dataclass(frozen=True)
class BandPolicy:
    """Where a function counts as informed or as free. The values were set on the cases of benchmarks/functions.py."""

    bump: float = 0.15  # of an argument's range: the length of the change that the measurements would have to notice
    least_spread: float = 0.1  # of a function's size
    uninformed: float = 0.5  # where the measurements leave this share of such a change's variance, they say nothing
    tall: float = 10.0  # times the spread: the size of the changes among which free ones are looked for
    free_variance: float = 0.9  # a free change has this share of the variance that is left, over 0.99 in the cases,
    free_size: float = 0.25  # and this share of the function's size: 0.8 in the cases, where others have 0.06
    jump_margin: float = 1.5  # on the uncertainty of a rough function. At a jump, the error is 1.5 to 2 deviations
    worth_a_warning: float = 0.02  # the share of the places where the function is used
    points: int = 256  # in space, at which its use is looked for,
    times: int = 17  # at so many times


POLICY = BandPolicy()


class Band(NamedTuple):
    """An unknown function at some values of its arguments. Each part has their shape.

    Attributes:
        value: The learnt function.
        low: The lower edge of the band that holds the true one at 95% of the places.
        high: Its upper edge.
        informed: False where the measurements say nothing, and the value is only a smooth continuation.
    """

    value: Array
    low: Array
    high: Array
    informed: Mask


def _by_axis(places: Array) -> list[torch.Tensor]:
    return list(torch.tensor(places).T)


def _on_the_spline(function: UnknownFunction, coefficients: Array, places: Array) -> Array:
    return function.spline(_by_axis(places), torch.tensor(coefficients)).numpy()


def band_at(function: UnknownFunction, coefficients: Array, tables: Mapping[str, Any] | None, points: Array) -> Band:
    """The band at some points (points, arguments), from the `tables` of a report. Without those it fills the bounds."""
    change = _on_the_spline(function, coefficients, places := function.places(points))
    if tables is None:
        edges = np.full((len(points), 2), [function.low, function.high]).T
        return Band(function.values(points, change), edges[0], edges[1], np.zeros(len(points), dtype=bool))
    ticks, at = [np.linspace(0, 1, count) for count in np.shape(tables["deviation"])], _by_axis(places)
    deviation, ignorance = (Gridded("", ticks, np.array(tables[k]), 1)(at).numpy() for k in ("deviation", "ignorance"))
    edges = np.sort([function.values(points, change + sign * _DEVIATIONS * deviation) for sign in (-1, 1)], axis=0)
    return Band(function.values(points, change), edges[0], edges[1], ignorance < POLICY.uninformed)


def _where_used(solution: Reconstruction, function: UnknownFunction) -> Array:
    """The values (points, arguments) that a function's arguments take, wherever a condition holds it."""
    problem, found = solution.problem, []
    leaf, span = problem.leaves[function.number], problem.variables.times(np.linspace(0, 1, POLICY.times))
    uses = [(part, span) for part in (Part("", (), tuple(problem.equations)), *problem.boundary, *problem.integrals)]
    for part, times in [*uses, (Part("", (), tuple(problem.initial.values())), span[:1])]:
        if any(leaf in condition.nodes for condition in part.conditions):
            domain, exprs = problem.domain, [*(argument.expr for argument in function.arguments), part.test]
            points = part.quadrature(domain, 1) if part.point else domain.sample(part.faces, POLICY.points, [9])
            rows = solution.at_points(exprs, points, times).reshape(-1, len(exprs))
            found.append(rows[rows[:, -1] != 0, :-1])
    return np.concatenate(found)


def report(solution: Reconstruction, posterior: Posterior, choices: Choices, misfit: Array) -> dict[str, Any]:
    """The entries of a `Result`. How far the solver has left the unknowns from the likeliest adds to their errors."""
    problem, inference, values = solution.problem, posterior.inference, posterior.values
    gaussian, count = posterior.gaussian(choices), len(problem.unknowns)
    unsettled, scatter = posterior.within_bounds(gaussian) - values, np.linalg.norm(gaussian.root[:count], axis=1)
    vague = scatter > inference.fitted_sizes(values[:count]) / 2
    entries = inference.entries(values[:count], misfit, np.hypot(scatter, unsettled[:count]), vague) | {"functions": {}}

    functions = list(zip(problem.functions.values(), problem.places[count:], strict=True))
    used = [_where_used(solution, function) for function, _ in functions]
    scales = [
        _scales(function, values[place], gaussian.root[place], points, reach)
        for (function, place), points, reach in zip(functions, used, posterior.reaches, strict=True)
    ]
    heights = ([k * size for size, _ in scales] for k in (1, POLICY.tall))
    bumps, tall = (posterior.for_bumps(each, POLICY.bump, choices).root for each in heights)
    for (function, place), points, (size, spread) in zip(functions, used, scales, strict=True):
        free = _free_change(function, tall[place], points, size)
        entry = _tables(function, np.column_stack([gaussian.root[place], unsettled[place], free]), bumps[place], size)
        band = band_at(function, values[place], entry, points)
        width = float(np.sqrt(np.square(band.high - band.low).mean())) / (2 * _DEVIATIONS)
        width *= 1 + POLICY.jump_margin * gaussian.roughness
        entry |= {"uncertainty": np.nan_to_num(width / spread, nan=np.inf, posinf=np.inf).item()}
        entry |= {"uninformed": float(1 - band.informed.mean()), "ranges": np.c_[points.min(0), points.max(0)].tolist()}
        entries["functions"][function.name] = entry
        if free.any():
            entries["undetermined"].append(function.name)
            entries["warnings"].append(
                f"the data cannot determine {function.signature}: a change over much of its range fits them as well."
                " Measure a flux or under other conditions, or fix it at some place."
            )
        elif entry["uninformed"] > POLICY.worth_a_warning:
            entries["warnings"].append(
                f"the measurements say nothing of {function.signature} at {entry['uninformed']:.0%} of the places where"
                " it is used. Its picture marks them. Measure nearer to those."
            )
    return entries


def _scales(function: UnknownFunction, own: Array, root: Array, points: Array, reach: float) -> tuple[float, float]:
    """The spread of a function with its `own` coefficients, as a change of its spline and in its own units.

    One that is nearly constant gets a share of its size, or of its `reach` if that is less, as it is under an offset.
    """
    values = function.values(points, change := _on_the_spline(function, own, function.places(points)))
    size = 1.0 if function.bounded else np.sqrt(np.square(values).mean() + np.square(root).sum(axis=1).mean())
    least = POLICY.least_spread * min(size, reach)
    moved = np.sqrt(np.square(function.values(points, change + least) - values).mean())
    return float(max((change if function.bounded else values).std(), least)), float(max(values.std(), moved, 1e-150))


def _design(function: UnknownFunction, places: Array) -> Array:
    return function.spline.design(_by_axis(places)).numpy().T


def _free_change(function: UnknownFunction, root: Array, points: Array, size: float) -> Array:
    """The coefficients of a change that the measurements leave free, as they may a conductivity's factor, or zeros.

    It is nearly all that is left of a prior of tall bumps, whose posterior has a `root`, and it reaches most places.
    """
    some = np.random.default_rng(0).permutation(points)[: POLICY.points]
    shapes, sizes, directions = np.linalg.svd(_design(function, function.places(some)) @ root, full_matrices=False)
    alone = sizes[0] ** 2 > POLICY.free_variance * np.square(sizes).sum()
    large = np.median(np.abs(shapes[:, 0])) * sizes[0] > POLICY.free_size * size
    return np.asarray(root @ directions[0]) if alone and large else np.zeros(len(root))


def _tables(function: UnknownFunction, root: Array, of_bumps: Array, size: float) -> dict[str, Any]:
    """On a grid over its spline: the standard deviation, and the share of the bumps' variance that is left."""
    ticks = [np.linspace(0, 1, 2 * cells + 1) for cells in function.spline.cells]
    design = _design(function, lattice(ticks)).reshape(*map(len, ticks), -1)
    deviation, left = (np.linalg.norm(design @ each, axis=-1) for each in (root, of_bumps))
    ignorance = (left / size) ** 2
    # A long correlation would narrow the band even where nothing is measured.
    deviation = np.maximum(deviation, left * np.clip(2 * ignorance / POLICY.uninformed - 1, 0, 1))
    return {"deviation": deviation.tolist(), "ignorance": ignorance.tolist()}
