"""Reading a problem's boundary conditions: which faces each covers, and which axes are periodic."""

from collections.abc import Sequence
from typing import NamedTuple

from ..errors import InputError, check_names, located
from .algebra import Expr
from .domain import Domain
from .reading import Reader, first_order, listed
from .shapes import Box, Face


class Part(NamedTuple):
    """A named part of the boundary, and the expressions that must vanish on it."""

    name: str
    faces: tuple[Face, ...]
    conditions: tuple[Expr, ...]


def read_boundary(reader: Reader) -> tuple[list[Part], tuple[int, ...]]:
    """The parts that have conditions, and the periodic axes. Every face must be named exactly once."""
    entries, domain, axes = dict(reader.entries("boundary")), reader.domain, reader.variables.axes
    with located("problem.boundary"):
        check_names(entries, ["all", *(name for face in domain.faces for name in face.names), *axes], "part")
    owners: dict[Face, str] = {}
    parts, periodic, states = [], set(), (reader.fields, reader.velocities)
    for name in sorted(entries, key=lambda name: name == "all"):
        with located(f"problem.boundary.{name}"):
            names = {f"{name}_min", f"{name}_max"} if name in axes else {name}
            faces = [f for f in domain.faces if (f not in owners if name == "all" else names & set(f.names))]
            for face in faces:
                if owners.setdefault(face, name) != name:
                    raise InputError(f"'{owners[face]}' covers this part already. Keep one of the two.")
            word = str(entries[name]).strip().lower()
            if word == "periodic":
                periodic |= _joined_axes(domain, faces)
            elif word != "free":
                conditions = [reader.scope.equation(source) for source in listed(entries[name]) or [None]]
                if faces:
                    checked = [reader.condition(condition, faces) for condition in conditions]
                    parts.append(Part(name, tuple(faces), tuple(first_order(c, *states) for c in checked)))
    for face in domain.faces:
        if face not in owners:
            name = face.names[0] if face.names else "all"
            raise InputError(
                f"problem.boundary: '{name}' has no condition. Add '{name}: {reader.fields[0]} = 0', or"
                f" '{name}: free' for none."
            )
    return parts, tuple(sorted(periodic))


def _joined_axes(domain: Domain, faces: Sequence[Face]) -> set[int]:
    sides = domain.shape.faces
    if isinstance(domain.shape, Box) and all(face in sides for face in faces):
        axes = {sides.index(face) // 2 for face in faces}
        if faces and len(faces) == 2 * len(axes):
            return axes
    raise InputError("only two opposite faces of a box can be joined. Name the axis, as in 'x: periodic'.")
