"""A time-dependent PDE with its domain and data, checked and put in first-order form."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..errors import InputError, check_names, located
from ..plain import plain
from . import algebra
from .algebra import TIME, Derivative, Expr
from .domain import Domain, read_domain
from .evaluation import evaluate_at
from .expressions import COMMA_ADVICE, Scope, axis_names, coordinate_names
from .files import read_yaml
from .inverse import MAX_UNKNOWNS, Observations, Unknown, deviation_columns, read_unknown
from .shapes import Array, Box, Face
from .tables import Table, read_table

Source = str | float | Callable[..., Any]
MAX_FIELDS = 50
SERIES = "series"
_SLACK = 1e-5
_REQUIRED = {
    "fields": "[u]",
    "domain": "{box: [[0, 1]]}",
    "time": "[0, 1]",
    "equations": "[u_t = u_xx]",
    "initial": "{u: sin(pi*x)}",
    "boundary": "{all: u = 0}",
}
_OPTIONAL = ("parameters", "define", "monitor", "exact", "reference", "unknowns", "observations")
TABLES = ("reference", "observations")


@dataclass(frozen=True)
class Part:
    """A named part of the boundary, and the expressions that must vanish on it."""

    name: str
    faces: tuple[Face, ...]
    conditions: tuple[Expr, ...]


class Problem:
    """The PDE to be solved. The arguments are the keys under `problem:` in a config.

    A callable may stand for any expression. It is given tensors for whatever its arguments are
    named after, as in `lambda x, t: ...` or, for an equation, `lambda u_t, u_xx: u_t - u_xx`.

    A field of second order in time gets its velocity as a further unknown. `states` names the
    fields and then these velocities: a network has one output for each, and `inputs` inputs.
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

        self.scope = Scope()
        for name, source in self._entries("parameters"):
            with _key(f"parameters.{name}"):
                self.scope = self.scope.define(name, algebra.constant(self.scope.number(source)))
        with _key("domain"):
            self.domain: Domain = read_domain(self.spec.get("domain"), self.scope)
        self.dim = self.domain.dim
        self.coordinates = coordinate_names(self.dim)
        with _key("time"):
            self.start, self.end = self._read_time()
        self.duration = self.end - self.start
        self._read_names()
        self._read_equations()
        self._read_initial()
        self._read_boundary()
        self.inputs = self.dim + len(self.periodic) + 1
        self.monitors: dict[str, Expr] = {}
        for name, source in self._entries("monitor"):
            with _key(f"monitor.{name}"):
                self.monitors[name] = self.expression(source)
        self.exact: dict[str, Expr] = {}
        for name, source in self._entries("exact"):
            with _key(f"exact.{name}"):
                check_names([name], self.fields, "field")
                self.exact[name] = self._data(source, self.start + self.duration * np.linspace(0, 1, 5))
        self.tables: dict[str, Table] = {}
        with _key("reference"):
            self.reference = self._read_reference(reference)
        with _key("observations"):
            self.observations = self._read_observations(observations)
        self._check_unknowns()

    @classmethod
    def from_dict(cls, spec: object) -> Problem:
        """The problem that a config's `problem:` section describes."""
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
        """The problem in a config file."""
        with located(path):
            return cls.from_dict(anchor_paths(read_yaml(Path(path)).get("problem"), Path(path).parent))

    @property
    def conditions(self) -> list[Expr]:
        """Every expression that defines the solution: equations, initial values and boundary conditions."""
        return [*self.equations, *self.initial.values(), *(c for part in self.boundary for c in part.conditions)]

    @property
    def values(self) -> Array:
        """The present value of each unknown."""
        return np.array([leaf.data[1] for leaf in self.leaves])

    def given(self, values: Array) -> Problem:
        """This problem with other values for its unknowns."""
        if not self.unknowns:
            return self
        other = copy.copy(self)
        other.leaves = [algebra.unknown(index, value) for index, value in enumerate(values)]
        other.equations = list(map(other._present, self.equations))
        other.boundary = [
            replace(part, conditions=tuple(map(other._present, part.conditions))) for part in self.boundary
        ]
        for name in ("initial", "monitors", "exact"):
            setattr(other, name, {key: other._present(expr) for key, expr in getattr(self, name).items()})
        return other

    def _present(self, expr: Expr) -> Expr:
        """`expr` with each unknown at its present value."""
        return algebra.substitute(expr, {n: self.leaves[n.data[0]] for n in expr.nodes if n.op == "unknown"})

    def expression(self, source: object) -> Expr:
        """Read an expression in the solution, such as `u_t^2 + u_x^2`."""
        return self._present(self._first_order(_interior(self.scope.scalar(source))))

    def read_points(self, path: Path, optional: Sequence[str] | Mapping[str, Sequence[str]] = ()) -> Table:
        """Read a table with `t` and the coordinates, all of whose points lie in the problem's range."""
        axes = axis_names(self.dim)
        spellings = {name: [s for s in axes if axes[s] == axes[name]] for name in self.coordinates}
        table = read_table(path, {"t": ["t", "time"], **spellings}, optional, self.fields)
        outside = np.flatnonzero(self.outside(*self.points_of(table)))
        if len(outside):
            where = ", ".join(f"{name} = {table.columns[name][outside[0]]:g}" for name in ("t", *self.coordinates))
            raise InputError(
                f"{path}: row {table.rows[outside[0]]:.0f} ({where}) is outside the domain or the time span"
                f" [{self.start:g}, {self.end:g}]. Remove it; {len(outside)} such row(s) in all."
            )
        return table

    def points_of(self, table: Table) -> tuple[Array, Array]:
        """A table's points (rows, dim) and times (rows,)."""
        return np.stack([table.columns[name] for name in self.coordinates], axis=1), table.columns["t"]

    def outside(self, x: Array, t: Array) -> np.ndarray:
        """Which points miss the domain or the time span by more than rounding to six digits."""
        return np.asarray(self.outside_time(t) | ~self.domain.contains(x, _SLACK * float(self.domain.sides.min())))

    def outside_time(self, t: Array) -> np.ndarray:
        """Which times miss the time span in that way."""
        return np.asarray(~(np.abs(t - (self.start + self.end) / 2) <= self.duration * (0.5 + _SLACK)))

    def _entries(self, key: str) -> list[tuple[str, Any]]:
        section = self.spec.get(key) or {}
        if not isinstance(section, dict):
            raise InputError(f"problem.{key}: expected names and values, as in 'name: value'.")
        for name, value in section.items():
            if value is None and not name.isidentifier():
                raise InputError(f"problem.{key}: an expression was cut before '{name}'. {COMMA_ADVICE}")
        return list(section.items())

    def _read_time(self) -> tuple[float, float]:
        span = self.spec.get("time")
        if not isinstance(span, list) or len(span) != 2:
            raise InputError("give the start and the end, as in [0, 1].")
        start, end = map(self.scope.number, span)
        if end <= start:
            raise InputError(f"the end, {end:g}, must come after the start, {start:g}. Give [start, end].")
        return start, end

    def _read_names(self) -> None:
        parameters, self.scope = self.scope.names, Scope(self.dim)
        self.fields: list[str] = _listed(self.spec.get("fields"))
        with _key("fields"):
            if not 1 <= len(self.fields) <= MAX_FIELDS:
                raise InputError(f"name 1 to {MAX_FIELDS} fields, as in [u].")
            for index, name in enumerate(self.fields):
                if "_" in str(name):
                    raise InputError(f"'{name}' holds an underscore, which marks a derivative. Rename it.")
                self.scope = self.scope.define(name, algebra.field(index))
        for name, value in parameters.items():
            with _key(f"parameters.{name}"):
                self.scope = self.scope.define(name, value)
        self.unknowns: dict[str, Unknown] = {}
        self.leaves: list[Expr] = []
        for index, (name, entry) in enumerate(self._entries("unknowns")):
            with _key(f"unknowns.{name}"):
                if index >= MAX_UNKNOWNS:
                    raise InputError(f"at most {MAX_UNKNOWNS} constants can be learnt. Fix some as parameters.")
                self.unknowns[name] = read_unknown(entry, Scope(names=parameters))
                self.leaves.append(algebra.unknown(index, self.unknowns[name].guess))
                self.scope = self.scope.define(name, self.leaves[-1])
        for name, source in self._entries("define"):
            with _key(f"define.{name}"):
                self.scope = self.scope.define(name, self.scope.value(source))

    def _read_equations(self) -> None:
        equations = []
        for number, source in enumerate(_listed(self.spec.get("equations")), start=1):
            with _key(f"equations[{number}]"):
                equations.append(self._condition(_interior(self.scope.equation(source))))
        leaves = [leaf.data for equation in equations for leaf in equation.fields]
        self._orders = [max((d.time for i, d in leaves if i == f), default=-1) for f in range(len(self.fields))]
        with _key("equations"):
            if -1 in self._orders:
                raise InputError(f"no equation holds '{self.fields[self._orders.index(-1)]}'. Add one for it.")
            if len(equations) < len(self.fields):
                raise InputError(f"{len(self.fields)} fields need as many equations, not {len(equations)}. Add more.")
            if not any(self._orders):
                raise InputError(f"no equation has a time derivative. Add one, such as {self.fields[0]}_t.")
        second = [index for index, order in enumerate(self._orders) if order == 2]
        self.velocities = {index: len(self.fields) + k for k, index in enumerate(second)}
        self.states = self.fields + [f"{self.fields[index]}_t" for index in second]
        self.equations = [self._first_order(equation) for equation in equations] + [
            algebra.field(u, Derivative(time=1)) - algebra.field(v) for u, v in self.velocities.items()
        ]

    def _first_order(self, expr: Expr) -> Expr:
        """`expr` with each velocity in place of a time derivative."""
        replacements = {}
        for leaf in expr.fields:
            index, derivative = leaf.data
            if derivative.time and index in self.velocities:
                lower = derivative._replace(time=derivative.time - 1)
                replacements[leaf] = algebra.field(self.velocities[index], lower)
            elif derivative.time > 1:
                raise InputError(f"no equation is of second order in '{self.fields[index]}'. Use one t at most.")
        return algebra.substitute(expr, replacements)

    def _read_initial(self) -> None:
        self.initial: dict[int, Expr] = {}
        for name, source in self._entries("initial"):
            with _key(f"initial.{name}"):
                check_names([name], self.states, "field")
                value = self._data(source, np.array([self.start]))
                self.initial[self.states.index(name)] = algebra.substitute(value, {TIME: algebra.constant(self.start)})
        for index, name in enumerate(self.states):
            if index not in self.initial and (index >= len(self.fields) or self._orders[index]):
                raise InputError(f"problem.initial: '{name}' has no initial value. Add one, as in '{name}: 0'.")

    def _read_boundary(self) -> None:
        entries = dict(self._entries("boundary"))
        axes = axis_names(self.dim)
        with _key("boundary"):
            check_names(entries, ["all", *(name for face in self.domain.faces for name in face.names), *axes], "part")
        owners: dict[Face, str] = {}
        periodic: set[int] = set()
        self.boundary: list[Part] = []
        for name in sorted(entries, key=lambda name: name == "all"):
            with _key(f"boundary.{name}"):
                names = {f"{name}_min", f"{name}_max"} if name in axes else {name}
                faces = [f for f in self.domain.faces if (f not in owners if name == "all" else names & set(f.names))]
                for face in faces:
                    if owners.setdefault(face, name) != name:
                        raise InputError(f"'{owners[face]}' covers this part already. Keep one of the two.")
                word = str(entries[name]).strip().lower()
                if word == "periodic":
                    periodic |= self._periodic_axes(faces)
                elif word != "free":
                    conditions = [self.scope.equation(source) for source in _listed(entries[name]) or [None]]
                    if faces:
                        conditions = [self._first_order(self._condition(c, faces)) for c in conditions]
                        self.boundary.append(Part(name, tuple(faces), tuple(conditions)))
        self.periodic = tuple(sorted(periodic))
        for face in self.domain.faces:
            if face not in owners:
                name = face.names[0] if face.names else "all"
                raise InputError(
                    f"problem.boundary: '{name}' has no condition. Add '{name}: {self.fields[0]} = 0', or"
                    f" '{name}: free' for none."
                )

    def _periodic_axes(self, faces: Sequence[Face]) -> set[int]:
        sides = self.domain.shape.faces
        if isinstance(self.domain.shape, Box) and all(face in sides for face in faces):
            axes = {sides.index(face) // 2 for face in faces}
            if faces and len(faces) == 2 * len(axes):
                return axes
        raise InputError("only two opposite faces of a box can be joined. Name the axis, as in 'x: periodic'.")

    def _read_reference(self, reference: object) -> Table | str | None:
        if reference is not None and self.exact:
            raise InputError("give either 'exact' or 'reference', not both.")
        if isinstance(reference, str) and reference == SERIES:
            self.spec["reference"] = SERIES
            return SERIES
        return None if reference is None else self._read_table("reference", reference, {})

    def _read_observations(self, source: object) -> Observations | None:
        if source is None:
            if self.unknowns:
                raise InputError("the unknowns need measurements. Add 'observations: FILE.csv'.")
            return None
        if not self.unknowns:
            raise InputError("there is nothing to learn. Add 'unknowns', or give the table as 'reference' to compare.")
        table = self._read_table("observations", source, deviation_columns(self.fields))
        with located(self.spec.get("observations", "table")):
            return Observations.of(table, *self.points_of(table), self.fields)

    def _read_table(self, key: str, source: object, more: Mapping[str, Sequence[str]]) -> Table:
        """A table with values of some fields."""
        if not isinstance(source, Table):
            if not isinstance(source, str | os.PathLike):
                raise InputError("give the path of a table" + (f", or '{SERIES}'." if key == "reference" else "."))
            self.spec[key] = plain(source)
            source = self.read_points(Path(source), {name: [name] for name in self.fields} | dict(more))
            if not any(np.isfinite(source.columns.get(name, np.nan)).any() for name in self.fields):
                raise InputError(f"{self.spec[key]}: no field has values. Add a column for {' or '.join(self.fields)}.")
        self.tables[key] = source
        return source

    def _check_unknowns(self) -> None:
        for name, leaf in zip(self.unknowns, self.leaves, strict=True):
            if not any(leaf in expr.nodes for expr in self.conditions):
                raise InputError(f"problem.unknowns.{name}: no equation or condition holds it. Use it or remove it.")

    def _data(self, source: object, times: Array) -> Expr:
        expr = _interior(self.scope.scalar(source))
        if expr.fields:
            raise InputError("this cannot depend on a field. Use coordinates, t and parameters.")
        self._check_finite(expr, self.domain.interior(1024, [0]).x, times)
        return expr

    def _condition(self, expr: Expr, faces: Sequence[Face] = ()) -> Expr:
        """Check an equation, in the interior or on some faces."""
        if not expr.fields:
            raise InputError(f"the equation holds no field. Write it in terms of {', '.join(self.fields)}.")
        points = self.domain.boundary(faces, 256, [0]) if faces else self.domain.interior(1024, [0])
        times = self.start + self.duration * np.linspace(0.01, 1, 7)
        for data in algebra.data_in(expr):
            self._check_finite(data, points.x, times, points.normals)
        return expr

    def _check_finite(self, expr: Expr, x: Array, times: Array, normals: Array | None = None) -> None:
        outward = None if normals is None else torch.tensor(normals)
        bad = ~evaluate_at(expr, torch.tensor(x), torch.tensor(times)[None], normals=outward).isfinite()
        if bad.any():
            point, time = bad.nonzero()[0].tolist()
            where = ", ".join(
                f"{name} = {value:.4g}" for name, value in zip(self.coordinates[:4], x[point][:4], strict=True)
            )
            raise InputError(
                f"this is NaN or infinite at {where}, t = {times[time]:.4g}. Check roots, logarithms and"
                " divisors, or guard them with where(...)."
            )


def anchor_paths(spec: Any, folder: Path) -> Any:
    """A `problem:` section whose tables, given relative to `folder`, can be found from anywhere."""
    if not isinstance(spec, dict):
        return spec
    paths = {key: spec[key] for key in TABLES if isinstance(spec.get(key), str) and spec[key] != SERIES}
    return spec | {key: str((folder / Path(path).expanduser()).resolve()) for key, path in paths.items()}


@contextmanager
def _key(name: str) -> Iterator[None]:
    with located(f"problem.{name}"):
        yield


def _interior(expr: Expr) -> Expr:
    if expr.uses("normal"):
        raise InputError("the normal exists only on the boundary. Use a derivative along a coordinate.")
    return expr


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
