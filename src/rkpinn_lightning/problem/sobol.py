"""Scrambled Sobol points as a pure function of a seed."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.stats import qmc

Seed = Sequence[int]
_BITS = 30


@lru_cache(maxsize=16)
def _digits(power: int, dim: int) -> NDArray[np.uint32]:
    points = qmc.Sobol(dim, bits=_BITS, rng=np.random.default_rng(dim)).random_base2(power)
    return np.asarray(points * 2**_BITS, dtype=np.uint32)


def sobol(count: int, dim: int, seed: Seed) -> NDArray[np.float64]:
    """Points (count, dim) inside the unit cube.

    One scrambled sequence gets a random digital shift for each seed. That keeps its low
    discrepancy, makes each point uniformly distributed, and costs far less than a new scramble.
    """
    shift = np.random.default_rng(list(seed)).integers(2**_BITS, size=dim, dtype=np.uint32)
    return np.asarray(((_digits((count - 1).bit_length(), dim)[:count] ^ shift) + 0.5) / 2**_BITS)
