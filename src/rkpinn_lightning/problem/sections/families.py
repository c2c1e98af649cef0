"""The section `vary`: the parameters that are inputs of the solution, each with its range and its scale."""

import itertools
from collections.abc import Mapping

import numpy as np

from ...errors import InputError, check_names
from ...geometry.sobol import Seed, sobol
from ...language import Array, Scope, Span, Variables

MAX_PARAMETERS = 20
OPTIONS, SCALES = ("range", "scale"), ("linear", "log")
_INNER_MEMBERS = 4  # the fewest members inside the ranges on which a family is validated. Not tuned
# From this ratio of its ends, a positive range is logarithmic by default. In docs/benchmarks.md that scale reaches a
# like estimate from fewer samples.
_LOG_RATIO = 10


def read_range(entry: object, constants: Scope) -> tuple[Span, bool]:
    """Read `[low, high]` or `{range: [low, high], scale: log}`. Also says whether the scale is logarithmic."""
    options = dict(entry) if isinstance(entry, Mapping) else {"range": entry}
    check_names(options, OPTIONS)
    if not isinstance(ends := options.get("range"), list) or len(ends) != 2:
        raise InputError("give the two ends of its range, as in [0, 1] or '{range: [0.01, 1], scale: log}'.")
    low, high = map(constants.number, ends)
    if not high - low > 1e-9 * max(abs(low), abs(high)):
        raise InputError(f"the end, {high:g}, must be above the start, {low:g}. For one value, use 'parameters'.")
    usual = "log" if 0 < _LOG_RATIO * low <= high * (1 + 1e-9) else "linear"
    check_names([scale := options.get("scale") or usual], SCALES, "scale")
    if scale == "log" and low <= 0:
        raise InputError("a logarithmic range must lie above 0. Raise its start, or choose 'scale: linear'.")
    return Span(low, high), scale == "log"


def validation_members(variables: Variables) -> list[tuple[Array, bool]]:
    """The parameters of a family's validation members, and whether each is a corner. The two kinds alternate."""
    ends = corners(count := len(variables.parameters))
    pairs = itertools.zip_longest(ends, sobol(max(len(ends), _INNER_MEMBERS), count, [17]))
    return [(variables.parameters_at(at), at is pair[0]) for pair in pairs for at in pair if at is not None]


def spread_over(variables: Variables, x: Array, seed: Seed = (15,), group: int = 1) -> Array:
    """Points in space, with any parameters as further Sobol dimensions. Each `group` of points shares its values."""
    if not variables.parameters:
        return x
    shares = sobol(len(x) // group, len(variables.columns) + 2, seed)[:, variables.dim + 2 :]
    return variables.with_parameters(x, shares.repeat(group, axis=0))


def corners(parameters: int) -> list[Array]:
    """Up to eight corners of the unit cube, in opposite pairs. The first three parameters take every combination."""
    signs = [[(row & (k % 4)).bit_count() % 2 ^ (k // 4 % 2) for k in range(parameters)] for row in range(4)]
    rows = (tuple(abs(flip - sign) for sign in row) for row in signs for flip in (0, 1))
    return [np.array(row, dtype=float) for row in dict.fromkeys(rows)]
