"""The sizes and thresholds of the independent checks."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CheckPolicy:
    """How closely an answer is checked. No benchmark has measured what these values are worth."""

    # The verdict
    contradiction: float = 5  # an error that the balance shows to be this many times the estimate discredits it
    negligible_error: float = 3e-4  # the balance is too rough a measure to discredit an answer by less than this
    members: int = 6  # how many members of a family are checked
    vanishing_member: float = 0.3  # a member is skipped if its spread is below this share of the least in the ranges
    settling_time: float = 1e-3  # the share of the span that is not checked, as a fit to a sudden start may overshoot

    # The integral balance
    quadrature_sizes: tuple[int, ...] = (64, 128, 256)  # points in space and in time, tried while the verdict is open
    quadrature_repeats: int = 4  # the number of independent quadratures, whose standard deviation is their error
    standard_deviations: float = 3  # how many of those an imbalance must exceed
    balance_times: int = 10  # the number of equally spaced times up to which the balance is taken
    least_spread: float = 1e-3  # that a state is taken to have, as a share of its amplitude

    # Narrow bands of a field's values
    band_points: int = 128  # the points at which a field is followed through a band
    band_max_times: int = 4096  # a solution with more time nodes is not searched for bands, because of the cost
    band_nodes: int = 2  # the time nodes at which a field must lie in a band for the steps to have met it
    # A band's peak exceeds the values on both sides by this share. A steep step is no band: the solver sees its kink.
    band_prominence: float = 0.1

    # Jumps in what an equation differentiates
    jump_lines: int = 16  # the lines along each variable that are searched for a jump
    jump_segments: int = 64  # the segments of each line
    jump_bisections: int = 36  # the bisections of each segment
    least_jump: float = 1e-2  # a jump below this share of the largest value may be the solution's own error at a knot
    continuous_change: float = 1e-7  # a field is continuous if its relative change over what bisection leaves is less

    # The ranges of tables
    # The least and the most by which a solution's error may take it outside a table, as shares of the table's range.
    table_margin: tuple[float, float] = (1e-3, 2e-2)
    table_times: int = 400  # about the most knots at which the range of a table is checked


POLICY = CheckPolicy()
