"""Trimming a hole that is drawn far past the body, so that points which are spread over it seldom miss the body."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from ..language import Array, Mask
from .shapes import Box, Face, Shape

_WORTHWHILE = 1 / 8  # what would keep a larger share of itself is left whole, and costs at most 8 draws for each point
_CELLS = 8  # along each variate, among which a face's window is narrowed in one round
_ROUNDS = 16  # at most. With those cells they are enough to reach 1e-9 of a face


def meets(boxes: Array, box: Array) -> Mask:
    """Which of some boxes (boxes, dim, 2) touch another (dim, 2)."""
    return np.asarray(((boxes[..., 0] <= box[:, 1]) & (boxes[..., 1] >= box[:, 0])).all(axis=-1))


def trimmed_solid(hole: Shape, bounds: Array) -> Shape:
    """The box that a hole's bounding box shares with some bounds, or the hole itself unless that is far smaller."""
    common = np.clip(hole.bounds, bounds[:, :1], bounds[:, 1:])
    return Box(common) if 0 < np.ptp(common, axis=1).prod() < _WORTHWHILE * hole.volume else hole


def trimmed_face(face: Face, bounds: Array, closed: bool) -> Face:
    """A patch of a face that holds all of it within some bounds, or the face itself unless that is far smaller.

    A `closed` face goes round with its first variate, so the patch may lie across the seam.
    """
    if len(bounds) not in (2, 3):
        return face
    windows = (_window(face, bounds, start) for start in ((0.0, 0.5) if closed else (0.0,)))
    low, size = min(windows, key=lambda window: window[1].prod())
    if not 0 < size.prod() < _WORTHWHILE:
        return face
    return replace(face, measure=face.measure * size.prod(), place=partial(_in_window, face, low, size))


def _in_window(face: Face, low: Array, size: Array, u: Array) -> tuple[Array, Array]:
    return face.place(np.pad(low + size * u[:, : len(low)], ((0, 0), (0, 1))))


def _window(face: Face, bounds: Array, start: float) -> tuple[Array, Array]:
    """The lowest corner and the sides of a box of variates, outside which a face lies beyond some bounds."""
    count = len(bounds) - 1
    low, size = start * np.eye(count)[0], np.ones(count)
    cells = np.indices([_CELLS] * count).reshape(count, -1).T
    probes = (cells[:, None] + list(itertools.product([0, 0.5, 1], repeat=count))) / _CELLS
    for _ in range(_ROUNDS):
        x = _in_window(face, low, size, probes.reshape(-1, count))[0].reshape(len(cells), -1, len(bounds))
        bulge = np.ptp(x, axis=1) / 4  # the most by which a sphere passes its probes
        kept = cells[meets(np.stack([x.min(axis=1) - bulge, x.max(axis=1) + bulge], axis=-1), bounds)]
        if not len(kept):
            return low, 0 * size
        shares = (np.ptp(kept, axis=0) + 1) / _CELLS
        low, size = low + size * kept.min(axis=0) / _CELLS, size * shares
        if shares.min() > 0.5:
            break
    return low, size
