"""Runge–Kutta physics-informed neural networks on PyTorch Lightning.

Each name is imported when it is first used, because PyTorch and Lightning take seconds to import.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, RunError, UnstableSchemeWarning

_HOMES = {
    "DGM": "networks",
    "MLP": "networks",
    "RKPINN": "training.module",
    "Checkpoints": "training.checkpoints",
    "InvariantDrift": "analysis.metrics",
    "MaxError": "analysis.metrics",
    "MonitorHistory": "training.callbacks",
    "Pictures": "training.callbacks",
    "Problem": "problem",
    "Progress": "training.progress",
    "RelativeL2Error": "analysis.metrics",
    "SobolDataModule": "training.data",
    "Solution": "analysis.solution",
    "Summary": "training.summary",
    "estimate_error": "analysis.estimate",
    "load": "io.loading",
    "maximal_regularity": "analysis.parabolic",
    "scheme_facts": "schemes",
}

if TYPE_CHECKING:
    from .analysis.estimate import estimate_error
    from .analysis.metrics import InvariantDrift, MaxError, RelativeL2Error
    from .analysis.parabolic import maximal_regularity
    from .analysis.solution import Solution
    from .io.loading import load
    from .networks import DGM, MLP
    from .problem import Problem
    from .schemes import scheme_facts
    from .training.callbacks import MonitorHistory, Pictures
    from .training.checkpoints import Checkpoints
    from .training.data import SobolDataModule
    from .training.module import RKPINN
    from .training.progress import Progress
    from .training.summary import Summary
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})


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
