"""What is to be solved: expressions, domains, data and their scales."""

from .problem import Problem

__all__ = ["Problem"]
