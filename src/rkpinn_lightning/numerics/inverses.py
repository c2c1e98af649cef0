"""The factors and the preconditioners of a system's Jacobian, which are kept from one interval to the next."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Generic, NamedTuple, Protocol, TypeVar

from torch import Tensor

from .banded import BandedCholesky, Bordered, Factor, deflated
from .preconditioner import Axes, FastDiagonalisation
from .system import Interval, System

_CACHE_BYTES = 2**30


class _Sized(Protocol):
    @property
    def bytes(self) -> int: ...


Exact = TypeVar("Exact", bound=_Sized)
Modal = TypeVar("Modal", bound=_Sized)


class LinearisationPoint(NamedTuple):
    """Where the loss was linearised. A factor or a preconditioner is a pure function of this, so it is not saved."""

    start: float
    c: Tensor


class Inverses(ABC, Generic[Exact, Modal]):
    """Keeps a linearisation point for each step size, among `points`, and what has been made from it."""

    fill = 1.0  # the factor on the number of directions, in the forecast of what a factor costs

    def __init__(self, system: System) -> None:
        self.system = system
        self.points: dict[float, LinearisationPoint] = {}
        self._factors: dict[float, Exact] = {}
        self._modal: dict[float, Modal] = {}

    @cached_property
    def band(self) -> BandedCholesky:
        """What makes banded factors, and forecasts the cost of any factor."""
        return BandedCholesky(self.system)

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
        """Have the next inverse for an interval's size made at `c`."""
        self.points[interval.size] = LinearisationPoint(interval.start, c)
        self._factors.pop(interval.size, None)
        self._modal.pop(interval.size, None)

    def factor(self, interval: Interval) -> Exact:
        """The factor for an interval's size."""
        if (size := interval.size) not in self._factors:
            _make_room(self._factors)
            self._factors[size] = self._new_factor(interval, *self.points[size])
        return self._factors[size]

    def modal(self, interval: Interval) -> Modal:
        """Fast diagonalisation for an interval's size."""
        if (size := interval.size) not in self._modal:
            _make_room(self._modal)
            self._modal[size] = self._new_modal(interval, *self.points[size])
        return self._modal[size]

    @abstractmethod
    def _new_factor(self, interval: Interval, start: float, c: Tensor) -> Exact: ...

    @abstractmethod
    def _new_modal(self, interval: Interval, start: float, c: Tensor) -> Modal: ...

    def drop_modal(self) -> None:
        """Free the memory of fast diagonalisation, once factors have taken over."""
        self._modal.clear()


class NormalInverses(Inverses[Factor | Bordered, FastDiagonalisation]):
    """The inverses of JᵀJ."""

    @cached_property
    def _axes(self) -> Axes:
        return Axes(self.system)

    def _new_factor(self, interval: Interval, start: float, c: Tensor) -> Factor | Bordered:
        arguments = self.system.jacobians(c, start, interval.size), interval.directions
        if self.system.lumped:
            return Bordered(self.band, *arguments)
        factor = self.band.factorise(*arguments)  # a steady problem's null modes are for the test of uniqueness to find
        return deflated(factor, *arguments, self.system.basis.ones()) if c.shape[1] > 1 else factor

    def _new_modal(self, interval: Interval, start: float, c: Tensor) -> FastDiagonalisation:
        jacobians = self.system.jacobians(c, start, interval.size)
        return FastDiagonalisation(self.system, self._axes, jacobians, interval.directions)


def _make_room(cache: dict[float, Exact]) -> None:
    """Drop the oldest entries until another like them would fit."""
    while cache and (len(cache) + 1) * next(iter(cache.values())).bytes > _CACHE_BYTES:
        del cache[next(iter(cache))]
