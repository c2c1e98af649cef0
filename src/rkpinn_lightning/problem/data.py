"""Reading the tables that go with a problem: its reference solution, its measurements, and points to predict at."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..plain import plain
from .domain import Domain, read_domain
from .expressions import Scope
from .naming import Names
from .tables import Table, read_table
from .tabulated import long_form
from .variables import SLACK, Array, Mask, Variables

SERIES = "series"
TABLES = ("reference", "observations")


def read_points(path: Path, domain: Domain, variables: Variables, fields: Sequence[str], optional: Any = ()) -> Table:
    """Read a table with a column for each variable, and `optional` ones. All its points must be in range."""
    leaves = variables.leaves
    spellings = {"t": ["t", "time"]} if variables.time else {}
    spellings |= {name: [s for s in leaves if leaves[s] is leaves[name]] for name in variables.columns}
    table = read_table(path, spellings, optional, fields)
    if len(rows := np.flatnonzero(outside(domain, variables, *variables.points_of(table.columns)))):
        where = ", ".join(f"{name} = {table.columns[name][rows[0]]:g}" for name in spellings)
        span = " or the time span [{:g}, {:g}]".format(*variables.time) if variables.time else ""
        span = f"the domain{span}" if variables.dim else span.removeprefix(" or ")
        for name, (low, high) in variables.parameters.items():
            if variables.parameter_misses(name, table.columns[name][rows[0]]):
                span = f"the range of {name}, [{low:g}, {high:g}]"
        raise InputError(
            f"{path}: row {table.rows[rows[0]]:.0f} ({where}) is outside {span}."
            f" Remove it; {len(rows)} such row(s) in all."
        )
    return table


def outside(domain: Domain, variables: Variables, x: Array, t: Array) -> Mask:
    """Which points miss the domain or a variable's range by more than rounding."""
    return variables.misses(x, t) | ~domain.contains(x[:, : variables.dim], SLACK * domain.shortest)


def read_values(
    reader: Names, key: str, source: object, more: Mapping[str, Sequence[str]], functions: Sequence[str] = ()
) -> Table:
    """The table under a key, with values of some fields or `functions`, and perhaps `more` columns.

    Its path goes into the spec.
    """
    if isinstance(source, Table):
        if not {*reader.variables.columns, *"t" * bool(reader.variables.time)} <= source.columns.keys():
            raise InputError("the table lacks a column for one of the variables. Give another.")
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError("give the path of a table" + (f", or '{SERIES}'." if key == "reference" else "."))
    reader.spec[key], fields = plain(source), [*reader.fields, *functions]
    optional = {name: [name] for name in fields} | dict(more)
    table = _in_time_alone(reader, Path(source), optional) if reader.scope.lumped and reader.variables.time else None
    table = table or read_points(Path(source), reader.domain, reader.variables, fields, optional)
    if not any(np.isfinite(table.columns.get(name, np.nan)).any() for name in fields):
        raise InputError(f"{reader.spec[key]}: no field has values. Add a column for {' or '.join(fields)}.")
    return table


def _in_time_alone(reader: Names, path: Path, optional: Mapping[str, Sequence[str]]) -> Table | None:
    """A table with no coordinates, if it has only fields that do not vary in space. Any point then serves."""
    variables, coordinates = replace(reader.variables, space=np.empty((0, 2))), {n: [n] for n in reader.variables.axes}
    table = read_points(path, read_domain(None, Scope()), variables, reader.fields, {**optional, **coordinates})
    varying = [name for index, name in enumerate(reader.fields) if index not in reader.scope.lumped]
    if table.columns.keys() & {*varying, *coordinates}:
        return None
    point = zip(reader.variables.columns, reader.domain.interior(1, [0]).x[0], strict=False)
    return replace(table, columns=table.columns | {name: np.full(len(table.rows), x) for name, x in point})


def resolve_paths(spec: Any, folder: Path) -> Any:
    """A `problem:` section whose tables, given relative to `folder`, can be found from anywhere."""
    if not isinstance(spec, dict):
        return spec
    return with_tables(
        spec, lambda _, path: str((folder / Path(path).expanduser()).resolve()) if isinstance(path, str) else path
    )


def with_tables(spec: Mapping[str, Any], change: Callable[[str, Any], Any]) -> dict[str, Any]:
    """A `problem:` section with each table changed, whatever stands for it. `change` is given its key too."""
    result = dict(spec)
    for key in TABLES:
        if spec.get(key) is not None and not (isinstance(spec[key], str) and (key, spec[key]) == ("reference", SERIES)):
            result[key] = change(key, spec[key])
    if isinstance(section := spec.get("tables"), Mapping):
        result["tables"] = entries = dict(section)
        for key, entry in ((key, long_form(entry)) for key, entry in section.items()):
            if entry.get("file") is not None:
                entries[key] = entry | {"file": change(f"tables.{key}", entry["file"])}
    return result
