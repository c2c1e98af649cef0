"""Reading the tables that go with a problem: its reference solution, its measurements, and points to predict at."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError, RunWarning
from ...geometry import Domain, read_domain
from ...language import SLACK, Array, Mask, Scope, Variables
from ...plain import plain
from ...tables import MissingColumn, Sensor, Source, Table, Wanted, read_tables
from .naming import Names


def read_points(
    source: Source, domain: Domain, variables: Variables, fields: Sequence[str], optional: Any = ()
) -> Table:
    """Read a table with a column for each variable, and `optional` ones. All its points must be in range."""
    return next(points_in_pieces(source, domain, variables, fields, optional, whole=True))


def points_in_pieces(
    source: Source, domain: Domain, variables: Variables, fields: Sequence[str], optional: Any, whole: bool = False
) -> Iterator[Table]:
    """The table that `read_points` gives, a piece at a time unless it is wanted `whole`."""
    leaves = variables.leaves
    spellings = {"t": ["t", "time"]} if variables.time else {}
    spellings |= {name: [s for s in leaves if leaves[s] is leaves[name]] for name in variables.columns}
    for table in read_tables(Wanted(spellings, optional, fields, source), in_pieces=not whole):
        if not len(rows := np.flatnonzero(outside(domain, variables, *variables.points_of(table.columns)))):
            yield table
            continue
        where = ", ".join(f"{name} = {table.columns[name][rows[0]]:g}" for name in spellings)
        span = " or the time span [{:g}, {:g}]".format(*variables.time) if variables.time else ""
        span = f"the domain{span}" if variables.dim else span.removeprefix(" or ")
        for name, (low, high) in variables.parameters.items():
            if variables.parameter_misses(name, table.columns[name][rows[0]]):
                span = f"the range of {name}, [{low:g}, {high:g}]"
        fix = "Check the places under 'sensors', or remove it" if source.sensors else "Remove it"
        counted = f" Here t is in {table.origin}; see 'time_unit' and 'start'." if table.origin else ""
        raise InputError(
            f"{source.file}: row {table.rows[rows[0]]:.0f} ({where}) is outside {span}."
            f" {fix}; {len(np.unique(table.rows[rows]))} such row(s) up to row {table.rows[-1]:.0f}.{counted}"
        )


def outside(domain: Domain, variables: Variables, x: Array, t: Array) -> Mask:
    """Which points miss the domain or a variable's range by more than rounding."""
    return variables.misses(x, t) | ~domain.contains(x[:, : variables.dim], SLACK * domain.shortest)


def read_values(
    reader: Names, key: str, entry: object, more: Mapping[str, Sequence[str]], functions: Sequence[str] = ()
) -> Table:
    """The table under a key, with values of some fields or `functions`, and perhaps `more` columns.

    The entry that describes the table is put into the reader's spec.
    """
    if isinstance(entry, Table):
        if not set(reader.variables.names) <= entry.columns.keys():
            raise InputError("the table lacks a column for one of the variables. Give another.")
        return entry
    source = Source.of(entry, reader.scope.number)
    reader.spec[key], fields = plain(entry), [*reader.fields, *functions]
    optional, lumped = {name: [name] for name in fields} | dict(more), [reader.fields[k] for k in reader.scope.lumped]
    # Any point serves for a field that does not vary in space.
    anywhere = reader.domain.interior(1, [0]).x[0].tolist() if lumped else []
    point = dict(zip(reader.variables.columns, anywhere, strict=False))
    placed = {title: Sensor(name, point | at) for title, (name, at) in source.sensors.items() if name in lumped}
    source = replace(source, sensors=source.sensors | placed)
    try:
        table = read_points(source, reader.domain, reader.variables, fields, optional)
    except MissingColumn:
        if not (point and reader.variables.time and (alone := _in_time_alone(reader, source, optional, point))):
            raise
        table = alone
    if not any(np.isfinite(table.columns.get(name, np.nan)).any() for name in fields):
        raise InputError(
            f"{source.file}: no field has values. Add a column for {' or '.join(fields)}, or give the titles that the"
            " file has under 'columns' or 'sensors'."
        )
    return table


def _in_time_alone(
    reader: Names, source: Source, optional: Mapping[str, Sequence[str]], point: Mapping[str, float]
) -> Table | None:
    """A table with no coordinates, if it has only fields that do not vary in space. It is put at a `point`."""
    variables, coordinates = replace(reader.variables, space=np.empty((0, 2))), {n: [n] for n in reader.variables.axes}
    table = read_points(source, read_domain(None, Scope()), variables, reader.fields, {**optional, **coordinates})
    varying = [name for index, name in enumerate(reader.fields) if index not in reader.scope.lumped]
    if table.columns.keys() & {*varying, *coordinates}:
        return None
    return replace(table, columns=table.columns | {name: np.full(len(table.rows), x) for name, x in point.items()})


def compare_origins(tables: Mapping[str, Table]) -> None:
    """Warn if two tables with dates or clock times count t from different ones."""
    origins = {table.origin: key for key, table in tables.items() if table.origin}
    if len(origins) > 1:
        found = " and ".join(f"in {origin} for {key}" for origin, key in origins.items())
        warnings.warn(f"t is {found}. If they share a clock, give them the same 'start'.", RunWarning, stacklevel=3)
