"""How the time before the first step grows with the number of holes, and of a polygon's vertices.

python benchmarks/geometry.py [--only WORD ...]

Set-up is the problem, its scales, the solver and the first batch of points. Each cell has the seconds of processor
time for a steady problem and for one in time.
"""

import argparse
import itertools
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import rkpinn_lightning as rk
from rkpinn_lightning.dispatch import make_solver
from rkpinn_lightning.solvers.batches import Batches
from rkpinn_lightning.solvers.settings import Sampling, Settings

HOLES, VERTICES = (10, 30, 100), (100, 300, 1000)
SOLVERS = {"Direct solve": None, "Network": "dgm"}
Spec = dict[str, Any]


def outline(vertices: int, center: Any = (0.5, 0.5), radius: float = 0.4) -> Spec:
    """A polygon with five lobes."""
    angles = 2 * np.pi * np.arange(vertices) / vertices
    radii = radius * (1 + 0.2 * np.cos(5 * angles))
    return {"polygon": (center + radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])).tolist()}


def perforated(kind: str, dim: int, holes: int) -> Spec:
    """The unit square or cube, with holes of one kind on a regular grid."""
    across = math.ceil(holes ** (1 / dim))
    radius, shapes = 0.25 / across, {}
    for number, cell in zip(range(holes), itertools.product(range(across), repeat=dim), strict=False):
        center = (np.array(cell) + 0.5) / across
        shapes[f"hole{number}"] = {
            "ball": {"ball": {"center": center.tolist(), "radius": radius}},
            "box": {"box": np.column_stack([center - radius, center + radius]).tolist()},
            "polygon": outline(6, center[:2], radius),
        }[kind]
    return {"box": [[0, 1]] * dim, "holes": shapes}


def punched(holes: int) -> Spec:
    """A plate with square holes that are drawn far past both its faces."""
    squares = perforated("box", 2, holes)["holes"]
    return {"box": [[0, 1], [0, 1], [0, 0.1]], "holes": {k: {"box": [*s["box"], [-1, 1]]} for k, s in squares.items()}}


CASES: dict[str, tuple[Callable[[int], Spec], tuple[int, ...]]] = {
    "round holes in a square": (partial(perforated, "ball", 2), HOLES),
    "square holes in a square": (partial(perforated, "box", 2), HOLES),
    "six-sided holes in a square": (partial(perforated, "polygon", 2), HOLES),
    "round holes in a cube": (partial(perforated, "ball", 3), HOLES),
    "cubic holes in a cube": (partial(perforated, "box", 3), HOLES),
    "holes through a plate": (punched, HOLES),
    "vertices of a polygon": (outline, VERTICES),
    "vertices of a hole in a square": (lambda count: {"box": [[0, 1]] * 2, "holes": {"a": outline(count)}}, VERTICES),
}


def heat(domain: Spec, steady: bool) -> rk.Problem:
    """A heated body whose whole boundary is held at zero."""
    in_time = {"time": [0, 0.1], "initial": {"u": 0}, "equations": ["u_t = laplace(u) + 1"]}
    rest: Spec = {"equations": ["laplace(u) = -1"]} if steady else in_time
    return rk.Problem(fields=["u"], domain=domain, boundary={"all": "u = 0"}, **rest)


def set_up_seconds(domain: Spec, steady: bool, network: str | None) -> float:
    began = time.process_time()
    solver, _ = make_solver(heat(domain, steady), network, Settings(), open_ended=True)
    Batches(Sampling(), solver).at(0)
    return time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", default=[""])
    words = parser.parse_args().only
    for network in SOLVERS.values():  # so that no case pays for the imports
        set_up_seconds(outline(5), False, network)
    print(f"| Domain | {' | '.join(SOLVERS)} |\n" + "|---" * (1 + len(SOLVERS)) + "|")
    for title in (title for title in CASES if any(word in title for word in words)):
        make, counts = CASES[title]
        for count in counts:
            cells = (
                ", ".join(f"{set_up_seconds(make(count), steady, network):.2f}" for steady in (True, False))
                for network in SOLVERS.values()
            )
            print(f"| {count} {title} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
