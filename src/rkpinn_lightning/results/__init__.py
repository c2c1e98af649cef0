"""What comes out: the solution, its metrics, references, figures and files."""

from .metrics import InvariantDrift, MaxError, RelativeL2Error
from .solution import Solution

__all__ = ["InvariantDrift", "MaxError", "RelativeL2Error", "Solution"]
