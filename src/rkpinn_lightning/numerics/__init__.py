"""The algebra of one time interval in a fixed basis: assembly, linear solvers, and Newton's method."""
