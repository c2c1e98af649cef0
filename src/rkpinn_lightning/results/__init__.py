"""What comes out: the solution, its metrics, references, figures and files."""

from .solution import Solution

__all__ = ["Solution"]
