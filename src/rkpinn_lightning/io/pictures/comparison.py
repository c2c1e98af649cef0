"""Pictures that set several solutions of one problem side by side."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from ...analysis.reference import Reference
from ...analysis.solution import Solution
from ...language import Array, algebra
from ...language.evaluation import evaluate_on
from ...problem import Problem
from .solutions import caption, colour_bar, label_plane, panel_row, picture_grid

_REFERENCE = "reference solution"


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
