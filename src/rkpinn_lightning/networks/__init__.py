"""Neural networks as trial functions, and their derivatives."""

from .dense import DGM, MLP
from .neural import Neural
from .windows import Window, Windows
