"""Continuation for a steady problem, where Newton's method fails from the start that it is given.

This is Newton's homotopy: F(u) = (1 - s) F(u₀), which u₀ solves at s = 0. From rest it turns the sources and the
boundary values up together, so for a flow it raises the Reynolds number. It needs no parameter to be named.
"""

from torch import Tensor

from .newton import Minimum, Newton
from .system import System

_SHORTEST = 2.0**-12  # of a stage. One that still fails is at a fold, past which there is no solution on this branch
_MOST_STAGES = 60
_ON_THE_WAY = 1e-3  # Newton's tolerance before the last stage


def continued(system: System, start: Tensor, directions: Tensor, tolerance: float) -> Minimum:
    """The minimum of a steady system's loss that is reached from some coefficients."""
    c, done, stride, best = start, 0.0, 1.0, None
    for _ in range(_MOST_STAGES):
        share = min(1.0, done + stride)
        system.shift(start, 1 - share)
        minimum = Newton(system).minimise(c, directions, 0.0, 1.0, tolerance if share == 1 else max(tolerance, _ON_THE_WAY))
        best = minimum if share == 1 else best
        if minimum.converged:
            c, done, stride = minimum.c, share, 2 * stride
        else:
            stride = (share - done) / 4
        if done == 1 or stride < _SHORTEST or system.linear:
            break
    system.shift(start, 0.0)
    assert best is not None
    return best
