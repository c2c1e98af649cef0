"""Runge–Kutta physics-informed neural networks on PyTorch Lightning.

Each name is imported when it is first used, because PyTorch and Lightning take seconds to import.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, RunError, RunWarning, UnstableSchemeWarning

__all__ = [  # noqa: RUF022  (it is sorted as Python sorts)
    "Checkpoints", "DGM", "InputError", "InvariantDrift", "MLP", "MaxError", "MonitorHistory", "Pictures", "Problem",
    "Progress", "RKPINN", "RelativeL2Error", "Result", "RunError", "RunWarning", "SobolDataModule", "Solution",
    "Status", "Summary", "UnstableSchemeWarning", "estimate_error", "load", "maximal_regularity", "scheme_facts",
    "solve",
]  # fmt: skip
_MODULES = {
    "analysis.metrics": ("InvariantDrift", "MaxError", "RelativeL2Error"),
    "analysis.parabolic": ("maximal_regularity",),
    "analysis.solution": ("Solution", "estimate_error"),
    "io.checkpoints.loading": ("load",),
    "networks": ("DGM", "MLP"),
    "problem": ("Problem",),
    "schemes": ("scheme_facts",),
    "solvers.result": ("Result", "Status"),
    "training.callbacks": ("MonitorHistory", "Pictures", "Progress", "Summary"),
    "training.checkpoints": ("Checkpoints",),
    "training.data": ("SobolDataModule",),
    "training.loop": ("solve",),
    "training.module": ("RKPINN",),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

if TYPE_CHECKING:
    from .analysis.metrics import InvariantDrift, MaxError, RelativeL2Error
    from .analysis.parabolic import maximal_regularity
    from .analysis.solution import Solution, estimate_error
    from .io.checkpoints.loading import load
    from .networks import DGM, MLP
    from .problem import Problem
    from .schemes import scheme_facts
    from .solvers.result import Result, Status
    from .training.callbacks import MonitorHistory, Pictures, Progress, Summary
    from .training.checkpoints import Checkpoints
    from .training.data import SobolDataModule
    from .training.loop import solve
    from .training.module import RKPINN
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})
