"""Runge–Kutta physics-informed neural networks on PyTorch Lightning."""

from .diagnostics import estimate_error, maximal_regularity
from .errors import InputError, RunError, UnstableSchemeWarning
from .networks import DGM, MLP
from .problem import Problem
from .results import InvariantDrift, MaxError, RelativeL2Error, Solution
from .schemes import scheme_facts
from .training.callbacks import MonitorHistory, Pictures
from .training.checkpoints import Checkpoints
from .training.data import SobolDataModule
from .training.module import RKPINN, load
from .training.progress import Progress
from .training.summary import Summary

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
    "UnstableSchemeWarning",
    "estimate_error",
    "load",
    "maximal_regularity",
    "scheme_facts",
]
