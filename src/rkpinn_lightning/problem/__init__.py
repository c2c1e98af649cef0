"""What is to be solved: the `Problem`, its data and their `Scales`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .problem import Problem
    from .scales import Scales
else:

    def __getattr__(name: str) -> Any:
        """Import `Problem` or `Scales` at its first use, since it needs PyTorch and reading a config does not."""
        if name not in ("Problem", "Scales"):
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        return getattr(import_module(f".{name.lower()}", __name__), name)


__all__ = ["Problem", "Scales"]
