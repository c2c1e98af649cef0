"""How far to trust a solution, judged without the right answer."""

from .estimate import Estimate, estimate_error
from .parabolic import maximal_regularity

__all__ = ["Estimate", "estimate_error", "maximal_regularity"]
