"""The frozen record of a problem as a system in its states: the fields, their velocities and their integrals."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple, dataclass_transform

import numpy as np

from ..geometry import Domain
from ..language import TIME, TIME_AXIS, VALUE, Array, Deferred, Expr, Field, Integral, Scope, Variables, algebra
from ..tables import Table
from .materials import Partition
from .parts import Part, fold_integrals
from .sections.functions import UnknownFunction
from .sections.inverse import Observations, Unknown
from .sections.reading import first_order, is_distributed


class Law(NamedTuple):
    """The equation ∂density/∂t + div(flux) + rest = 0, in the form in which the user wrote it.

    The chain rule makes u_t + diff(u^2/2, x) and u_t + u*u_x one expression. Across a shock only the first has a
    meaning.
    """

    density: Expr
    flux: tuple[Expr, ...]
    rest: Expr

    def changed(self, change: Callable[[Expr], Expr]) -> "Law":
        """A copy of the conservation law, with `change` applied to each of its expressions."""
        return Law(change(self.density), tuple(map(change, self.flux)), change(self.rest))

    @property
    def conservative(self) -> bool:
        """Whether every derivative of a field stands inside the divergence, or is the density's rate."""
        return all(leaf.derivative == VALUE for leaf in (*self.density.fields, *self.rest.fields))


def read_law(equation: Expr, dim: int) -> Law:
    """The conservation law in an equation whose derivatives have been deferred."""
    inside: dict[int, list[Expr]] = {axis: [] for axis in (TIME_AXIS, *range(dim))}
    taken, rest = {}, []
    for leaf in equation.find(Deferred):
        operand, axis, factor = algebra.expand(leaf.operand, dim), leaf.axis, algebra.partial(equation, leaf)
        variable = TIME if axis == TIME_AXIS else algebra.coordinate(axis)
        jumps = algebra.switches_along(factor, variable)
        if not (jumps or factor.uses("field", "deferred")):  # then a·f' = (a·f)' - a'·f
            inside[axis].append(factor * operand)
            rest.append(-algebra.differentiate(factor, axis, dim) * operand)
            taken[leaf] = algebra.ZERO
    density, *flux = map(algebra.add, inside.values())
    return Law(density, tuple(flux), algebra.add([*rest, algebra.expand(algebra.substitute(equation, taken), dim)]))


@dataclass(frozen=True, eq=False)
class Reduction:
    """The map from expressions in the user's `fields` to expressions of first order in time, with no integrals."""

    fields: Sequence[str]
    velocities: Mapping[int, int]  # the state that is the velocity of each field of second order in time
    integrals: Mapping[Integral, Field]  # the state that stands for each integral
    domain: Domain
    scope: Scope
    written: Sequence[Expr]  # the user's equations, with their derivatives deferred, which shows the fluxes in them

    def in_states(self, expr: Expr) -> Expr:
        """An expression in the fields, as one in the states."""
        return self._without_integrals(first_order(expr, self.fields, self.velocities))

    def _without_integrals(self, expr: Expr) -> Expr:
        """`expr` with a number or a state in place of each integral."""
        values = {}
        for leaf in expr.find(Integral):
            reduced = first_order(fold_integrals(leaf, self.domain), self.fields, self.velocities)
            values[leaf] = algebra.substitute(reduced, self.integrals)
        return self.scope.without_lumped_slopes(algebra.substitute(expr, values))

    @cached_property
    def laws(self) -> list[Law]:
        """The user's equations as conservation laws, with each unknown at its first guess."""
        return [read_law(equation, self.domain.dim).changed(self._without_integrals) for equation in self.written]


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
class _Record:
    """A class whose constructor takes its fields by name. To a type checker, a subclass is a frozen dataclass.

    It is none at run time, because Lightning's loggers and jsonargparse take apart any dataclass that they are given.
    """

    def __init__(self, **fields: object) -> None:
        vars(self).update(fields)


class Statement(_Record):
    """A problem as a system of first order in time. Each of its equations and conditions must vanish."""

    spec: dict[str, Any]  # the user's sections, as plain data
    tables: dict[str, Table]  # each table that was read, by its key in the `spec`
    scope: Scope  # the names that the user's expressions may use
    reduction: Reduction  # the map from expressions in the user's fields to expressions in the states
    domain: Domain
    variables: Variables
    fields: list[str]  # the name of each real field. A complex one has two
    # The name of each state: the fields, any velocities, any integrals, and any that a transform adds.
    states: list[str]
    velocities: dict[int, int]  # the state that is the velocity of each field of second order in time
    lumped: list[int]  # the states that do not vary in space
    floating: list[int]  # the fields that are fixed only up to a constant. They are given a mean of zero
    equations: list[Expr]  # the user's, then any that set those means, and then u_t - v for each velocity v
    boundary: list[Part]  # the parts of the boundary that have conditions
    interfaces: list[Part]  # the part that joins the materials, if there are any
    on_interfaces: list[Expr]  # the user's own conditions among those, and the tests for where fields live
    integrals: list[Part]  # the part that defines each state that is an integral
    initial: dict[int, Expr]  # the initial value of each state that has one
    guess: dict[int, Expr]  # where the iteration for a steady problem starts, by state
    materials: Partition | None  # the pieces of the domain, if a coefficient jumps inside a derivative
    conserving: list[int]  # the numbers, from 1, of the equations that have such a jump
    unknowns: dict[str, Unknown]  # the constants that are to be learnt
    functions: dict[str, UnknownFunction]  # the functions that are to be learnt
    # The node that holds the current value of each unknown constant, and then of each unknown function.
    leaves: list[algebra.Unknown]
    fixed: dict[str, algebra.Parameter]  # for a member of a family, the node that holds each parameter's value
    observations: Observations | None
    monitors: dict[str, Expr]
    exact: dict[str, Expr]
    reference: Table | str | None

    def __setattr__(self, name: str, value: object) -> None:
        """Earlier releases let a program assign to a problem, so that gives a warning and no error."""
        if name in Statement.__annotations__ or isinstance(getattr(type(self), name, None), cached_property):
            message = f"assigning to Problem.{name} does not update what follows from it. Make a new Problem instead."
            warnings.warn(message, DeprecationWarning, stacklevel=2)
        super().__setattr__(name, value)

    @cached_property
    def dim(self) -> int:
        """The dimension of space."""
        return self.variables.dim

    @cached_property
    def coordinates(self) -> list[str]:
        """The name of each coordinate."""
        return self.variables.columns[: self.dim]

    @cached_property
    def periodic(self) -> tuple[int, ...]:
        """The axes whose ends are joined."""
        return self.variables.periodic

    @cached_property
    def steady(self) -> bool:
        """Whether the problem has no time."""
        return self.variables.time is None

    @cached_property
    def start(self) -> float:
        """The first time, or 0 for a steady problem."""
        return float(self.variables.times(0))

    @cached_property
    def end(self) -> float:
        """The last time, or 0 for a steady problem."""
        return float(self.variables.times(1))

    @cached_property
    def duration(self) -> float:
        """The length of the time span, or 1 for a steady problem."""
        return self.variables.duration

    @cached_property
    def start_key(self) -> str:
        """The section that gives the values from which a solve starts: `initial` or `terminal`."""
        return self.variables.start_key

    @cached_property
    def inverse(self) -> bool:
        """Whether there are unknowns to learn."""
        return bool(self.leaves)

    @cached_property
    def inputs(self) -> int:
        """The number of a network's inputs."""
        return self.variables.inputs

    @property
    def outputs(self) -> int:
        """The number of a network's outputs: one for each state, in each material."""
        return len(self.states) * (len(self.materials) if self.materials else 1)

    @property
    def conditions(self) -> list[Expr]:
        """Every expression that defines the solution: equations, initial values and boundary conditions."""
        parts = [*self.boundary, *self.interfaces, *self.integrals]
        return [*self.equations, *self.initial.values(), *(c for part in parts for c in part.conditions)]

    @property
    def laws(self) -> list[Law]:
        """The user's equations, as conservation laws."""
        return [law.changed(self.at_current_values) for law in self.reduction.laws]

    @property
    def order(self) -> int:
        """The highest order of a derivative in space in the equations."""
        return max(leaf.derivative.order for equation in self.equations for leaf in equation.fields)

    @property
    def values(self) -> Array:
        """The current value of each unknown constant, and then the coefficients of each unknown function."""
        return np.hstack([[], *(leaf.value for leaf in self.leaves)])

    @property
    def places(self) -> list[int | slice]:
        """Where each unknown is among the `values`."""
        ends = list(accumulate((each.spline.count for each in self.functions.values()), initial=len(self.unknowns)))
        return [*range(ends[0]), *map(slice, ends, ends[1:])]

    @property
    def constants(self) -> dict[str, float]:
        """The current value of each unknown constant, by name."""
        return dict(zip(self.unknowns, self.values.tolist(), strict=False))

    @property
    def quantities(self) -> dict[str, Expr]:
        """What a solution consists of: each field, and then each unknown function."""
        fields = {name: algebra.field(index) for index, name in enumerate(self.fields)}
        return fields | {name: self.at_current_values(function.expr) for name, function in self.functions.items()}

    @property
    def setting(self) -> str:
        """The values of the parameters of a family's member, in words."""
        return ", ".join(f"{name} = {leaf.value:.4g}" for name, leaf in self.fixed.items())

    def is_distributed(self, expr: Expr) -> bool:
        """Whether an expression holds a state that varies in space."""
        return is_distributed(expr, self.lumped)

    def at_current_values(self, expr: Expr) -> Expr:
        """`expr` with each unknown at its current value, and each `fixed` parameter at its value."""
        values: dict[Expr, Expr] = {leaf: self.leaves[leaf.index] for leaf in expr.find_nested(algebra.Unknown)}
        values |= {self.scope.variables.leaves[name]: leaf for name, leaf in self.fixed.items()}
        return algebra.throughout(expr, lambda part: algebra.substitute(part, values))
