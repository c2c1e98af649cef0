"""An unknown function with its band, as a table and as a picture."""

import numpy as np
from matplotlib.figure import Figure

from ..analysis.solution import Solution
from ..problem import Array
from ..problem.bisection import sample
from ..problem.domain import lattice
from ..problem.tables import Table
from ..solvers.bands import COVERAGE
from .figures import colour_bar, colours

_TICKS = {1: 201, 2: 61, 3: 21}  # along each argument, by their number
_UNINFORMED = "the measurements say nothing"


def function_table(solution: Solution, name: str) -> dict[str, Array]:
    """Its arguments on a grid, the function and its band. A field runs over the values that it takes."""
    function, report = solution.problem.functions[name], solution.result.functions.get(name)
    spans = [
        report["ranges"][k] if report and argument.squeezed else argument.span
        for k, argument in enumerate(function.arguments)
    ]
    points = lattice([np.linspace(low, high, _TICKS[len(spans)]) for low, high in spans])
    columns = {argument.name: column for argument, column in zip(function.arguments, points.T, strict=True)}
    band = solution.band(name, *points.T)
    return columns | {name: band.value, "low": band.low, "high": band.high, "informed": band.informed.astype(float)}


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
    names, band = [argument.name for argument in function.arguments], f"{COVERAGE:.0%} band"
    figure = Figure(figsize=(6, 3.8) if len(names) == 1 else (10, 4.2), layout="constrained")
    if len(names) == 1:
        axes, along = figure.subplots(), table[names[0]]
        axes.fill_between(along, table["low"], table["high"], alpha=0.3, linewidth=0, label=band)
        axes.plot(along, table[name], label="learnt")
        if known := _known(solution, name, table):
            axes.plot(*known, "k:", label="exact")
        if not table["informed"].all():
            style = {"facecolor": "none", "edgecolor": "0.6", "hatch": "//", "linewidth": 0, "label": _UNINFORMED}
            axes.fill_between(along, 0, 1, table["informed"] == 0, transform=axes.get_xaxis_transform(), **style)  # type: ignore[arg-type]
        axes.set(xlabel=names[0], ylabel=function.signature)
        axes.legend(fontsize=9)
        return figure
    count = _TICKS[len(names)]
    plane = {key: column.reshape(count, count, -1) for key, column in table.items()}
    plane = {key: values[..., values.shape[2] // 2] for key, values in plane.items()}
    x, y, maps = (
        plane[names[0]],
        plane[names[1]],
        {name: plane[name], f"half the {band}": (plane["high"] - plane["low"]) / 2},
    )
    outside = np.zeros(x.shape, dtype=bool)
    if [argument.expr for argument in function.arguments] == list(solution.problem.variables.leaves.values())[
        : solution.problem.dim
    ]:
        points = np.stack([plane[each].ravel() for each in names], axis=1)
        outside = ~solution.problem.domain.contains(points, np.ptp(x) / count).reshape(x.shape)
    for axes, (title, values) in zip(figure.subplots(1, 2), maps.items(), strict=True):
        values = np.where(outside, np.nan, values)
        colour_bar(figure, axes.pcolormesh(x, y, values, **colours(values, False)), axes)
        if (unseen := (plane["informed"] == 0) & ~outside).any():
            axes.contourf(x, y, unseen, [0.5, 1.5], colors="none", hatches=["//"]).set_edgecolor("white")
        axes.set(xlabel=names[0], ylabel=names[1], title=title, facecolor="0.85")
    cut = f" at {names[2]} = {plane[names[2]][0, 0]:.4g}" if names[2:] else ""
    figure.suptitle(function.signature + cut + f". Hatched: {_UNINFORMED}" * bool(unseen.any()), fontsize=11)
    return figure
