"""The factors and the preconditioners of a system's JᵀJ, which are kept from one interval to the next."""

from functools import cached_property
from typing import NamedTuple, TypeVar

from torch import Tensor

from .banded import BandedCholesky, Factor
from .bordered import Bordered
from .iterative import ModalIteration
from .preconditioner import Axes
from .system import Interval, System

_CACHE_BYTES = 2**30

Inverse = TypeVar("Inverse", bound=Factor | Bordered | ModalIteration)


class LinearisationPoint(NamedTuple):
    """Where the loss was linearised. A factor or a preconditioner is a pure function of this, so it is not saved."""

    start: float
    c: Tensor


class Inverses:
    """Keeps a linearisation point for each step size, among `points`, and what has been made from it."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.points: dict[float, LinearisationPoint] = {}
        self._factors: dict[float, Factor | Bordered] = {}
        self._modal: dict[float, ModalIteration] = {}

    @cached_property
    def band(self) -> BandedCholesky:
        """What makes the factors, and knows their cost."""
        return BandedCholesky(self.system)

    @cached_property
    def _axes(self) -> Axes:
        return Axes(self.system)

    def prepare(self, interval: Interval, c: Tensor) -> None:
        """Get ready for an interval. If its size is new, it is linearised at `c`."""
        if self.system.switching:  # a condition may have come or gone, and then an older factor is no guide at all
            self.points, self._factors, self._modal = {}, {}, {}
        self.points.setdefault(interval.size, LinearisationPoint(interval.start, c))

    def is_fresh(self, interval: Interval, c: Tensor) -> bool:
        """Whether an interval's factor is made at these very coefficients."""
        point = self.points[interval.size]
        return point.c is c and point.start == interval.start

    def renew(self, interval: Interval, c: Tensor) -> None:
        """Have the next factor for an interval's size made at `c`."""
        self.points[interval.size] = LinearisationPoint(interval.start, c)
        self._factors.pop(interval.size, None)

    def factor(self, interval: Interval) -> Factor | Bordered:
        """The factor for an interval's size."""
        if (size := interval.size) not in self._factors:
            _make_room(self._factors)
            start, c = self.points[size]
            arguments = self.system.jacobians(c, start, size), interval.directions
            self._factors[size] = (
                Bordered(self.band, *arguments) if self.system.lumped else self.band.factorise(*arguments)
            )
        return self._factors[size]

    def modal(self, interval: Interval) -> ModalIteration:
        """The iteration with fast diagonalisation for an interval's size."""
        if (size := interval.size) not in self._modal:
            _make_room(self._modal)
            start, c = self.points[size]
            jacobians = self.system.jacobians(c, start, size)
            self._modal[size] = ModalIteration(self.system, self._axes, jacobians, interval.directions)
        return self._modal[size]

    def drop_modal(self) -> None:
        """Free the memory of fast diagonalisation, once factors have taken over."""
        self._modal.clear()


def _make_room(cache: dict[float, Inverse]) -> None:
    """Drop the oldest entries until another like them would fit."""
    while cache and (len(cache) + 1) * next(iter(cache.values())).bytes > _CACHE_BYTES:
        del cache[next(iter(cache))]
