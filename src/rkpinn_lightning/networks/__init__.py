"""Neural networks as trial functions, and their derivatives."""

from .dense import DGM, MLP

__all__ = ["DGM", "MLP"]
