"""Pure functions from a problem to another problem that is easier to solve."""
