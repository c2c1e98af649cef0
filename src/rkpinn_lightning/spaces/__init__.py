"""Trial functions, and the bases that they may be expanded in."""

from .conforming import Conforming
from .modes import Modes
from .piecewise import Piecewise
from .splines import Splines

__all__ = ["Conforming", "Modes", "Piecewise", "Splines"]
