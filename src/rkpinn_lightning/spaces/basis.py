"""What the direct solve needs of a basis in space."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..geometry import Domain, Face, Seed
from ..language import Array, Derivative, Expr, Points, algebra
from ..problem import Detail, Part, Problem

Residuals = Sequence[tuple[Tensor, Tensor]]
"""For each region, its points (points, dim) and the squared residual at each."""

BASES: dict[str, type[Basis]] = {}
"""Each kind of basis, by the name that the setting `basis` and a checkpoint give it."""


class Design(NamedTuple):
    """The basis functions that do not vanish at each point: their `numbers` and `values`, both (points, local).

    If every function has global support, `numbers` has a single row.
    """

    numbers: Tensor
    values: dict[Derivative, Tensor]


@dataclass(frozen=True, eq=False)
class Basis(ABC):
    """Functions φ_j(x). A kind of basis is a frozen dataclass of numbers, arrays and tuples, with a `name`.

    The methods that are not abstract suit functions that span the whole domain.
    """

    name: ClassVar[str]
    least_points: ClassVar[int] = 1024
    least_integral_points: ClassVar[int] = 2**13
    oversampling: ClassVar[int] = 4
    """The quadrature points for each function, halved on faces. With fewer, a least-squares fit swings between them."""

    penalty: ClassVar[float] = 3.0
    """How much more a boundary condition weighs than the equations, on the functions that it touches.

    A small global basis cannot meet a condition exactly, and a heavy penalty would pin it to zero.
    """

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            BASES[cls.name] = cls

    @classmethod
    @abstractmethod
    def coarsest(cls, problem: Problem, degree: int) -> Basis:
        """The basis that refinement starts from. `degree` is the setting of that name.

        Raises an InputError if this kind cannot serve the problem.
        """

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of basis functions."""

    @abstractmethod
    def evaluate(self, x: Tensor, derivatives: Iterable[Derivative]) -> Design:
        """The functions and their derivatives at `x` (points, dim), in differentiable torch on the device of `x`."""

    @abstractmethod
    def refined(self, problem: Problem, c: Tensor, residuals: Residuals, growth: float) -> Basis:
        """A basis with about `growth` times as many functions. `c` (count, snapshots) are scaled coefficients."""

    @abstractmethod
    def coarsened(self, count: int) -> Basis:
        """A basis of at most about `count` functions, which are distributed as the present ones are."""

    def joined(self, other: Basis) -> Basis:
        """A basis that resolves whatever this one or another does. By default it is the larger of the two."""
        return max(self, other, key=lambda basis: basis.count)

    def resolving(self, details: Sequence[Detail]) -> Basis:
        """A copy that also resolves given breakpoints and refinement zones along each axis, if this kind can."""
        return self

    @property
    def balanced(self) -> bool:
        """Whether the direct solve is to set each condition's penalty point by point, from the local cell size."""
        return False

    def probes(self, domain: Domain, count: int, seed: Seed) -> Points:
        """Fresh points inside, at which to judge the residual where the terms are `balanced`."""
        return domain.interior(count, seed)

    def thin_cell_weights(self, x: Array) -> Array:
        """The factor, up to 1, by which `quadrature` reduces the weights of points (points, dim) in thin cells."""
        return np.ones(len(x))

    def ones(self) -> Tensor:
        """The coefficients (count,) of the function 1, which by default is the first."""
        return (torch.arange(self.count) == 0).double()

    def growth(self, fitting: bool) -> float:
        """The factor in `count` that makes a level two or three times as expensive.

        `fitting` says that only the initial data are being fitted. That is cheap, and small batches of functions each
        show which to try next.
        """
        return 1.25 if fitting else 1.6

    def quadrature(self, domain: Domain, faces: Sequence[Face], fine: bool) -> tuple[Points, int]:
        """Points inside, or on some `faces`, that determine every coefficient, and the size of their groups.

        The points of a group see the same functions. `fine` asks for a rule that can integrate rough data.
        """
        wanted = self.count * self.oversampling // (2 if faces else 1)
        size = max(self.least_points, 2 ** math.ceil(math.log2(wanted)))
        return domain.sample(faces, size, [3]), size

    def integration(self, domain: Domain, part: Part) -> tuple[Points, int]:
        """An accurate rule for an integral over a part, with unreduced weights, and the size of its groups."""
        rule = part.quadrature(domain, max(self.least_integral_points, self.oversampling * self.count))
        return rule, len(rule.x)

    def resolution(self, domain: Domain) -> Array:
        """Half the shortest wave along each axis that is sure to be resolved everywhere."""
        return domain.sides / 2

    def state(self) -> dict[str, Any]:
        """This basis as plain data, tagged with its kind."""
        return {"kind": self.name} | {entry.name: _stored(getattr(self, entry.name)) for entry in fields(self)}

    @staticmethod
    def restore(state: Mapping[str, Any]) -> Basis:
        """Make a basis from what its `state` gave."""
        if state["kind"] not in BASES:
            raise InputError(f"its basis, '{state['kind']}', is not defined. Import the code that defines it first.")
        return BASES[state["kind"]](**{key: _restored(value) for key, value in state.items() if key != "kind"})


@dataclass(frozen=True, eq=False)
class Constant(Basis):
    """The one function 1, which is all that ordinary differential equations need."""

    name = "constant"
    count = 1

    @classmethod
    def coarsest(cls, problem: Problem, degree: int) -> Constant:
        if problem.dim:
            raise InputError("a constant serves only where there is no domain. Choose splines or modes.")
        return cls()

    def evaluate(self, x: Tensor, derivatives: Iterable[Derivative]) -> Design:
        values = {d: x.new_full((x.shape[0], 1), float(not d.order)) for d in derivatives}
        return Design(torch.zeros(1, 1, dtype=torch.int64, device=x.device), values)

    def refined(self, problem: Problem, c: Tensor, residuals: Residuals, growth: float) -> Constant:
        return self

    def coarsened(self, count: int) -> Constant:
        return self

    def quadrature(self, domain: Domain, faces: Sequence[Face], fine: bool) -> tuple[Points, int]:
        return domain.interior(1, [3]), 1


def _stored(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(map(_stored, value))
    if isinstance(value, Basis | Expr):
        return value.state() if isinstance(value, Basis) else {"nodes": algebra.dump(value)}
    return torch.tensor(value) if isinstance(value, np.ndarray) else value


def _restored(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_restored, value))
    if isinstance(value, dict):
        return algebra.restore(value["nodes"]) if "nodes" in value else Basis.restore(value)
    return value.cpu().numpy() if isinstance(value, Tensor) else value
