"""Pictures of a solution, its error and its histories."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..problem import algebra
from ..problem.domain import lattice
from ..problem.shapes import Array
from .assessment import History
from .reference import Reference
from .solution import Solution

_SNAPSHOTS = (0, 0.1, 0.5, 1)


def _colour_map(axes: Axes, across: Array, up: Array, values: Array, title: str, signed: bool) -> None:
    """Draw `values` (across, up). A `signed` map is white at zero."""
    limit = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if signed else {"cmap": "viridis"}
    mesh = axes.pcolormesh(across, up, values.T, rasterized=True, **style)  # type: ignore[arg-type]
    axes.figure.colorbar(mesh, ax=axes, shrink=0.9).formatter.set_powerlimits((-2, 4))  # type: ignore[attr-defined]
    axes.set_title(title, fontsize=10)


def solution_figure(solution: Solution, reference: Reference, field: int) -> Figure:
    """One field, with its error where that is known.

    One dimension gives a map over x and t. More give snapshots in the plane of the first two
    coordinates, through the middle of the domain.
    """
    problem, name, expr = solution.problem, solution.fields[field], algebra.field(field)
    domain, line = problem.domain, problem.dim == 1
    axes = [np.linspace(low, high, 400 if line else 120) for low, high in domain.bounds[:2]]
    x = np.tile(domain.bounds.mean(axis=1), (len(lattice(axes)), 1))
    x[:, : len(axes)] = lattice(axes)
    times = problem.start + problem.duration * (np.linspace(0, 1, 201) if line else np.array(_SNAPSHOTS))
    inside = domain.contains(x, 1e-9 * domain.sides.min())
    values = np.full((len(x), len(times)), np.nan)
    values[inside] = solution.table([expr], x[inside], times[None])[..., 0]
    rows = [(name, values)]
    truth = reference.truth
    known = truth is not None and bool(np.isfinite(truth.values[..., field]).any())
    if known and reference.everywhere:
        rows.append((f"error in {name}", values - reference(x, times)[..., field]))

    if line:
        figure = Figure(figsize=(5.5 * (1 + known), 3.8), layout="constrained")
        panels = figure.subplots(1, 1 + known, squeeze=False)[0]
        for k, (title, data) in enumerate(rows):
            _colour_map(panels[k], times, axes[0], data.T, title, signed=k > 0)
        if truth is not None and known and not reference.everywhere:
            misfit = (solution.table([expr], truth.x, truth.t)[..., 0] - truth.values[..., field])[:, 0]
            limit = np.nanmax(np.abs(misfit))
            dots = panels[1].scatter(truth.t[:, 0], truth.x[:, 0], 12, misfit, cmap="RdBu_r", vmin=-limit, vmax=limit)
            figure.colorbar(dots, ax=panels[1], shrink=0.9)
            panels[1].set_title(f"error in {name} at the reference points", fontsize=10)
        for panel in panels:
            panel.set(xlabel="t", ylabel="x")
        return figure

    figure = Figure(figsize=(3.3 * len(times), 2.8 * len(rows)), layout="constrained")
    for (row, column), panel in np.ndenumerate(figure.subplots(len(rows), len(times), squeeze=False)):
        title, data = rows[row]
        picture = data[:, column].reshape(len(axes[0]), -1)
        _colour_map(panel, axes[0], axes[1], picture, f"{title}, t = {times[column]:.4g}", signed=row > 0)
        panel.set(xlabel=problem.coordinates[0], ylabel=problem.coordinates[1])
        panel.set_aspect("equal" if 0.25 <= domain.sides[0] / domain.sides[1] <= 4 else "auto")
    return figure


def history_figure(name: str, curves: Mapping[str, History]) -> Figure:
    """A monitored integral over time, with a curve for each label."""
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for label, history in curves.items():
        axes.plot(history.times, history.values, label=f"{label} (drift {history.drift:.1e})")
    axes.axhline(next(iter(curves.values())).initial, color="grey", linestyle=":", label="initial data")
    axes.set(xlabel="t", ylabel=name)
    axes.legend()
    return figure
