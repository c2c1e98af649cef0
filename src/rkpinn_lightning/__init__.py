"""Runge–Kutta physics-informed neural networks on PyTorch Lightning."""

from .errors import InputError, RunError
from .networks import DGM, MLP
from .problem import Problem
from .results import InvariantDrift, MaxError, RelativeL2Error, Solution
from .training.callbacks import MonitorHistory, Pictures, Summary
from .training.checkpoints import Checkpoints
from .training.data import SobolDataModule
from .training.module import RKPINN, load
from .training.progress import Progress

__all__ = [
    "DGM",
    "MLP",
    "RKPINN",
    "Checkpoints",
    "InputError",
    "InvariantDrift",
    "MaxError",
    "MonitorHistory",
    "Pictures",
    "Problem",
    "Progress",
    "RelativeL2Error",
    "RunError",
    "SobolDataModule",
    "Solution",
    "Summary",
    "load",
]
