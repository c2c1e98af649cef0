"""Scrambled Sobol points as a pure function of a seed.

The points are those of `scipy.stats.qmc.Sobol`, which takes a second to import. They must never change: the
scaling of a network in an old checkpoint is measured on them again when it is loaded.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from torch.quasirandom import SobolEngine

from ..errors import InputError
from ..language.arrays import Array, Mask

Seed = Sequence[int]
_BITS = 30
_MOST_DRAWS = 2**23  # enough for 256 points on a face, of which only one point in 2^14 is exposed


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


def sobol(count: int, dim: int, seed: Seed) -> Array:
    """Points (count, dim) inside the unit cube.

    One scrambled sequence gets a random digital shift for each seed. That keeps its low
    discrepancy, makes each point uniformly distributed, and costs far less than a new scramble.
    """
    shift = np.random.default_rng(list(seed)).integers(2**_BITS, size=dim, dtype=np.uint32)
    return np.asarray(((_digits((count - 1).bit_length(), dim)[:count] ^ shift) + 0.5) / 2**_BITS)


def accepted(count: int, dim: int, seed: Seed, keep: Callable[[Array], Mask]) -> tuple[Array, int]:
    """Rejection sampling: the first `count` Sobol variates that `keep` accepts, and how many were drawn."""
    drawn, kept = count, np.zeros(0, dtype=bool)
    while drawn <= max(2**12 * count, _MOST_DRAWS):
        u = sobol(drawn, dim, seed)
        kept = np.append(kept, keep(u[len(kept) :]))
        chosen = np.flatnonzero(kept)[:count]
        if len(chosen) == count:
            return u[chosen], int(chosen[-1]) + 1
        drawn *= 2
    raise InputError("the domain fills almost none of its bounding box. Align it with the axes.")
