"""What is to be solved: expressions, variables, domains, data and their scales."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .algebra import VALUE, Derivative, Expr
from .variables import Array, Variables

if TYPE_CHECKING:
    from .problem import Problem
    from .scales import Scales
else:

    def __getattr__(name: str) -> Any:
        """These two need PyTorch, which reading a file or an expression does not."""
        if name not in ("Problem", "Scales"):
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        return getattr(import_module(f".{name.lower()}", __name__), name)


__all__ = ["VALUE", "Array", "Derivative", "Expr", "Problem", "Scales", "Variables"]
