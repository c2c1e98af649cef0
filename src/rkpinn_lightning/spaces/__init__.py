"""Trial functions, and the bases that they may be expanded in."""
