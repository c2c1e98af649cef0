"""A differential equation with its domain and data, checked and put in first-order form."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, check_names, located
from ..plain import plain
from . import algebra, complex_parts
from .algebra import Expr
from .boundary import read_boundary
from .conservation import Law
from .data import SERIES, read_points, read_values, resolve_paths, with_tables
from .features import Features
from .files import read_yaml
from .integrals import fold_integrals
from .inverse import Observations, deviation_columns
from .keys import KEYS, check_keys
from .reading import Reader, first_order, interior
from .singularities import Singularity, find_singularities
from .states import States
from .tables import Table
from .variables import Array

Source = str | float | Callable[..., Any]


class Problem:
    """The equations to be solved. The arguments are the keys under `problem:` in a config.

    A callable may stand for any expression. It is given tensors for whatever its arguments are
    named after, as in `lambda x, t: ...` or, for an equation, `lambda u_t, u_xx: u_t - u_xx`.

    A field of second order in time gets its velocity as a further unknown, and each integral in the equations is one
    too. `states` names the fields and then these. A network has `inputs` inputs, and `outputs` outputs: one for each
    state, in each material.

    Args:
        fields: The name of each unknown function, or `w(t)` for one of time alone.
        domain: A `box`, `cube`, `ball` or `polygon`, with any `holes`. Ordinary differential equations have none.
        time: The start and the end. A steady problem has none.
        equations: One equation for each field, and any scalar conditions.
        initial: The initial value of each field, and of each velocity, such as `u_t`.
        boundary: For each part of the boundary its conditions, or `periodic` or `free`.
        parameters: Named constants.
        define: Named expressions.
        monitor: Expressions whose integrals over the domain are followed in time.
        exact: The exact solution. It is used only to measure errors.
        reference: In place of `exact`, the path of a table of values, or `series`.
        unknowns: Constants to be learnt, each with a first guess.
        observations: The path of the table of measurements that they are learnt from.
        terminal: In place of `initial`, the values at the end.
        guess: Where the iteration for a steady problem starts.
        complex: The fields that are complex. `fields` then has both parts, as `psi.re` and `psi.im`.
        regions: Named shapes, each 1 inside and 0 outside.
        tables: Tabulated functions, as in `{"air(t)": "air.csv"}`.

    Raises:
        InputError: If anything is wrong, naming the key and the fix.

    Example:
        >>> rod = Problem(
        ...     fields=["u"],
        ...     domain={"box": [[0, 1]]},
        ...     time=[0, 1],
        ...     equations=["u_t = 0.1*u_xx"],
        ...     initial={"u": "sin(pi*x)"},
        ...     boundary={"all": "u = 0"},
        ... )
        >>> rod.states, rod.inputs
        (['u'], 2)
    """

    def __init__(
        self,
        *,
        fields: Sequence[str],
        domain: Mapping[str, Any] | None = None,
        time: Sequence[float | str] | None = None,
        equations: Source | Sequence[Source],
        initial: Mapping[str, Source] | None = None,
        boundary: Mapping[str, Source | Sequence[Source]] | None = None,
        parameters: Mapping[str, float | str] | None = None,
        define: Mapping[str, Source] | None = None,
        monitor: Mapping[str, Source] | None = None,
        exact: Mapping[str, Source] | None = None,
        reference: str | os.PathLike[str] | Table | None = None,
        unknowns: Mapping[str, Any] | None = None,
        observations: str | os.PathLike[str] | Table | None = None,
        terminal: Mapping[str, Source] | None = None,
        guess: Mapping[str, Source] | None = None,
        complex: Sequence[str] | None = None,
        regions: Mapping[str, Any] | None = None,
        tables: Mapping[str, Any] | None = None,
    ) -> None:
        given: dict[str, Any] = {
            "fields": fields,
            "complex": complex,
            "domain": domain,
            "regions": regions,
            "time": time,
        }
        given |= {"parameters": parameters, "unknowns": unknowns, "tables": tables, "define": define}
        given |= {"equations": equations, "initial": initial, "terminal": terminal, "guess": guess}
        given |= {"boundary": boundary, "monitor": monitor, "exact": exact}
        self.spec: dict[str, Any] = {key: plain(value) for key, value in given.items() if value is not None}
        with located("problem"):
            check_keys(self.spec)

        reader = Reader(self.spec)
        self.domain, self.scope = reader.domain, reader.scope
        self.fields, self.unknowns, self.start_key = reader.fields, reader.unknowns, reader.start_key
        self.leaves = [algebra.unknown(index, unknown.guess) for index, unknown in enumerate(self.unknowns.values())]
        written, (parts, self.periodic) = reader.equations(), read_boundary(reader)
        self.domain.periodic = self.periodic
        self.variables = variables = replace(reader.variables, periodic=self.periodic)
        self.dim, self.coordinates, self.inputs = variables.dim, variables.columns[: variables.dim], variables.inputs
        (self.start, self.end), self.duration = variables.times([0, 1]).tolist(), variables.duration
        self.steady = variables.time is None
        self._states = states = States(reader, written, parts)
        self.states, self.velocities, self.lumped = states.names, reader.velocities, states.lumped
        self.equations, self.boundary, self.integrals = states.equations, states.boundary, states.integrals
        self.materials, self.interfaces = states.materials, states.interfaces
        self.floating, self.conserving = states.floating, states.conserving
        self.initial, self.guess = reader.initial(), reader.functions("guess", reader.parts, [0])
        self.monitors: dict[str, Expr] = {}
        for name, source in reader.entries("monitor"):
            with located(f"problem.monitor.{name}"):
                found = self.expressions(source)
                for part in found:
                    reader.check_tables(part)
                self.monitors |= zip([f"{name}.re", f"{name}.im"] if found[1:] else [name], found, strict=True)
        known = reader.functions("exact", reader.parts, [0, 0.25, 0.5, 0.75, 1])
        self.exact = {self.fields[index]: value for index, value in known.items()}
        self.tables: dict[str, Table] = {f"tables.{key}": table for key, table in reader.tables.items()}
        self.spec |= with_tables(self.spec, lambda key, given: given.path if isinstance(given, Table) else given)
        with located("problem.reference"):
            self.reference = self._read_reference(reader, reference)
        with located("problem.observations"):
            self.observations = self._read_observations(reader, observations)
        for name, leaf in zip(self.unknowns, self.leaves, strict=True):
            if not any(leaf in expr.nodes for expr in self.conditions):
                raise InputError(f"problem.unknowns.{name}: no equation or condition holds it. Use it or remove it.")

    def _read_reference(self, reader: Reader, source: object) -> Table | str | None:
        if source is None:
            return None
        if self.exact:
            raise InputError("give either 'exact' or 'reference', not both.")
        if isinstance(source, str) and source == SERIES:
            self.spec["reference"] = SERIES
            return SERIES
        return self.tables.setdefault("reference", read_values(reader, "reference", source, {}))

    def _read_observations(self, reader: Reader, source: object) -> Observations | None:
        if source is None:
            if self.unknowns:
                raise InputError("the unknowns need measurements. Add 'observations: FILE.csv'.")
            return None
        if not self.unknowns:
            raise InputError("there is nothing to learn. Add 'unknowns', or give the table as 'reference' to compare.")
        table = read_values(reader, "observations", source, deviation_columns(self.fields))
        self.tables["observations"] = table
        x, t = self.variables.points_of(table.columns)
        with located(self.spec.get("observations", "table")):
            return Observations.of(table, x, self.variables.mirrored(t), self.fields)

    @classmethod
    def from_dict(cls, spec: object) -> Problem:
        """The problem that a config's `problem:` section describes.

        Args:
            spec: The constructor's arguments, as a mapping.

        Returns:
            The problem. A missing or misspelt key is an `InputError`.
        """
        with located("problem"):
            if not isinstance(spec, Mapping):
                raise InputError(f"expected keys such as {', '.join(KEYS[:6])}.")
            if "vary" in spec:
                raise InputError(
                    "'vary', for a family of problems, is not supported. Give each value under 'parameters'."
                )
            check_names(spec, KEYS)
        return cls(**{"fields": None, "equations": None, **spec})

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Problem:
        """The problem in a config file. Its other sections are not read.

        Args:
            path: The YAML file. The paths of its tables are relative to its folder.

        Returns:
            The problem.
        """
        with located(path):
            return cls.from_dict(resolve_paths(read_yaml(Path(path)).get("problem"), Path(path).parent))

    @property
    def conditions(self) -> list[Expr]:
        """Every expression that defines the solution: equations, initial values and boundary conditions."""
        parts = [*self.boundary, *self.interfaces, *self.integrals]
        return [*self.equations, *self.initial.values(), *(c for part in parts for c in part.conditions)]

    @property
    def outputs(self) -> int:
        """The number of a network's outputs."""
        return len(self.states) * (len(self.materials) if self.materials else 1)

    @cached_property
    def singularities(self) -> list[Singularity]:
        """The corners and edges at which the solution may lack second derivatives."""
        return find_singularities(self)

    @cached_property
    def features(self) -> Features:
        """Where the data jump or are narrow."""
        return Features(self)

    @cached_property
    def _laws(self) -> list[Law]:
        return self._states.laws()

    @property
    def laws(self) -> list[Law]:
        """The user's equations, as conservation laws."""
        return [law.changed(self._present) for law in self._laws]

    @property
    def order(self) -> int:
        """The highest order of a derivative in space in the equations."""
        return int(max(leaf.data[1].order for equation in self.equations for leaf in equation.fields))

    def is_distributed(self, expr: Expr) -> bool:
        """Whether an expression holds a state that varies in space."""
        return self._states.is_distributed(expr)

    @property
    def values(self) -> Array:
        """The present value of each unknown."""
        return np.array([leaf.data[1] for leaf in self.leaves])

    def given(self, values: Array) -> Problem:
        """This problem with other values for its unknowns."""
        if not self.unknowns:
            return self
        other = copy.copy(self)
        if any(
            part.uses("unknown") and part.uses("coordinate", "time")
            for c in self.conditions
            for part in algebra.data_in(c, True)
        ):
            vars(other).pop("features", None)
        other.leaves = [algebra.unknown(index, value) for index, value in enumerate(values)]
        other.equations = list(map(other._present, self.equations))
        for name in ("boundary", "interfaces", "integrals"):
            setattr(other, name, [part.changed(other._present) for part in getattr(self, name)])
        for name in ("initial", "guess", "monitors", "exact"):
            setattr(other, name, {key: other._present(expr) for key, expr in getattr(self, name).items()})
        return other

    def _present(self, expr: Expr) -> Expr:
        """`expr` with each unknown at its present value."""
        values = {leaf: self.leaves[leaf.data[0]] for leaf in algebra.leaves_within(expr, "unknown")}
        return algebra.throughout(expr, lambda part: algebra.substitute(part, values))

    def expression(self, source: object) -> Expr:
        """Read a real expression in the solution, such as `u_t^2 + u_x^2`."""
        return self._ready(complex_parts.real(self.scope.scalar(source)))

    def expressions(self, source: object) -> list[Expr]:
        """The same, or its two parts if it is complex."""
        return list(map(self._ready, self.scope.parts(source)))

    def _ready(self, expr: Expr) -> Expr:
        return self._present(first_order(fold_integrals(interior(expr), self.domain), self.fields, self.velocities))

    def read_points(self, path: Path, optional: Sequence[str] | Mapping[str, Sequence[str]] = ()) -> Table:
        """Read a table with a column for each variable, all of whose points lie in the problem's range."""
        return read_points(path, self.domain, self.variables, self.fields, optional)
