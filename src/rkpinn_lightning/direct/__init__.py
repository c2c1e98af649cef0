"""The direct solve: Gauss–Newton on the RK loss with frozen features, interval by interval, in float64."""

from .calibration import Calibration
from .solver import GaussNewton

__all__ = ["Calibration", "GaussNewton"]
