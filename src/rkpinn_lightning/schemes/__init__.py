"""Time discretisation: nodes, schemes and grids. NumPy and SciPy only."""

from .grid import TimeGrid, partition
from .scheme import Rule, Scheme, make_scheme

__all__ = ["Rule", "Scheme", "TimeGrid", "make_scheme", "partition"]
