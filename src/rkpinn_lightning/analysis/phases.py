"""Seeing whether a flux has jumped as a field crossed some value, as it does between two phases.

That is a moving interface. The solvers differentiate such a flux piece by piece, and so lose its balance there.
"""

import numpy as np

from ..problem import algebra
from ..problem.bisection import jumps_between
from ..problem.variables import GOLDEN
from ..spaces.trial import Reconstruction

_POINTS, _FRACTIONS = 256, (0.03, 0.2, GOLDEN, 1)


def moving_interfaces(solution: Reconstruction) -> list[str]:
    """A sentence for each equation whose flux jumps within the range of values that the solution takes."""
    problem, found = solution.problem, []
    if not any(node.op in algebra.JUMPS and node.fields for equation in problem.equations for node in equation.nodes):
        return []
    x, times = problem.domain.interior(_POINTS, [9]).x, problem.variables.times([_FRACTIONS])
    held = {algebra.coordinate(k): algebra.constant(value) for k, value in enumerate(x[0])}
    held[algebra.TIME] = algebra.constant(times[0, 2])
    for number, law in enumerate(problem.laws, start=1):
        for flux in (algebra.substitute(part, held) for part in law.flux):
            if any(node.op in algebra.JUMPS for node in flux.nodes) and all(f.data[1].time < 2 for f in flux.fields):
                values = solution.table(flux.fields, x, times).transpose(1, 0, 2).reshape(-1, len(flux.fields))
                if jumps_between(flux, flux.fields, np.nan_to_num(values)):
                    found.append(
                        f"in equation {number}, a coefficient inside a derivative jumps as a field changes. That is a"
                        " moving interface, which is not supported. Smooth the jump with a tanh."
                    )
                    break
    return found
