"""The types of NumPy arrays, and the tolerance with which a value counts as within a range."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

SLACK = 1e-5
"""A point may miss its range by this share, as one that was written with six digits does."""
