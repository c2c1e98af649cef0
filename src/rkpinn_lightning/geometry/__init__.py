"""Domains: what contains a point, how far the boundary is, and quadrature on the named parts."""
