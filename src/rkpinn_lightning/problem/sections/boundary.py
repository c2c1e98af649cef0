"""Reading a problem's boundary conditions: which faces each covers, where on them, and which axes are periodic."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ...errors import InputError, check_names, located
from ...geometry import Face
from ...language import ONE, ZERO, Expr, algebra
from ...language.evaluation import evaluate_on
from ..interfaces import habitat_of
from ..parts import Part
from .naming import listed
from .reading import Reader

_PROBES = 2**14  # on a face, to see where a test holds


def read_boundary(reader: Reader) -> tuple[list[Part], tuple[int, ...]]:
    """The parts that have conditions, and the periodic axes. Every point must be named exactly once.

    A key with a test takes its share of a face first. The face's own name then gets what is left, and `all` the rest.
    """
    entries, domain = dict(reader.entries("boundary")), reader.domain
    tests = {name: _tests(reader, name) for name in entries}
    if reader.variables.axisymmetric and not domain.bounds[0, 0] and not entries.keys() & {"x_min", "r_min"}:
        entries["axis"], tests["axis"] = _on_the_axis(reader), _tests(reader, "r <= 0")
    ranks = {name: ("all" in name.split(), set(tests[name].values()) <= {ONE}) for name in entries}
    left, claims = dict.fromkeys(domain.faces, ONE), list[tuple[str, Face, Expr]]()
    parts, periodic = list[Part](), set[int]()
    for name in sorted(entries, key=ranks.__getitem__):
        with located(f"problem.boundary.{name}"):
            shares: dict[Expr, list[Face]] = {}
            for face, test in tests[name].items():
                for rival, _, claim in (c for c in claims if c[1] is face and ranks[c[0]] == ranks[name]):
                    if _holds(reader, face, claim * test):
                        raise InputError(f"'{rival}' covers this part already. Keep one of the two.")
                claims.append((name, face, test))
                if _holds(reader, face, share := left[face] * test):
                    shares.setdefault(share if _holds(reader, face, 1 - share) else ONE, []).append(face)
                    left[face] = left[face] * (1 - test)
            if not shares and not ranks[name][1]:
                raise InputError("this holds nowhere on the boundary. Check the test, or remove the entry.")
            word = str(entries[name]).strip().lower()
            if word == "periodic":
                periodic |= _joined_axes(shares[ONE] if list(shares) == [ONE] else [])
            elif word != "free":
                parts += _parts(reader, name, entries[name], shares)
    for face in domain.faces:
        if _holds(reader, face, left[face]):
            name = face.names[0] if face.names else "all"
            partly = "" if left[face] is ONE else "part of "
            raise InputError(
                f"problem.boundary: {partly}'{name}' has no condition. Add '{name}:"
                f" {next(iter(reader.parts))} = 0', or '{name}: free' for none."
            )
    return parts, tuple(sorted(periodic))


def _on_the_axis(reader: Reader) -> list[str] | str:
    """What symmetry asks on the axis of a body of revolution, of each field that is differentiated twice."""
    leaves = [leaf for equation in reader.equations() for leaf in equation.fields]
    diffused, conditions = {leaf.index for leaf in leaves if leaf.derivative.order > 1}, []
    for name in (name for name, indices in reader.parts.items() if diffused & set(indices)):
        vector = [f"{name}[1] = 0", f"{name}_r[2] = 0"][: reader.domain.dim]
        conditions += vector if isinstance(reader.scope.names[name], tuple) else [f"{name}_r = 0"]
    return conditions or "free"


def _tests(reader: Reader, name: str) -> dict[Face, Expr]:
    """The faces that a key names, each with a test that is 1 where the key holds on it."""
    faces, axes = reader.domain.faces, reader.variables.axes
    known = ["all", *(each for face in faces for each in reader.names_of(face)), *axes]
    if name not in known and re.search(r"\b(and|or|not)\b|[<>]", name):
        with located(f"problem.boundary.{name}"):
            tests = reader.scope.part_of_boundary(name)
        return {faces[number]: algebra.apply("where", test, ONE, ZERO) for number, test in tests.items()}
    with located("problem.boundary"):
        check_names([name], known, "part")
    names = [f"{name}_min", f"{name}_max"] if name in axes else [name]
    own = {alias: face.names[0] for face in faces for alias in reader.names_of(face)[len(face.names) :]}
    named = (face for each in names for face in reader.domain.part(own.get(each, each)))
    return dict.fromkeys(sorted(named, key=faces.index), ONE)


def _holds(reader: Reader, face: Face, test: Expr) -> bool:
    """Whether a test holds anywhere on a face, at any time."""
    if isinstance(test, algebra.Constant):
        return bool(test.value)
    times = reader.variables.times((np.arange(64) + 0.5) / 64 if test.uses("time") else [0])
    return bool(evaluate_on(test, reader.domain.boundary([face], _PROBES, [0]), times).any())


def _parts(reader: Reader, name: str, entry: object, shares: dict[Expr, list[Face]]) -> Iterator[Part]:
    conditions = [part for source in listed(entry) or [None] for part in reader.scope.equation(source)]
    for number, (test, faces) in enumerate(sorted(shares.items(), key=lambda share: share[0] is not ONE)):
        lives = [test * habitat_of(c, reader.habitats) for c in conditions]
        if reader.habitats and not all(any(_holds(reader, face, each) for face in faces) for each in lives):
            raise InputError("a condition holds a field that has no equation there. Remove it, or name the faces.")
        held = (algebra.apply("where", each, c, ZERO) for each, c in zip(lives, conditions, strict=True))
        checked = (reader.condition(each, faces) for each in held)
        yield Part(f"{name} ({number + 1})" if number else name, tuple(faces), tuple(checked), test)


def _joined_axes(faces: Sequence[Face]) -> set[int]:
    axes = {face.side.axis for face in faces if face.side}
    if faces and all(face.side for face in faces) and len(faces) == 2 * len(axes):
        return axes
    raise InputError("only two opposite faces of a box can be joined. Name the axis, as in 'x: periodic'.")
