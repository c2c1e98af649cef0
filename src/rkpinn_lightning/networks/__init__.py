"""Trial functions: networks, their derivatives, and frozen features."""

from .dense import DGM, MLP

__all__ = ["DGM", "MLP"]
