"""Trial functions, and the bases that they may be expanded in."""

from .basis import BASES, Basis, Constant
from .conforming import Conforming
from .differentiable import DifferentiableSolution
from .expansion import Expansion
from .modes import Modes
from .piecewise import Piecewise
from .splines import Splines
from .trial import (
    GivenStart,
    Query,
    Reconstruction,
    Trial,
    Values,
    checksum,
    derivatives_in,
    has_rate,
    interpolation,
    lagrange_weights,
    on_their_scales,
)
from .warp import Warp
