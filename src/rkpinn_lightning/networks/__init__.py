"""Neural networks as trial functions, and their derivatives."""

from .dense import DGM, MLP
from .examples import Fourier, PirateNet, Siren
from .neural import Neural
from .windows import Window, Windows

ARCHITECTURES = {"dgm": DGM, "mlp": MLP, "siren": Siren, "fourier": Fourier, "piratenet": PirateNet}
