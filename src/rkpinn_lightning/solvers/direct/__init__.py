"""The direct solve: Gauss–Newton on the RK loss in a fixed basis, interval by interval, in float64.

A tuned constant here was chosen by trial on the gallery, unless its comment derives it or names another origin.
`benchmarks/ablation.py` measures what the heuristics of a march through time are worth.
"""
