"""The phrases that all solvers share, in describing a run and in advising on it."""

from ..schemes import STEADY, TimeGrid
from .result import Result
from .settings import Settings


def in_time(settings: Settings, grid: TimeGrid) -> str:
    """The scheme and the intervals, in words."""
    if (scheme := grid.scheme) is STEADY:
        return "steady"
    name = f"{scheme.name} with {scheme.stages} stages" if scheme.reconstructs else f"plain PINN ({scheme.name})"
    return f"{name}, {'adaptive' if settings.intervals is None else len(grid.step_sizes)} intervals"


def goal(settings: Settings) -> str:
    """The tolerance and the budget, in words."""
    return f"tolerance {settings.tolerance:g} within {settings.limit}"


def advice(result: Result, grid: TimeGrid, for_the_fit: str) -> str:
    """What to change, by whether the data, the fit in space or the given intervals limit the accuracy."""
    if result.estimate.improve == "data" and result.converged is not False:
        return "the measurements limit the accuracy: add more, or more exact ones"
    if result.estimate.fit > result.estimate.time:
        return f"the fit in space limits the accuracy: {for_the_fit}"
    keys = "model.intervals or model.stages" if grid.scheme.reconstructs else "model.intervals"
    return f"the time intervals limit the accuracy: raise {keys}"
