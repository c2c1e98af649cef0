"""What is to be solved: expressions, domains, data and their scales."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .problem import Problem
else:

    def __getattr__(name: str) -> Any:
        """A Problem needs PyTorch, which reading a file or an expression does not."""
        if name != "Problem":
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        from .problem import Problem

        return Problem


__all__ = ["Problem"]
