"""Time discretisation: nodes, schemes and grids. NumPy only."""

from .facts import Facts, Relation, scheme_facts
from .nodes import gauss, gauss_weights, lagrange, to_legendre
from .scheme import BASELINES, STEADY, Rule, Scheme, TimeGrid, make_scheme, partition
