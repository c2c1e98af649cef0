"""Scrambled Sobol points as a pure function of a seed.

The points are those of `scipy.stats.qmc.Sobol`, which takes a second to import. They must never change: a saved
network's scaling is measured on them again when it is loaded.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from torch.quasirandom import SobolEngine

Seed = Sequence[int]
_BITS = 30


@lru_cache(maxsize=16)
def _digits(power: int, dim: int) -> NDArray[np.uint32]:
    """The first 2^power points as integers, after a random linear scramble of their bits (Matoušek) and a shift."""
    random, places = np.random.default_rng(dim).spawn(1)[0], np.arange(_BITS, dtype=np.uint32)
    shift = random.integers(2, size=(dim, _BITS), dtype=np.uint32) @ (1 << places)
    scramble = np.tril(random.integers(2, size=(dim, _BITS, _BITS), dtype=np.uint32), -1) + np.eye(_BITS, dtype=int)
    bits = SobolEngine(dim).sobolstate.numpy()[:, None, :power] >> places[::-1, None] & 1
    directions = ((1 << places[::-1]) @ (scramble @ bits % 2)).astype(np.uint32)
    points = shift[None]
    for direction in directions.T:  # in the order of the Gray code
        points = np.concatenate([points, points[::-1] ^ direction])
    return np.asarray(points, dtype=np.uint32)


def sobol(count: int, dim: int, seed: Seed) -> NDArray[np.float64]:
    """Points (count, dim) inside the unit cube.

    One scrambled sequence gets a random digital shift for each seed. That keeps its low
    discrepancy, makes each point uniformly distributed, and costs far less than a new scramble.
    """
    shift = np.random.default_rng(list(seed)).integers(2**_BITS, size=dim, dtype=np.uint32)
    return np.asarray(((_digits((count - 1).bit_length(), dim)[:count] ^ shift) + 0.5) / 2**_BITS)
