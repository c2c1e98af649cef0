"""How fast the direct solve is, side by side with others in one run. Use a quiet machine.

pip install ".[peers]"
python benchmarks/speed.py [peers] [cases] [growth] [solvers]
"""

import math
import statistics
import sys
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import race_meshes
import torch
from common import from_config, isolated, peak_megabytes
from marches import even_march, heat_in_a_cube
from race_problems import TASKS, Race

import rkpinn_lightning as rk
from rkpinn_lightning.analysis.metrics import errors
from rkpinn_lightning.analysis.reference import Truth
from rkpinn_lightning.numerics import banded

CASES = Path(__file__).parent / "cases"
ROUNDS = 3


def _to_goal(name: str) -> str:
    task, ours, tuned = TASKS[name], Race(name, math.inf), Race(name, math.inf)
    problem = from_config(task.direct_config)[0].problem
    for _ in range(1 + ROUNDS):  # the two take turns, and the first round warms up
        ours.start()
        solution = rk.solve(problem, tolerance=task.goal)
        ours.report(lambda solution=solution: solution(ours.x[:, None], ours.t))
        tuned.start()
        tuned.report(partial(race_meshes.finite_elements(task, race_meshes.TUNED[name]), tuned.x))
    assert solution.result.converged
    found = [(statistics.median(s for s, _ in race.record[1:]), race.record[-1][1]) for race in (ours, tuned)]
    race_meshes.scikit_fem(task, plain := Race(name, 100, task.goal))
    found.append(plain.record[-1])
    return f"| {name}, {task.goal:.0e} | " + " | ".join(f"{s:.2g} s, {error:.1e}" for s, error in found) + " |"


def peers() -> None:
    """The time to report convergence, against that of the one solve in which scikit-fem reaches the error."""
    print("| Problem, error | Direct solve | scikit-fem, tuned | scikit-fem, plain |\n" + "|---" * 4 + "|")
    for name in TASKS:
        print(isolated(_to_goal, name), flush=True)


def _membrane() -> Truth:
    """The driven membrane, by its modes: u - g starts at rest and is forced by 2π²g."""
    (t, x, y), m, pi = np.random.default_rng(0).random((3, 2000)) * [[100], [1], [1]], np.arange(1, 401)[:, None], np.pi
    u = (np.sin(pi * x) * np.sinh(pi * y) + np.sinh(3 * pi * x) * np.sin(2 * pi * y)) * np.cos(pi * t)
    for a, i, j in ((pi, 1, m), (3 * pi, m, 2)):
        share, rate = (
            2 * m * pi * (-1.0) ** (m + 1) * np.sinh(a) / (a * a + (m * pi) ** 2),
            pi * np.sqrt(i**2 + 2 * j**2),
        )
        swing = 2 * pi**2 * share * (np.cos(pi * t) - np.cos(rate * t)) / (rate**2 - pi**2)
        u = u + (swing * np.sin(i * pi * x) * np.sin(j * pi * y)).sum(axis=0)
    return Truth(np.column_stack([x, y]), t[:, None], u[:, None, None])


def _case(path: Path) -> str:
    problem, began = rk.Problem.from_file(path), time.perf_counter()
    solution = rk.solve(problem)
    seconds, peak, result = time.perf_counter() - began, peak_megabytes() / 1024, solution.result
    error = errors(solution, rk.RKPINN(problem).reference.truth or _membrane())["error"]
    return (
        f"| `{path.stem}` | {error:.1e} | {result.estimate.total:.1e} | {result.status} | {seconds:.0f} | {peak:.1f} |"
    )


def cases() -> None:
    """Patterns, long runs, moving sources and three dimensions, with no settings."""
    print("| Case | Error | Estimate | Status | Seconds | GB |\n" + "|---" * 6 + "|")
    for path in sorted(CASES.glob("*.yaml")):
        print(isolated(_case, path), flush=True)


def growth() -> None:
    """One march of eight steps on the heat equation in a cube."""
    print("| Basis functions | Seconds | Added MB | Error |\n" + "|---" * 4 + "|")
    rows = [isolated(heat_in_a_cube, functions) for functions in (1e4, 1e5, 1e6)]
    print(*("| {:,} | {:.1f} | {:.0f} | {:.1e} |".format(*row) for row in rows), sep="\n")
    powers = np.diff(np.log(rows), axis=0)
    print(
        "Powers of the time and of the memory, from each row to the next:", (powers[:, 1:3] / powers[:, :1]).T.round(2)
    )


def solvers() -> None:
    """One march of twelve steps by each linear solver, and by the choice between them."""
    contrast = {"fields": ["u"], "domain": {"box": [[0, 1]] * 2}, "time": [0, 1], "boundary": {"all": "u = 0"}}
    contrast |= {"equations": "u_t = div(exp(4*sin(6*x)*y)*grad(u))/100", "initial": {"u": "sin(pi*x)*sin(pi*y)"}}
    problems = {f"`{name}`": from_config(name)[0].problem for name in ("steel_plate", "burgers_2d", "taylor_green")}
    problems["A contrast of 3000"] = rk.Problem(**contrast)
    print("| Problem | Cells | Conjugate gradients | Factors | Chosen |\n" + "|---" * 5 + "|")
    for name, problem, cells in ((*item, cells) for item in problems.items() for cells in (12, 36)):
        seconds = []
        for room, excess in ((0, 0.0), (math.inf, math.inf), (banded.MAX_BAND_BYTES, 0.0)):
            with mock.patch.object(banded, "MAX_BAND_BYTES", room):
                began, march = time.perf_counter(), even_march(problem, cells, 12).begin()
                march.solver.excess = excess
                march.finish()
                seconds.append(f"{time.perf_counter() - began:.2g} s")
        print(f"| {name} | {cells}² | {' | '.join(seconds)} |", flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (peers, cases, growth, solvers)}
    with torch.no_grad():
        for word in sys.argv[1:] or studies:
            studies[word]()
