"""A time-dependent PDE with its domain and data, checked and put in first-order form."""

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
from . import algebra
from .algebra import Expr
from .boundary import read_boundary
from .conservation import Law, read_laws
from .data import SERIES, read_points, read_values, resolve_paths
from .features import Features
from .files import read_yaml
from .inverse import Observations, deviation_columns
from .reading import Reader, first_order, interior
from .tables import Table
from .variables import Array

Source = str | float | Callable[..., Any]
_REQUIRED = {
    "fields": "[u]",
    "domain": "{box: [[0, 1]]}",
    "time": "[0, 1]",
    "equations": "[u_t = u_xx]",
    "initial": "{u: sin(pi*x)}",
    "boundary": "{all: u = 0}",
}
_OPTIONAL = ("parameters", "define", "monitor", "exact", "reference", "unknowns", "observations")


class Problem:
    """The PDE to be solved. The arguments are the keys under `problem:` in a config.

    A callable may stand for any expression. It is given tensors for whatever its arguments are
    named after, as in `lambda x, t: ...` or, for an equation, `lambda u_t, u_xx: u_t - u_xx`.

    A field of second order in time gets its velocity as a further unknown. `states` names the
    fields and then these velocities: a network has one output for each, and `inputs` inputs.

    Args:
        fields: The name of each unknown function.
        domain: A `box`, `cube`, `ball` or `polygon`, with any `holes`.
        time: The start and the end.
        equations: One equation for each field.
        initial: The initial value of each field, and of each velocity, such as `u_t`.
        boundary: For each part of the boundary its conditions, or `periodic` or `free`.
        parameters: Named constants.
        define: Named expressions.
        monitor: Expressions whose integrals over the domain are followed in time.
        exact: The exact solution. It is used only to measure errors.
        reference: In place of `exact`, the path of a table of values, or `series`.
        unknowns: Constants to be learnt, each with a first guess.
        observations: The path of the table of measurements that they are learnt from.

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
        domain: Mapping[str, Any],
        time: Sequence[float | str],
        equations: Source | Sequence[Source],
        initial: Mapping[str, Source],
        boundary: Mapping[str, Source | Sequence[Source]],
        parameters: Mapping[str, float | str] | None = None,
        define: Mapping[str, Source] | None = None,
        monitor: Mapping[str, Source] | None = None,
        exact: Mapping[str, Source] | None = None,
        reference: str | os.PathLike[str] | Table | None = None,
        unknowns: Mapping[str, Any] | None = None,
        observations: str | os.PathLike[str] | Table | None = None,
    ) -> None:
        given: dict[str, Any] = {"fields": fields, "domain": domain, "time": time}
        given |= {"parameters": parameters, "unknowns": unknowns, "define": define}
        given |= {"equations": equations, "initial": initial, "boundary": boundary, "monitor": monitor, "exact": exact}
        self.spec: dict[str, Any] = {key: plain(value) for key, value in given.items() if value is not None}

        reader = Reader(self.spec)
        self.domain, self.scope = reader.domain, reader.scope
        self.fields, self.unknowns = reader.fields, reader.unknowns
        self.leaves = [algebra.unknown(index, unknown.guess) for index, unknown in enumerate(self.unknowns.values())]
        self.equations, self.velocities = reader.equations(), reader.velocities
        self.states = self.fields + [f"{self.fields[index]}_t" for index in self.velocities]
        self.initial = reader.initial(self.states)
        self.boundary, self.periodic = read_boundary(reader)
        self.variables = variables = replace(reader.variables, periodic=self.periodic)
        self.dim, self.coordinates, self.inputs = variables.dim, variables.columns[: variables.dim], variables.inputs
        (self.start, self.end), self.duration = variables.times([0, 1]).tolist(), variables.duration
        self.monitors: dict[str, Expr] = {}
        for name, source in reader.entries("monitor"):
            with located(f"problem.monitor.{name}"):
                self.monitors[name] = self.expression(source)
        self.exact = reader.functions("exact", self.fields, np.linspace(0, 1, 5))
        self.tables: dict[str, Table] = {}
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
        with located(self.spec.get("observations", "table")):
            return Observations.of(table, *self.variables.points_of(table.columns), self.fields)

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
                raise InputError(f"expected the keys {', '.join(_REQUIRED)}.")
            check_names(spec, (*_REQUIRED, *_OPTIONAL))
            for key, example in _REQUIRED.items():
                if spec.get(key) is None:
                    raise InputError(f"'{key}' is missing. Add it, as in '{key}: {example}'.")
        return cls(**spec)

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
        return [*self.equations, *self.initial.values(), *(c for part in self.boundary for c in part.conditions)]

    @cached_property
    def features(self) -> Features:
        """Where the data jump or are narrow."""
        return Features(self)

    @cached_property
    def _laws(self) -> list[Law]:
        return read_laws(self.spec)

    @property
    def laws(self) -> list[Law]:
        """The user's equations, as conservation laws."""
        return [Law(self._present(d), tuple(map(self._present, f)), self._present(r)) for d, f, r in self._laws]

    @property
    def order(self) -> int:
        """The highest order of a derivative in space in the equations."""
        return int(max(leaf.data[1].order for equation in self.equations for leaf in equation.fields))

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
        other.boundary = [p._replace(conditions=tuple(map(other._present, p.conditions))) for p in self.boundary]
        for name in ("initial", "monitors", "exact"):
            setattr(other, name, {key: other._present(expr) for key, expr in getattr(self, name).items()})
        return other

    def _present(self, expr: Expr) -> Expr:
        """`expr` with each unknown at its present value."""
        return algebra.substitute(expr, {n: self.leaves[n.data[0]] for n in expr.nodes if n.op == "unknown"})

    def expression(self, source: object) -> Expr:
        """Read an expression in the solution, such as `u_t^2 + u_x^2`."""
        return self._present(first_order(interior(self.scope.scalar(source)), self.fields, self.velocities))

    def read_points(self, path: Path, optional: Sequence[str] | Mapping[str, Sequence[str]] = ()) -> Table:
        """Read a table with a column for each variable, all of whose points lie in the problem's range."""
        return read_points(path, self.domain, self.variables, self.fields, optional)
