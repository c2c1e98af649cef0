"""The direct solve: Gauss–Newton on the RK loss in a fixed basis, interval by interval, in float64."""
