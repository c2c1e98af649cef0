"""What is to be solved: the `Problem`, its data and their `Scales`."""

from .focus import CELLS, Focus, initial_detail
from .materials import Partition
from .parts import Part, part_of
from .problem import Problem
from .roughness.features import NARROW, ROUND_OFF, Detail
from .scales import Scales
from .sections.inverse import Observations, bounds_of
from .transforms.regularisation import Regularisation, boundary_starts
