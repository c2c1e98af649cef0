"""Looking for a second set of constants that fits the measurements as well. Standard errors cannot show one."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from ...errors import RunError
from ...geometry.sobol import sobol
from ...language import Array
from ...solvers.direct.march import March
from ...solvers.direct.stepping import GivenSteps
from ...work import OutOfWork, limited, work_left
from .inference import POLICY as INFERENCE, Inference


@dataclass(frozen=True)
class RivalPolicy:
    """How far the search goes. Chosen by trial on chains of decay, and on the cases of benchmarks/inverse.py."""

    starts: int = 2  # for each constant, and as many more
    reach: float = 10  # the factor around the fit, within which they lie
    steps: int = 25  # from each
    work: tuple[float, float] = (10, 0.2)  # the most for all, and the most as a share of what is left
    least_noise: float = 2e-4  # of the spread: a coarse march cannot tell fits apart by less
    distinct: float = 0.03  # the change of a logarithm that makes another fit


POLICY = RivalPolicy()


def with_second_fit(report: dict[str, Any], second: Sequence[float]) -> dict[str, Any]:
    """A report that says so if a `second` set of constants fits as well. Their errors then reach to it."""
    if not second:
        return report
    others = dict(zip(report["unknowns"], second, strict=True))
    gaps = {name: abs(others[name] - value) for name, value in report["unknowns"].items()}
    listed = ", ".join(f"{name} = {value:.4g}" for name, value in others.items())
    return report | {
        "standard_errors": {name: max(error, gaps[name]) for name, error in report["standard_errors"].items()},
        "undetermined": [name for name, gap in gaps.items() if gap > POLICY.distinct / 2 * abs(others[name])],
        "warnings": [*report["warnings"], f"{listed} fit the data as well. Bounds can choose between the two fits."],
    }


def second_fit(march: March, inference: Inference, report: dict[str, Any]) -> list[float]:
    """Any other constants, of the same signs, that fit as well as those of a march do, with a worse fit in between."""
    if report["undetermined"] or not report["fits_data"]:
        return []
    (loss, scales), values = march.posed, march.problem.values
    plan = march.plan._replace(controller=GivenSteps(POLICY.least_noise, march.knots))
    misfit, noise = inference.with_noise(loss.measurements.misfit(march.function()))
    noise = np.maximum(noise, POLICY.least_noise * inference.spread)

    def residuals(logarithms: Array) -> Array:
        other = loss.given(np.clip(values * np.exp(logarithms), *inference.bounds), loss.scales)
        with suppress(RunError, np.linalg.LinAlgError):
            table = loss.measurements.misfit(March(other, scales, plan).begin(march.expansion).finish().function())
            return np.asarray(np.clip(table[inference.data.measured] / noise, -1e20, 1e20))
        return np.full(len(noise), 1e20)

    good = np.square(misfit / noise).sum() + INFERENCE.significant
    starts = np.log(POLICY.reach) * (2 * sobol(POLICY.starts * (1 + len(values)), len(values), [21]) - 1)
    for i, j in combinations(np.flatnonzero(values), 2):  # rates often fit as well with their places exchanged
        starts = np.vstack([np.log(abs(values[j] / values[i])) * np.subtract(*np.eye(len(values))[[i, j]]), starts])
    with suppress(OutOfWork), limited(min(POLICY.work[0], POLICY.work[1] * work_left())):
        for start in starts:
            fit = least_squares(residuals, start, diff_step=1e-3, xtol=1e-3, ftol=1e-3, max_nfev=POLICY.steps)
            if (
                2 * fit.cost < good
                and np.abs(fit.x).max() > POLICY.distinct
                and np.square(residuals(fit.x / 2)).sum() > good
            ):
                return np.clip(values * np.exp(fit.x), *inference.bounds).tolist()  # type: ignore[no-any-return]
    return []
