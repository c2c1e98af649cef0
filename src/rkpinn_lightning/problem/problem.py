"""A differential equation with its domain and data, checked and put in first-order form."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, RunWarning, check_names, located
from ..language import algebra, complex_parts
from ..language.algebra import Expr
from ..language.variables import Array
from ..plain import keys_that_require_grad, plain
from ..tables import Source as TableSource, Table, long_form
from ..tables.paths import SERIES, resolve_paths, with_tables
from ..text_files import read_yaml
from .conservation import Law
from .integrals import fold_integrals
from .roughness.features import Features
from .roughness.singularities import Singularity, find_singularities
from .sections.boundary import read_boundary
from .sections.data import compare_origins, read_points, read_values
from .sections.families import corners
from .sections.inverse import Observations, deviation_columns
from .sections.keys import KEYS, check_keys
from .sections.naming import Names
from .sections.reading import Reader, first_order, interior
from .states import States

Source = str | float | Callable[..., Any]
Data = str | os.PathLike[str] | Mapping[str, Any] | Table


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
        reference: In place of `exact`, a table of values, or `series`.
        unknowns: Constants to be learnt, and functions such as `a(x)`, each with a first guess.
        observations: The table of measurements that they are learnt from: its path, or a mapping with its `file`.
        terminal: In place of `initial`, the values at the end.
        guess: Where the iteration for a steady problem starts.
        complex: The fields that are complex. `fields` then has both parts, as `psi.re` and `psi.im`.
        regions: Named shapes, each 1 inside and 0 outside.
        tables: Tabulated functions, as in `{"air(t)": "air.csv"}`.
        vary: Parameters that become inputs of the solution, each with its range, as in `{"nu": [0.01, 0.1]}`.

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
        reference: Data | None = None,
        unknowns: Mapping[str, Any] | None = None,
        observations: Data | None = None,
        terminal: Mapping[str, Source] | None = None,
        guess: Mapping[str, Source] | None = None,
        complex: Sequence[str] | None = None,
        regions: Mapping[str, Any] | None = None,
        tables: Mapping[str, Any] | None = None,
        vary: Mapping[str, Any] | None = None,
    ) -> None:
        given: dict[str, Any] = {
            "fields": fields,
            "complex": complex,
            "domain": domain,
            "regions": regions,
            "time": time,
        }
        given |= {"parameters": parameters, "vary": vary, "unknowns": unknowns, "tables": tables, "define": define}
        given |= {"equations": equations, "initial": initial, "terminal": terminal, "guess": guess}
        given |= {"boundary": boundary, "monitor": monitor, "exact": exact}
        self.spec: dict[str, Any] = {key: plain(value) for key, value in given.items() if value is not None}
        with located("problem"):
            check_keys(self.spec)
        for key in keys_that_require_grad(given, "problem"):
            message = (
                f"{key}: only its value is used, and no gradient reaches it. To learn it, list it under 'unknowns'."
            )
            warnings.warn(message, RunWarning, stacklevel=2)

        self.tables: dict[str, Table] = {}

        reader = Reader(self.spec, partial(self._measured, observations))
        self.domain, self.scope = reader.domain, reader.scope
        self.fields, self.unknowns, self.start_key = reader.fields, reader.unknowns, reader.start_key
        self.leaves = [algebra.unknown(index, unknown.guess) for index, unknown in enumerate(self.unknowns.values())]
        self.functions = reader.unknown_functions
        self.leaves += [function.leaf for function in self.functions.values()]
        self.inverse, self.fixed = bool(self.leaves), dict[str, algebra.Parameter]()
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
        self.exact = reader.exact()
        self.tables |= {f"tables.{key}": table for key, table in reader.tables.items()}
        self.spec |= with_tables(self.spec, lambda key, given: given.path if isinstance(given, Table) else given)
        with located("problem.reference"):
            self.reference = self._read_reference(reader, reference)
        with located("problem.observations"):
            if observations is not None and not self.inverse:
                raise InputError(
                    "there is nothing to learn. Add 'unknowns', or give the table as 'reference' to compare."
                )
            self.observations = self._read_observations(reader, observations) if self.inverse else None
        compare_origins(self.tables)
        keys = [f"unknowns.{name}" for name in (*self.unknowns, *(f.signature for f in self.functions.values()))]
        leaves = dict(zip(keys, self.leaves, strict=True)) | {
            f"vary.{n}": variables.leaves[n] for n in variables.parameters
        }
        for key, leaf in leaves.items():
            if not any(leaf in expr.nodes for expr in self.conditions):
                raise InputError(f"problem.{key}: no equation or condition holds it. Use it or remove it.")

    def _measured(self, source: object, names: Names, field: int) -> Array:
        """The measured values of a field, from which an unknown function of it takes its range."""
        with located("problem.observations"):
            values = self._read_observations(names, source).values[:, field]
        return np.asarray(values[np.isfinite(values)])

    def _read_reference(self, reader: Reader, source: object) -> Table | str | None:
        if source is None:
            return None
        if self.exact:
            raise InputError("give either 'exact' or 'reference', not both.")
        if isinstance(source, str) and source == SERIES:
            if self.variables.parameters:
                raise InputError("a series is for one problem, and not for a family. Give 'exact' or a table.")
            self.spec["reference"] = SERIES
            return SERIES
        return self.tables.setdefault("reference", read_values(reader, "reference", source, {}, list(self.functions)))

    def _read_observations(self, names: Names, source: object) -> Observations:
        if source is None:
            raise InputError("the unknowns need measurements. Add 'observations: FILE.csv'.")
        source = self.tables.get("observations", source)
        table = self.tables["observations"] = read_values(
            names, "observations", source, deviation_columns(names.fields)
        )
        x, t = names.variables.points_of(table.columns)
        with located(long_form(self.spec.get("observations", "table"))["file"]):
            return Observations.of(table, x, names.variables.mirrored(t), names.fields)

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
        return [law.changed(self.present) for law in self._laws]

    @property
    def order(self) -> int:
        """The highest order of a derivative in space in the equations."""
        return int(max(leaf.derivative.order for equation in self.equations for leaf in equation.fields))

    def is_distributed(self, expr: Expr) -> bool:
        """Whether an expression holds a state that varies in space."""
        return self._states.is_distributed(expr)

    @property
    def values(self) -> Array:
        """The present value of each unknown constant, and then the coefficients of each unknown function."""
        return np.hstack([[], *(leaf.value for leaf in self.leaves)])

    @property
    def places(self) -> list[int | slice]:
        """Where each unknown is among the `values`."""
        ends = list(accumulate((each.spline.count for each in self.functions.values()), initial=len(self.unknowns)))
        return [*range(ends[0]), *map(slice, ends, ends[1:])]

    @property
    def constants(self) -> dict[str, float]:
        """The present value of each unknown constant, by name."""
        return dict(zip(self.unknowns, self.values.tolist(), strict=False))

    @property
    def quantities(self) -> dict[str, Expr]:
        """What a solution consists of: each field, and then each unknown function."""
        fields = {name: algebra.field(index) for index, name in enumerate(self.fields)}
        return fields | {name: self.present(function.expr) for name, function in self.functions.items()}

    def given(self, values: Array) -> Problem:
        """This problem with other values for its unknowns."""
        if not self.inverse:
            return self
        return self._with(leaves=[algebra.unknown(index, values[place]) for index, place in enumerate(self.places)])

    def member(self, values: Array) -> Problem:
        """The one problem of a family in which the parameters have some values. Those are then `fixed`."""
        variables = replace(self.variables, parameters={}, logarithmic=frozenset())
        fixed = self.variables.parameter_leaves(values)
        return self._with(fixed=fixed, variables=variables, inputs=variables.inputs, reference=None)

    def member_at(self, shares: Array) -> Problem:
        """The member at some shares of the ranges."""
        return self.member(self.variables.parameters_at(shares))

    def corner_members(self) -> list[Problem]:
        """Those at some corners of the ranges. There are none unless this is a family."""
        return list(map(self.member_at, corners(count))) if (count := len(self.variables.parameters)) else []

    @property
    def setting(self) -> str:
        """The values of a member's parameters, in words."""
        return ", ".join(f"{name} = {leaf.value:.4g}" for name, leaf in self.fixed.items())

    def _with(self, **changes: Any) -> Problem:
        other = copy.copy(self)
        vars(other).update(changes)
        data = (part for condition in self.conditions for part in algebra.data_in(condition, guarded=True))
        if any(part.uses(*algebra.ADJUSTABLE) and part.uses("coordinate", "time") for part in data):
            vars(other).pop("features", None)
        other.equations = list(map(other.present, self.equations))
        for name in ("boundary", "interfaces", "integrals"):
            setattr(other, name, [part.changed(other.present) for part in getattr(self, name)])
        for name in ("initial", "guess", "monitors", "exact"):
            setattr(other, name, {key: other.present(expr) for key, expr in getattr(self, name).items()})
        return other

    def present(self, expr: Expr) -> Expr:
        """`expr` with each unknown at its present value, and each parameter at any that it is fixed at."""
        values: dict[Expr, Expr] = {leaf: self.leaves[leaf.index] for leaf in expr.find_nested(algebra.Unknown)}
        values |= {self.scope.variables.leaves[name]: leaf for name, leaf in self.fixed.items()}
        return algebra.throughout(expr, lambda part: algebra.substitute(part, values))

    def expression(self, source: object) -> Expr:
        """Read a real expression in the solution, such as `u_t^2 + u_x^2`."""
        return self._ready(complex_parts.real(self.scope.scalar(source)))

    def expressions(self, source: object) -> list[Expr]:
        """The same, or its two parts if it is complex."""
        return list(map(self._ready, self.scope.parts(source)))

    def _ready(self, expr: Expr) -> Expr:
        return self.present(first_order(fold_integrals(interior(expr), self.domain), self.fields, self.velocities))

    def read_points(
        self, path: Path | Mapping[str, Any], optional: Sequence[str] | Mapping[str, Sequence[str]] = ()
    ) -> Table:
        """Read a table with a column for each variable, all of whose points lie in the problem's range."""
        return read_points(TableSource.of(path, self.scope.number), self.domain, self.variables, self.fields, optional)
