"""A solution's values, written a piece at a time to a table or to a time series for ParaView."""

import html
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from ..analysis.solution import Solution
from ..errors import InputError
from ..problem import Array, Expr
from ..problem.tables import Table
from .files import atomic, replace, write_chunks, writing
from .grids import Grid

SERIES_SUFFIX = ".pvd"
MAX_TIMES = 10_000
_ROWS = 2**16


class _Frame(NamedTuple):
    """One time of a series: the points, where to draw them, and the cells that join them, by VTK's kind."""

    time: float
    x: Array
    positions: Array
    cells: dict[str, np.ndarray]


def export_points(solution: Solution, columns: Mapping[str, Expr], table: Table, path: Path) -> int:
    """Write `columns` at a table's rows, after the table's own. Gives the number of rows."""
    if path.suffix.lower() != SERIES_SUFFIX:
        pieces = (
            {k: column[n : n + _ROWS] for k, column in table.columns.items()} for n in range(0, len(table.rows), _ROWS)
        )
        write_chunks(path, (_with_values(solution, columns, piece) for piece in pieces))
        return len(table.rows)
    x, t = solution.problem.variables.points_of(table.columns)
    if len(times := np.unique(t)) > MAX_TIMES:
        raise InputError(f"--output {path}: a series holds at most {MAX_TIMES} times. Write a .csv instead.")
    clouds = ((time, x[t == time]) for time in times)
    _write_series(
        solution,
        columns,
        path,
        (_Frame(s, p, p[:, : min(solution.problem.dim, 3)], {"vertex": np.arange(len(p))[:, None]}) for s, p in clouds),
    )
    return len(t)


def export_grid(solution: Solution, columns: Mapping[str, Expr], grid: Grid, times: Array, path: Path) -> int:
    """Write `columns` at a grid's points in the domain, for each time. Gives the number of rows."""
    x, names, steady = grid.x, solution.problem.coordinates, solution.problem.steady
    if not len(x):
        raise InputError("no point of the grid lies in the domain. Raise --grid, or move --slice.")

    def pieces() -> Iterator[dict[str, Array]]:
        for time in times:
            for part in np.split(x, range(_ROWS, len(x), _ROWS)):
                yield ({} if steady else {"t": np.full(len(part), time)}) | dict(zip(names, part.T, strict=True))

    if path.suffix.lower() != SERIES_SUFFIX:
        write_chunks(path, (_with_values(solution, columns, piece) for piece in pieces()))
    else:
        if not len(cells := grid.cells()):
            raise InputError("no cell of the grid lies in the domain. Raise --grid.")
        kind, positions = ("line", "quad", "hexahedron")[len(grid.axes) - 1], x if x.shape[1] <= 3 else x[:, grid.axes]
        _write_series(solution, columns, path, (_Frame(time, x, positions, {kind: cells}) for time in np.unique(times)))
    return len(x) * len(times)


def _with_values(solution: Solution, columns: Mapping[str, Expr], piece: dict[str, Array]) -> dict[str, Array]:
    x, t = solution.problem.variables.points_of(piece)
    values = solution.table(list(columns.values()), x, t[:1, None] if (t == t[0]).all() else t[:, None])[:, 0]
    return piece | dict(zip(columns, values.T, strict=True))


def _write_series(solution: Solution, columns: Mapping[str, Expr], path: Path, frames: Iterable[_Frame]) -> None:
    """Write a .vtu file for each time in a folder beside `path`, and `path` to list them.

    The files are moved into place only when all are whole.
    """
    import meshio  # it takes a while to import, and only this needs it

    folder = path.with_name(f"{path.stem}_vtu")
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    with writing(path), tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{folder.name}.") as staging:
        for number, frame in enumerate(frames):
            values = solution.table(list(columns.values()), frame.x, np.array([[frame.time]]))[:, 0]
            positions = np.pad(frame.positions, ((0, 0), (0, 3 - frame.positions.shape[1])))
            # meshio copies names into its XML as they are, and in the system's encoding.
            names = (html.escape(name).encode("ascii", "xmlcharrefreplace").decode() for name in columns)
            mesh = meshio.Mesh(positions, frame.cells, dict(zip(names, values.T, strict=True)))
            mesh.write(Path(staging, name := f"{path.stem}_{number:04}.vtu"))
            ElementTree.SubElement(
                collection, "DataSet", timestep=repr(float(frame.time)), file=f"{folder.name}/{name}"
            )
        folder.mkdir(exist_ok=True)
        for file in Path(staging).iterdir():
            replace(file, folder / file.name)
    ElementTree.indent(root)
    with atomic(path) as stream:
        stream.write(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))
