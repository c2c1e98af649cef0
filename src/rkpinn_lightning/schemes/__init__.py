"""Time discretisation: nodes, schemes and grids. NumPy only."""

from .facts import Facts, Relation, scheme_facts
from .grid import TimeGrid, partition
from .nodes import gauss, gauss_weights, lagrange, to_legendre
from .scheme import BASELINES, STEADY, Rule, Scheme, make_scheme
