"""An unknown function with its band, as a table and as a picture."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...analysis.solution import Solution
from ...geometry import lattice
from ...language import Array
from ...problem.roughness.bisection import sample
from ...problem.sections.functions import UnknownFunction
from ...studies.inverse.bands import COVERAGE
from ...tables import Table
from .solutions import colour_bar, colours

_TICKS = {1: 201, 2: 61, 3: 21}  # along each argument, by their number
_BAND, _UNINFORMED = f"{COVERAGE:.0%} band", "the measurements say nothing"


def function_table(solution: Solution, name: str) -> dict[str, Array]:
    """An unknown function and its band on a grid of its arguments. One that is a field spans the values it takes."""
    function, report = solution.problem.functions[name], solution.result.functions.get(name)
    arguments = enumerate(function.arguments)
    spans = [report["ranges"][k] if report and argument.squeezed else argument.span for k, argument in arguments]
    points = lattice([np.linspace(low, high, _TICKS[len(spans)]) for low, high in spans])
    columns = {argument.name: column for argument, column in zip(function.arguments, points.T, strict=True)}
    band = solution.band(name, *points.T)
    edges = {f"{name}.low": band.low, f"{name}.high": band.high, f"{name}.informed": band.informed.astype(float)}
    return columns | {name: band.value} | edges


def _known(solution: Solution, name: str, table: dict[str, Array]) -> tuple[Array, Array] | None:
    """Values of a function's one argument, and the exact function there."""
    problem, (argument,) = solution.problem, solution.problem.functions[name].arguments
    if name in problem.exact:
        own = problem.functions[name].of_arguments(problem.exact[name])
        if own is not None:
            return table[argument.name], sample(*own, table[argument.name][:, None])
    if isinstance(reference := problem.reference, Table) and {name, argument.name} <= reference.columns.keys():
        order = np.argsort(reference.columns[argument.name])
        return reference.columns[argument.name][order], reference.columns[name][order]
    return None


def function_figure(solution: Solution, name: str) -> Figure:
    """A curve within its band, or maps of the function and of the band's width. A third argument is cut midway."""
    function, table = solution.problem.functions[name], function_table(solution, name)
    return (_maps if function.arguments[1:] else _curve)(solution, function, table)


def _curve(solution: Solution, function: UnknownFunction, table: dict[str, Array]) -> Figure:
    figure, along = Figure(figsize=(6, 3.8), layout="constrained"), table[function.arguments[0].name]
    axes, (value, low, high, informed) = figure.subplots(), list(table.values())[1:]
    axes.fill_between(along, low, high, alpha=0.3, linewidth=0, label=_BAND)
    axes.plot(along, value, label="learnt")
    if known := _known(solution, function.name, table):
        axes.plot(*known, "k:", label="exact")
    if not informed.all():
        style: dict[str, Any] = {"facecolor": "none", "edgecolor": "0.6", "hatch": "//", "linewidth": 0}
        whole_height = axes.get_xaxis_transform()
        axes.fill_between(along, 0, 1, where=informed == 0, transform=whole_height, label=_UNINFORMED, **style)
    axes.set(xlabel=function.arguments[0].name, ylabel=function.signature)
    axes.legend(fontsize=9)
    return figure


def _maps(solution: Solution, function: UnknownFunction, table: dict[str, Array]) -> Figure:
    figure, problem = Figure(figsize=(10, 4.2), layout="constrained"), solution.problem
    names, count = [argument.name for argument in function.arguments], _TICKS[len(function.arguments)]
    stacks = [column.reshape(count, count, -1) for column in table.values()]
    *places, value, low, high, informed = (stack[..., stack.shape[2] // 2] for stack in stacks)
    x, y, inside = *places[:2], np.ones(value.shape, dtype=bool)
    if names == problem.coordinates:
        points = np.stack(places, axis=2).reshape(-1, len(names))
        inside = problem.domain.contains(points, np.ptp(x) / count).reshape(x.shape)
    unseen, maps = inside & (informed == 0), {function.name: value, f"half the {_BAND}": (high - low) / 2}
    for axes, (title, values) in zip(figure.subplots(1, 2), maps.items(), strict=True):
        values = np.where(inside & np.isfinite(values), values, np.nan)
        colour_bar(figure, axes.pcolormesh(x, y, values, **colours(values, False)), axes)
        if unseen.any():
            axes.contourf(x, y, unseen, [0.5, 1.5], colors="none", hatches=["//"]).set_edgecolor("white")
        axes.set(xlabel=names[0], ylabel=names[1], title=title, facecolor="0.85")
    cut = f" at {names[2]} = {places[2][0, 0]:.4g}" if names[2:] else ""
    key = f". Hatched: {_UNINFORMED}" if unseen.any() else ""
    figure.suptitle(function.signature + cut + key, fontsize=11)
    return figure
