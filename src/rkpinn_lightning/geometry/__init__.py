"""Geometry: what contains a point, and quadrature inside and on the named parts."""

from .domain import Domain, lattice, read_domain
from .shapes import Face, Shape
from .sobol import Seed, accepted
