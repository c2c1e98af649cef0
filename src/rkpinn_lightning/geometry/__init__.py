"""Geometry: what contains a point, and quadrature inside and on the named parts."""

from .domain import Domain, read_domain
from .interface import Geometry, lattice
from .shapes import Face, Shape
from .sobol import Seed, accepted
