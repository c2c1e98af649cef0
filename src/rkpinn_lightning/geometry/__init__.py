"""Geometry: what contains a point, how far the boundary is, and quadrature inside and on the named parts."""
