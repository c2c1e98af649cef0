"""Runge–Kutta physics-informed neural networks on PyTorch Lightning.

Each name is imported when it is first used, because PyTorch and Lightning take seconds to import.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import (
    InputError as InputError,
    RunError as RunError,
    RunWarning as RunWarning,
    UnstableSchemeWarning as UnstableSchemeWarning,
)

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
    from .analysis.metrics import (
        InvariantDrift as InvariantDrift,
        MaxError as MaxError,
        RelativeL2Error as RelativeL2Error,
    )
    from .analysis.parabolic import maximal_regularity as maximal_regularity
    from .analysis.solution import Solution as Solution, estimate_error as estimate_error
    from .io.checkpoints.loading import load as load
    from .networks import DGM as DGM, MLP as MLP
    from .problem import Problem as Problem
    from .schemes import scheme_facts as scheme_facts
    from .solvers.result import Result as Result, Status as Status
    from .training.callbacks import (
        MonitorHistory as MonitorHistory,
        Pictures as Pictures,
        Progress as Progress,
        Summary as Summary,
    )
    from .training.checkpoints import Checkpoints as Checkpoints
    from .training.data import SobolDataModule as SobolDataModule
    from .training.loop import solve as solve
    from .training.module import RKPINN as RKPINN
else:
    __all__ = sorted([*_HOMES, "InputError", "RunError", "RunWarning", "UnstableSchemeWarning"])

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})
