"""Pictures of a solution, its error, its histories and its unknown functions, and of several solutions side by side."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from PIL import Image

from ..analysis.histories import History
from ..analysis.reference import Reference
from ..analysis.solution import Solution
from ..geometry import lattice
from ..language import GOLDEN, Array, algebra
from ..language.evaluation import evaluate_on
from ..problem import Problem
from ..problem.roughness.bisection import sample
from ..problem.sections.functions import UnknownFunction
from ..studies.inverse.bands import COVERAGE
from ..tables import Table
from .files import atomic
from .grids import Grid

_SNAPSHOTS = (0, 0.1, 0.5, 1)  # the default times, as shares of the span
_MAX_ASPECT_RATIO = 8  # a longer or taller plane is stretched to fill its panel
_FLAT = 1e-3  # a slice shows nothing if a field varies on it by this share of what it does on another
_ROUND_OFF = 1e-11  # of the values: a colour scale is no narrower

_REFERENCE = "reference solution"
_TICKS = {1: 201, 2: 61, 3: 21}  # along each argument, by their number
_BAND, _UNINFORMED = f"{COVERAGE:.0%} band", "the measurements say nothing"


def picture_grid(problem: Problem, fixed: Mapping[int, float] | None = None) -> Grid:
    """A line or a plane, fine enough for a picture."""
    if len((outline := Grid.of(problem, [2], fixed or {}, 2)).axes) == 1:
        return Grid.of(problem, [400], fixed or {}, 2)
    stretch = (_aspect_ratio(outline) or 1) ** 0.5
    return Grid.of(problem, [round(120 * stretch), round(120 / stretch)], fixed or {}, 2)


def _aspect_ratio(grid: Grid) -> float | None:
    """A plane's width over its height, or None if it is too thin to draw to scale."""
    width, height = np.ptp(grid.problem.domain.bounds[list(grid.axes)], axis=1)
    return float(width / height) if 1 / _MAX_ASPECT_RATIO <= width / height <= _MAX_ASPECT_RATIO else None


def _informative_slice(solution: Solution, field: int) -> Grid:
    """The middle slice, unless the field is flat on it and not beside it, as a standing wave may be."""
    problem, times = solution.problem, solution.problem.variables.times(_SNAPSHOTS)[None]
    aside = {axis: low + GOLDEN * (high - low) for axis, (low, high) in enumerate(problem.domain.bounds) if axis > 1}

    def variation(fixed: Mapping[int, float]) -> float:
        x = Grid.of(problem, [12], fixed, 2).x
        return float(np.ptp(solution.values(x, times)[..., field], axis=0).max()) if len(x) else 0.0

    return picture_grid(problem, aside if aside and variation({}) < _FLAT * variation(aside) else {})


def panel_row(count: int, width: float = 5.5, height: float = 3.8, dpi: float | None = None) -> tuple[Figure, Any]:
    """A figure with some panels side by side, each of a size in inches, and those panels."""
    figure = Figure(figsize=(width * count, height), dpi=dpi, layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def caption(*parts: str) -> str:
    """The parts that are not empty, joined by commas."""
    return ", ".join(filter(None, parts))


def colours(values: Array, signed: bool) -> dict[str, Any]:
    """A colour scale that holds all of `values`. A `signed` one is white at zero."""
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    limit = float(np.abs(finite).max()) or 1.0
    if signed:
        return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    margin = 1e-3 * limit if np.ptp(finite) < _ROUND_OFF * limit else 0.0
    return {"cmap": "viridis", "vmin": finite.min() - margin, "vmax": finite.max() + margin}


def colour_bar(figure: Figure, drawn: ScalarMappable, axes: Axes | list[Axes], label: str = "") -> None:
    """Put a colour bar beside some panels."""
    figure.colorbar(drawn, ax=axes, shrink=0.9, label=label).formatter.set_powerlimits((-2, 4))  # type: ignore[attr-defined]


def label_plane(axes: Axes, grid: Grid) -> None:
    """Label a panel that shows a grid's plane, and keep its shape unless it is too thin for that."""
    (left, right), (low, high) = grid.problem.domain.bounds[list(grid.axes)]
    axes.set(xlabel=grid.names[0], ylabel=grid.names[1], xlim=(left, right), ylim=(low, high), facecolor="0.85")
    axes.set_aspect("equal" if _aspect_ratio(grid) else "auto")
    axes.locator_params(nbins=5)


def _layers(solution: Solution, reference: Reference, field: int, x: Array, times: Array) -> dict[str, Array]:
    """A field by its title, then its error if that is known everywhere: each (points, times)."""
    name, values = solution.fields[field], solution.table([algebra.field(field)], x, times[None])[..., 0]
    layers = {name: values}
    if reference.covers(name):
        layers[f"error in {name}"] = values - reference(x, times)[..., field]
    return layers


class _TableErrors(NamedTuple):
    """The `misfit` of a field at the points and times of a reference table, and the `title` of its panel."""

    x: Array
    t: Array
    misfit: Array
    title: str


def _table_errors(solution: Solution, reference: Reference, field: int) -> _TableErrors | None:
    """A field's errors at the rows of the reference table, if there is one and it has this field."""
    if reference.everywhere or (truth := reference.truth) is None:
        return None
    known = np.isfinite(truth.values[:, 0, field])
    x, t = truth.x[known], truth.t[known]
    misfit = solution.table([algebra.field(field)], x, t)[:, 0, 0] - truth.values[known, 0, field]
    title = f"error in {solution.fields[field]} at the table's points"
    return _TableErrors(x, t[:, 0], misfit, title) if known.any() else None


def solution_figure(
    solution: Solution, reference: Reference, field: int, grid: Grid | None = None, times: Array | None = None
) -> Figure:
    """One field, with its error where that is known: a curve, a map over x and t, or snapshots on a plane."""
    problem, variables = solution.problem, solution.problem.variables
    if not problem.steady and (not problem.dim or field in problem.lumped):
        times = np.union1d(variables.times(np.linspace(0, 1, 801)), variables.mirrored(solution.grid.knots))
        return _curve(solution, reference, field, problem.domain.interior(1, [0]).x, times, None)
    grid = grid or _informative_slice(solution, field)
    if (line := len(grid.axes) == 1) and problem.steady:
        return _curve(solution, reference, field, grid.x, np.zeros(1), grid)
    if line or times is None:
        times = np.unique(variables.times(np.linspace(0, 1, 201) if line else _SNAPSHOTS))
    layers, scattered = _layers(solution, reference, field, grid.x, times), _table_errors(solution, reference, field)
    figure = (_map_over_time if line else _snapshots)(grid, times, layers, scattered)
    if title := caption(grid.place and f"The slice {grid.place}", problem.setting):
        figure.suptitle(title, fontsize=11)
    return figure


def _curve(solution: Solution, reference: Reference, field: int, x: Array, times: Array, grid: Grid | None) -> Figure:
    """A field along the one axis of a `grid`, or else over time."""
    problem = solution.problem
    along, label = (grid.ticks[0], grid.names[0]) if grid else (times, "t")
    curves, scattered = _layers(solution, reference, field, x, times), _table_errors(solution, reference, field)
    figure, panels = panel_row(len(curves) + (scattered is not None))
    for panel, (title, curve) in zip(panels, curves.items(), strict=False):
        panel.plot(along, grid.filled(curve[:, 0]) if grid else curve[0])
        panel.set_title(caption(title, grid.place if grid else "", problem.setting), fontsize=10)
    if scattered is not None:
        panels[-1].plot(scattered.x[:, grid.axes[0]] if grid else scattered.t, scattered.misfit, ".", markersize=3)
        panels[-1].set_title(scattered.title, fontsize=10)
    if (data := problem.observations) is not None and data.measured[:, field].any() and not (grid and grid.place):
        places = data.x[:, 0] if grid else problem.variables.mirrored(data.t)
        panels[0].plot(places, data.values[:, field], "k.", markersize=3, label="measurements")
        panels[0].legend(fontsize=8)
    for panel in panels:
        panel.set_xlabel(label)
    return figure


def _map_over_time(grid: Grid, times: Array, layers: dict[str, Array], scattered: _TableErrors | None) -> Figure:
    figure, panels = panel_row(len(layers) + (scattered is not None))
    for k, (title, values) in enumerate(layers.items()):
        drawn = panels[k].pcolormesh(times, grid.ticks[0], grid.filled(values), **colours(values, k > 0))
        colour_bar(figure, drawn, panels[k])
        panels[k].set_title(title, fontsize=10)
    if scattered is not None:
        x, t, misfit, title = scattered
        colour_bar(figure, panels[-1].scatter(t, x[:, grid.axes[0]], 12, misfit, **colours(misfit, True)), panels[-1])
        panels[-1].set_title(title, fontsize=10)
    if (data := grid.problem.observations) is not None and not grid.place:
        panels[0].plot(grid.problem.variables.mirrored(data.t), data.x[:, 0], "k.", markersize=2, label="measurements")
        panels[0].legend(loc="upper right", fontsize=8)
    for panel in panels:
        panel.set(xlabel="t", ylabel=grid.names[0], facecolor="0.85")
        panel.ticklabel_format(scilimits=(-3, 4))
    return figure


def _snapshots(grid: Grid, times: Array, layers: dict[str, Array], scattered: _TableErrors | None) -> Figure:
    count = len(layers) + (scattered is not None)
    steady, ratio = grid.problem.steady, _aspect_ratio(grid) or 1.0
    # The panels of a long domain get more room, and fewer go side by side.
    shape = (1, count) if steady and ratio < 2 else (count, len(times))
    height = (3.2 if steady else 2.0) / max(1.0, ratio) ** 0.5
    size = ((height * max(1.0, ratio) + 1.5) * shape[1], (height + 1.0) * shape[0])
    figure = Figure(figsize=size, layout="compressed")
    panels = figure.subplots(*shape, squeeze=False).reshape(count, len(times))
    for (row, column), panel in np.ndenumerate(panels):
        if row < len(layers):
            title, values = list(layers.items())[row]
            snapshot = values[:, column]
            drawn = panel.pcolormesh(*grid.ticks, grid.filled(snapshot).T, **colours(snapshot, row > 0))
            panel.set_title(title if steady else f"{title}, t = {times[column]:.4g}", fontsize=10)
        else:
            assert scattered is not None
            x, t, misfit, title = scattered
            near = np.abs(t[:, None] - times).argmin(axis=1) == column
            drawn = panel.scatter(*x[near][:, grid.axes].T, 12, misfit[near], **colours(misfit[near], True))
            panel.set_title(title if steady else f"{title}\nnearest to t = {times[column]:.4g}", fontsize=9)
        colour_bar(figure, drawn, panel)
        label_plane(panel, grid)
    return figure


def write_figure(path: Path, figure: Figure) -> None:
    """Write a figure as PNG."""
    with atomic(path) as stream:
        figure.savefig(stream, format="png", dpi=110)


def write_animation(path: Path, solution: Solution, reference: Reference, field: int, grid: Grid, frames: int) -> None:
    """Write a GIF of one field on a plane, and of its error if that is known, each on one colour scale."""
    times = solution.problem.variables.times(np.linspace(0, 1, frames))
    layers = _layers(solution, reference, field, grid.x, times)
    figure, panels = panel_row(len(layers), width=4.4, dpi=90)
    canvas, meshes, images = FigureCanvasAgg(figure), [], []
    for k, (panel, (title, values)) in enumerate(zip(panels, layers.items(), strict=True)):
        meshes.append(panel.pcolormesh(*grid.ticks, grid.filled(values[:, 0]).T, **colours(values, k > 0)))
        colour_bar(figure, meshes[-1], panel)
        label_plane(panel, grid)
        panel.set_title(title, fontsize=10)
    for frame, time in enumerate(times):
        for mesh, values in zip(meshes, layers.values(), strict=True):
            mesh.set_array(grid.filled(values[:, frame]).T)
        figure.suptitle(caption(f"t = {time:.4g}", grid.place, solution.problem.setting), fontsize=11)
        canvas.draw()  # type: ignore[no-untyped-call]
        figure.set_layout_engine("none")  # the first frame's layout serves all, so that nothing jitters
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))  # type: ignore[no-untyped-call]
    with atomic(path) as stream:
        images[0].save(stream, "GIF", save_all=True, append_images=images[1:], duration=100, loop=0)


def history_figure(name: str, curves: Mapping[str, History]) -> Figure:
    """A monitored integral over time, with a curve for each label."""
    figure, (axes,) = panel_row(1, 6, 3.6)
    for label, history in curves.items():
        axes.plot(history.times, history.values, label=f"{label} (drift {history.drift:.1e})")
    axes.axhline(next(iter(curves.values())).initial, color="grey", linestyle=":", label="initial data")
    axes.set(xlabel="t", ylabel=name)
    axes.legend(fontsize=9)
    return figure


def misfit_figure(solutions: Mapping[str, Solution], field: int, reference: Reference, best: str) -> Figure:
    """The absolute misfit of each solution at the final time, on one scale.

    It is measured against the reference where that is known everywhere, and otherwise against the `best` solution.
    """
    problem, name = reference.problem, reference.problem.fields[field]
    grid, end = picture_grid(problem), problem.variables.mirrored(problem.variables.times([1]))
    values = {label: s.table([algebra.field(field)], grid.x, end[None])[:, 0, 0] for label, s in solutions.items()}
    standard, right = best, values[best]
    if reference.covers(name):
        standard, right = _REFERENCE, reference(grid.x, end)[:, 0, field]
    misfits = {label: grid.filled(np.abs(each - right)) for label, each in values.items()}
    quantity, line = f"|{name} − {standard}|", len(grid.axes) == 1
    figure = Figure(figsize=(6.5, 3.8) if line else (3.0 * len(misfits) + 1, 3.4), layout="constrained")
    figure.suptitle(caption(f"The misfit at t = {end[0]:.4g}", grid.place), fontsize=11)
    if line:
        axes = figure.subplots()
        for label, misfit in misfits.items():
            axes.plot(grid.ticks[0], misfit, label=label)
        axes.set(xlabel=grid.names[0], ylabel=quantity)
        axes.legend(fontsize=9)
        return figure
    largest = {label: misfit[np.isfinite(misfit)].max(initial=0) for label, misfit in misfits.items()}
    panels = figure.subplots(1, len(misfits), squeeze=False, sharey=True)[0]
    for panel, (label, misfit) in zip(panels, misfits.items(), strict=True):
        drawn = panel.pcolormesh(*grid.ticks, misfit.T, cmap="magma", vmin=0, vmax=max(largest.values()) or 1)
        label_plane(panel, grid)
        panel.set_title(f"{label}: at most {largest[label]:.1e}", fontsize=10)
        panel.label_outer()
    colour_bar(figure, drawn, list(panels), quantity)
    return figure


def _centre_of_the_data(problem: Problem, field: int) -> Array:
    """A point where the initial value is farthest from its median. Of several, the nearest to their centroid."""
    x = problem.domain.survey()
    initial = problem.initial.get(field, algebra.ZERO)
    values = evaluate_on(initial, x)[:, 0].numpy()
    heights = np.abs(values - np.median(values))
    top = x[heights >= 0.999 * heights.max()]
    return np.asarray(top[np.linalg.norm(top - top.mean(axis=0), axis=1).argmin()])


def profile_figure(solutions: Mapping[str, Solution], field: int, reference: Reference) -> Figure:
    """Each solution along a line through the data's peak, at the ends of the first three intervals.

    This is where a scheme that does not damp rough data shows its ringing.
    """
    problem, name = reference.problem, reference.problem.fields[field]
    grid = picture_grid(problem, dict(list(enumerate(_centre_of_the_data(problem, field)))[1:]))
    times = max((solution.grid.knots[1:4] for solution in solutions.values()), key=lambda knots: knots[0])
    times = problem.variables.mirrored(times)
    figure, panels = panel_row(len(times), 4.0, 3.4)
    curves = {label: s.table([algebra.field(field)], grid.x, times[None])[..., 0] for label, s in solutions.items()}
    right = {_REFERENCE: reference(grid.x, times)[..., field]} if reference.covers(name) else {}
    for k, panel in enumerate(panels):
        for label, values in (curves | right).items():
            style = {"color": "black", "linestyle": ":"} if label in right else {}
            panel.plot(grid.ticks[0], grid.filled(values[:, k]), label=label, linewidth=1.2, **style)
        panel.set(xlabel=grid.names[0], ylabel=name)
        panel.set_title(caption(f"t = {times[k]:.4g}", grid.place), fontsize=10)
    panels[0].legend(fontsize=9)
    return figure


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
    return (_maps if function.arguments[1:] else _curve_in_band)(solution, function, table)


def _curve_in_band(solution: Solution, function: UnknownFunction, table: dict[str, Array]) -> Figure:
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
