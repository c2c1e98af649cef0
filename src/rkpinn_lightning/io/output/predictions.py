"""A solution's values, written a piece at a time to a table, to NetCDF or to a time series for ParaView."""

import html
import io
import math
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...analysis.solution import Solution
from ...errors import InputError
from ...language import Array, Expr, Value, components
from ..files import replace, write_bytes, write_chunks, writing
from ..grids import Grid

NETCDF_SUFFIX, SERIES_SUFFIX = ".nc", ".pvd"
MAX_TIMES = 10_000
MAX_NETCDF_VALUES = 2**26  # SciPy holds the whole file in memory, about three times over
_ROWS = 2**16  # that are evaluated and written at once

Columns = Mapping[str, Value]
"""What to write, by title. A vector is one array for ParaView, and elsewhere a column for each component."""

_Frame = tuple[float, Array, dict[str, np.ndarray]]
"""One time of a series, its points, and their cells, by VTK's kind."""


_Coordinates = dict[str, tuple[tuple[str, ...], Array]]
"""For each coordinate, its dimensions and its values. A coordinate that is fixed has no dimension."""


def export_points(solution: Solution, columns: Columns, tables: Iterable[Mapping[str, Array]], path: Path) -> int:
    """Write `columns` at the rows of a table that comes in pieces, after its own. Gives the number of rows."""
    counts = list[int]()

    def pieces() -> Iterator[dict[str, Array]]:
        for table in tables:
            counts.append(len(next(iter(table.values()))))
            for start in range(0, counts[-1], _ROWS):
                yield {name: column[start : start + _ROWS] for name, column in table.items()}

    if path.suffix.lower() not in (NETCDF_SUFFIX, SERIES_SUFFIX):
        write_chunks(path, (_with_values(solution, columns, piece) for piece in pieces()))
        return sum(counts)
    held = list(pieces())  # NetCDF and ParaView's series are not written row by row
    points = {name: np.concatenate([piece.pop(name) for piece in held]) for name in list(held[0])}
    if path.suffix.lower() == NETCDF_SUFFIX:
        _check_netcdf_size(path, [sum(counts)], len(_scalars(columns)) + len(points))
        values = _with_values(solution, columns, points)
        along = "point" if len(points) > 1 else next(iter(points))
        places: _Coordinates = {name: ((along,), values.pop(name)) for name in points}
        _write_netcdf(solution, path, {along: sum(counts)}, places, values)
        return sum(counts)
    x, t = solution.problem.variables.points_of(points)
    if len(times := np.unique(t)) > MAX_TIMES:
        raise InputError(f"--output {path}: a series holds at most {MAX_TIMES} times. Write a .csv instead.")
    clouds = ((time, x[t == time]) for time in times)
    frames = ((time, cloud, {"vertex": np.arange(len(cloud))[:, None]}) for time, cloud in clouds)
    _write_series(solution, columns, path, range(min(solution.problem.dim, 3)), frames)
    return len(t)


def export_grid(solution: Solution, columns: Columns, grid: Grid, times: Array, path: Path) -> int:
    """Write `columns` at a grid's points in the domain, for each time. Gives the number of rows."""
    x, names, steady = grid.x, solution.problem.coordinates, solution.problem.steady
    if not len(x):
        raise InputError("no point of the grid lies in the domain. Raise --grid, or move --slice.")
    if path.suffix.lower() == NETCDF_SUFFIX:
        _grid_to_netcdf(solution, _scalars(columns), grid, times := np.unique(times), path)
    elif path.suffix.lower() != SERIES_SUFFIX:
        places = dict(zip(names, x.T, strict=True))
        tables = (places if steady else {"t": np.broadcast_to(time, len(x))} | places for time in times)
        export_points(solution, columns, tables, path)
    else:
        if not len(cells := grid.cells()):
            raise InputError("no cell of the grid lies in the domain. Raise --grid.")
        kind = ("line", "quad", "hexahedron")[len(grid.axes) - 1]
        axes = range(len(names)) if len(names) <= 3 else grid.axes
        _write_series(solution, columns, path, axes, ((time, x, {kind: cells}) for time in np.unique(times)))
    return len(x) * len(times)


def _scalars(columns: Columns) -> dict[str, Expr]:
    scalars: dict[str, Expr] = {}
    for name, value in columns.items():
        if isinstance(value, tuple):
            scalars |= {f"{name}[{k}]": part for k, part in enumerate(components(value), 1)}
        else:
            scalars[name] = value
    return scalars


def _with_values(solution: Solution, columns: Columns, piece: dict[str, Array]) -> dict[str, Array]:
    (x, t), scalars = solution.problem.variables.points_of(piece), _scalars(columns)
    values = solution.table(list(scalars.values()), x, t[:1, None] if (t == t[0]).all() else t[:, None])[:, 0]
    return piece | dict(zip(scalars, values.T, strict=True))


def _grid_to_netcdf(solution: Solution, columns: Mapping[str, Expr], grid: Grid, times: Array, path: Path) -> None:
    """Write each column as an array over t and the grid's axes, with NaN outside the domain."""
    ticks = ({} if solution.problem.steady else {"t": times}) | dict(zip(grid.names, grid.ticks, strict=True))
    sizes = {name: len(along) for name, along in ticks.items()}
    _check_netcdf_size(path, list(sizes.values()), len(columns))
    values = np.empty((len(columns), len(times), *grid.shape))
    for k, time in enumerate(times):
        at_points = solution.table(list(columns.values()), grid.x, np.array([[time]]))[:, 0]
        values[:, k] = np.moveaxis(grid.filled(at_points), -1, 0)
    origin = zip(solution.problem.coordinates, grid.origin, strict=True)
    places: _Coordinates = {name: ((), at) for name, at in origin}
    places |= {name: ((name,), along) for name, along in ticks.items()}
    arrays = dict(zip(columns, values.reshape(-1, *sizes.values()), strict=True))
    _write_netcdf(solution, path, sizes, places, arrays)


def _check_netcdf_size(path: Path, shape: Sequence[int], columns: int) -> None:
    """Refuse a file that would be too large, before any of it is computed."""
    if (count := math.prod(shape) * columns) > MAX_NETCDF_VALUES:
        raise InputError(
            f"--output {path}: NetCDF holds up to {MAX_NETCDF_VALUES:,} values here, not {count:,}. Ask for fewer, or"
            " write a .npz or a .pvd."
        )


def _write_netcdf(
    solution: Solution, path: Path, sizes: Mapping[str, int], places: _Coordinates, values: Mapping[str, Array]
) -> None:
    """Write `values` on the dimensions in `sizes`, with a family member's parameters and what the solver reported.

    SciPy writes the classic format, which xarray opens with nothing else installed.
    """
    from scipy.io import netcdf_file  # it takes a while to import, and only this needs it

    coordinates = places | {name: ((), np.array(leaf.value)) for name, leaf in solution.problem.fixed.items()}
    result = solution.reported
    with netcdf_file(stream := io.BytesIO(), "w", version=2) as dataset:

        def add(title: str, dimensions: Iterable[str], array: Array, **notes: str) -> None:
            name = _netcdf_name(title)
            while name in dataset.variables:
                name += "_"
            variable = dataset.createVariable(name, "d", tuple(dimensions))
            variable.data[...] = array
            for key, text in ({"long_name": title} | notes).items():
                setattr(variable, key, text.encode())

        for dimension, size in sizes.items():
            dataset.createDimension(dimension, size)
        for title, (dimensions, array) in coordinates.items():
            add(title, dimensions, array)
        others = " ".join(_netcdf_name(title) for title in coordinates if title not in sizes)
        for title, array in values.items():
            add(title, sizes, array, **({"coordinates": others} if others else {}))
        dataset.source, dataset.status = b"rkpinn_lightning", result.status.value.encode()
        if math.isfinite(result.estimate.total):
            dataset.estimated_error = np.float64(result.estimate.total)
        if result.known_doubts:
            dataset.warnings = "\n".join(result.known_doubts).encode()
        dataset.flush()
        with stream.getbuffer() as whole:
            write_bytes(path, whole)


def _netcdf_name(title: str) -> str:
    """A title as a variable's name, which starts with a letter and has no slash. SciPy reads no UTF-8 in it."""
    name = "".join(c if c.isascii() else f"u{ord(c):04x}" for c in title.replace("/", "_over_"))
    return name if re.match(r"\w", name) else f"value{name}"


def _spatial(vectors: Array, axes: Sequence[int]) -> Array:
    """Points or vectors (points, dim) in VTK's three dimensions."""
    return np.pad(vectors[:, axes], ((0, 0), (0, 3 - len(axes))))


def _write_series(
    solution: Solution, columns: Columns, path: Path, axes: Sequence[int], frames: Iterable[_Frame]
) -> None:
    """Write a .vtu file for each time in a folder beside `path`, and `path` to list them.

    The points are drawn along some `axes`. The files are moved into place only when all are whole.
    """
    import meshio  # it takes a while to import, and only this needs it

    folder = path.with_name(f"{path.stem}_vtu")
    exprs = [part for value in columns.values() for part in components(value)]
    # meshio copies names into its XML as they are, and in the system's encoding.
    titles = [html.escape(name).encode("ascii", "xmlcharrefreplace").decode() for name in columns]
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    with writing(path), tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{folder.name}.") as staging:
        for number, (time, x, cells) in enumerate(frames):
            values = iter(solution.table(exprs, x, np.array([[time]]))[:, 0].T)
            mesh = meshio.Mesh(_spatial(x, axes), cells)
            for title, value in zip(titles, columns.values(), strict=True):
                parts = np.column_stack([next(values) for _ in components(value)])
                mesh.point_data[title] = _spatial(parts, axes) if isinstance(value, tuple) else parts[:, 0]
            mesh.write(Path(staging, name := f"{path.stem}_{number:04}.vtu"))
            ElementTree.SubElement(collection, "DataSet", timestep=repr(float(time)), file=f"{folder.name}/{name}")
        folder.mkdir(exist_ok=True)
        for file in Path(staging).iterdir():
            replace(file, folder / file.name)
    ElementTree.indent(root)
    write_bytes(path, ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))
