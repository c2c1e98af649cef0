"""The sizes and thresholds of the independent checks."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CheckPolicy:
    """How closely an answer is checked. No benchmark has measured what these values are worth.

    Attributes:
        contradiction: An error that the balance shows to be this many times the estimate discredits the estimate.
        negligible_error: The balance is too rough a measure to discredit an answer by less than this.
        members: How many members of a family are checked.
        vanishing_member: A member is skipped if its spread is below this share of the least inside the ranges.
        settling_time: The share of the time span in which a fit to a sudden start may overshoot, and is not checked.
        quadrature_sizes: The points of the balance, in space and in time. The next is tried while the verdict is open.
        quadrature_repeats: The number of independent quadratures, whose standard deviation is their error.
        standard_deviations: How many of those an imbalance must exceed.
        balance_times: The number of equally spaced times up to which the balance is taken.
        least_spread: The least spread that a state is taken to have, as a share of its amplitude.
        band_points: The points at which a field is followed through a narrow band of its values.
        band_max_times: A solution with more time nodes is not searched for such bands, because of the cost.
        band_nodes: The time nodes at which a field must lie in a band for the steps to have met it.
        band_prominence: How far a band's peak must exceed the values on both sides, as a share of them. A steep step
            is no such band, since it leaves a kink that the solver sees.
        jump_lines: The lines along each variable that are searched for a jump.
        jump_segments: The segments of each line.
        jump_bisections: The bisections of each segment.
        least_jump: A jump below this share of the largest value may be the solution's own error at a knot.
        continuous_change: A field that changes by less than this share over what the bisections leave is continuous.
        table_margin: The least and the most by which a solution's error may take it outside a table, over its range.
        table_times: About the most knots at which the range of a table is checked.
    """

    contradiction: float = 5
    negligible_error: float = 1e-4
    members: int = 6
    vanishing_member: float = 0.3
    settling_time: float = 1e-3
    quadrature_sizes: tuple[int, ...] = (64, 128, 256)
    quadrature_repeats: int = 4
    standard_deviations: float = 3
    balance_times: int = 10
    least_spread: float = 1e-3
    band_points: int = 128
    band_max_times: int = 4096
    band_nodes: int = 2
    band_prominence: float = 0.1
    jump_lines: int = 16
    jump_segments: int = 64
    jump_bisections: int = 36
    least_jump: float = 1e-2
    continuous_change: float = 1e-7
    table_margin: tuple[float, float] = (1e-3, 2e-2)
    table_times: int = 400


POLICY = CheckPolicy()
