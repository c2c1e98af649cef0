"""Time discretisation: nodes, schemes and grids. NumPy only."""

from .facts import Facts, scheme_facts
from .grid import TimeGrid, partition
from .scheme import Rule, Scheme, make_scheme

__all__ = ["Facts", "Rule", "Scheme", "TimeGrid", "make_scheme", "partition", "scheme_facts"]
