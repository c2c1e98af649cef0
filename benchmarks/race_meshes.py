"""The race's solvers on meshes: scikit-fem, plain and tuned, and py-pde. Each point is one solve from scratch.

python benchmarks/race_meshes.py PROBLEM ERROR

searches for the quickest way for scikit-fem to reach an error, with the exact solution at hand. That gave `TUNED`.
"""

import itertools
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from race_problems import TASKS, Race, Task
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator, pade
from scipy.sparse.linalg import cg, splu


class Elements(NamedTuple):
    """A set-up of scikit-fem.

    Attributes:
        element: The name of its element.
        cells: Their number along an axis.
        grading: How many times more densely they lie at the task's features.
        order: That of the method in time. 2 is Crank–Nicolson; more is a Padé approximant, or BDF if nonlinear.
        steps: Their number between two of the eleven outputs.
        projected: Whether the initial data are projected, or only interpolated.
    """

    element: str
    cells: int
    grading: float
    order: int
    steps: int
    projected: bool

    def scaled(self, factor: float) -> "Elements":
        return self._replace(cells=math.ceil(factor * self.cells), steps=math.ceil(factor * self.steps))


TUNED = {
    "heat": Elements("TriP3", 44, 20, 7, 2, True),
    "wave": Elements("Quad2", 129, 0, 4, 9, True),
    "burgers": Elements("LineP8", 21, 30, 4, 90, True),
    "allen_cahn": Elements("LineP6", 49, 10, 4, 16, True),
}


def plain(task: Task, cells: int) -> Elements:
    """What a first script would have: quadratic elements on an even mesh, and Crank–Nicolson."""
    return Elements("LineP2" if task.dim == 1 else "TriP2", cells, 0, 2, cells // 4, False)


def _factorised(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve


def _linear(task: Task, m: Any, a: Any, u: np.ndarray, k: float, order: int) -> Iterator[np.ndarray]:
    """Steps by a Padé approximant of the exponential, in partial fractions: one factor for each conjugate pair."""
    taylor = [1 / math.factorial(n) for n in range(order + 1)]
    above, below = pade(taylor, (order + 1) // 2)
    poles = [b if b.imag > 1e-9 else b.real for b in below.roots.astype(complex) if b.imag > -1e-9]
    shares = [above(b) / below.deriv()(b) * (1 + np.iscomplexobj(b)) for b in poles]
    solves = [_factorised(k * k * a + b * b * m if task.second_order else k * a + b * m) for b in poles]
    at_infinity, v = 0 if order % 2 else (-1) ** (order // 2), np.zeros_like(u)
    while True:
        mu, mv = m @ u, m @ v if task.second_order else 0
        parts = [
            -solve(b * mu + k * mv if task.second_order else mu + 0 * b) for b, solve in zip(poles, solves, strict=True)
        ]
        if task.second_order:
            v = at_infinity * v + sum((c * (u + b * p)).real for c, b, p in zip(shares, poles, parts, strict=True)) / k
        yield (u := at_infinity * u + sum((c * p).real for c, p in zip(shares, parts, strict=True)))


def _nonlinear(load: Callable, m: Any, a: Any, u: np.ndarray, k: float, order: int) -> Iterator[np.ndarray]:
    """Steps that extrapolate the nonlinear term: Crank–Nicolson, or BDF4 started by short steps of that."""
    if order == 2:
        solve, explicit, before = _factorised(m + k / 2 * a), m - k / 2 * a, u
        while True:
            before, u = u, solve(explicit @ u + k * load(1.5 * u - 0.5 * before))
            yield u
    past = [u, *itertools.islice(_nonlinear(load, m, a, u, k / 16, 2), 15, 48, 16)]
    yield from past[1:]
    solve = _factorised(25 / 12 * m + k * a)
    while True:
        older, ahead = np.array([[-1 / 4, 4 / 3, -3, 4], [-1, 4, -6, 4]]) @ past
        past = [*past[1:], solve(m @ older + k * load(ahead))]
        yield past[-1]


def finite_elements(task: Task, setup: Elements) -> Callable[[np.ndarray], np.ndarray]:
    """Solve a task. Gives a function for the solution at some points and the eleven times, which is off the clock."""
    import skfem
    from skfem.models.poisson import laplace, mass

    fine, lines = np.linspace(*task.bounds, 4001), []
    for places in task.features:
        density = np.cumsum(1 + setup.grading * sum(1 / (1 + ((fine - c) / task.width) ** 2) for c in places))
        lines.append(np.interp(np.linspace(density[0], density[-1], setup.cells + 1), density, fine))
    if task.dim == 1:
        degree = int(setup.element[-1])
        basis = skfem.Basis(
            skfem.MeshLine(*lines), skfem.ElementLinePp(degree) if degree > 2 else skfem.ElementLineP2()
        )
    else:
        mesh = (skfem.MeshTri if "Tri" in setup.element else skfem.MeshQuad).init_tensor(*lines)
        basis = skfem.Basis(mesh, getattr(skfem, "Element" + setup.element)())
    # Maps the free values to all of them.
    spread, ends = sparse.eye(basis.N, format="csc"), basis.get_dofs().flatten()
    if task.boundary == "periodic":
        spread = spread + sparse.csc_matrix(([1.0], ([ends[1]], [ends[0]])), spread.shape)
    free = np.setdiff1d(np.arange(basis.N), {"dirichlet": ends, "periodic": ends[1:], "neumann": []}[task.boundary])
    spread = spread[:, free].tocsr()
    gather = spread.T.tocsr()
    m, a = (gather @ form.assemble(basis) @ spread for form in (mass, laplace))

    def initial(x: np.ndarray) -> np.ndarray:
        return task.initial(torch.tensor(x.reshape(task.dim, -1).T)).numpy().reshape(x.shape[1:])

    if setup.projected:
        data = initial(np.asarray(basis.global_coordinates()))
        right = gather @ skfem.LinearForm(lambda v, _: data * v).assemble(basis)
        u = _factorised(m)(right) if task.dim == 1 else cg(m, right, rtol=1e-8, M=sparse.diags(1 / m.diagonal()))[0]
    else:
        u = initial(basis.doflocs)[free]
    form, k = skfem.LinearForm(lambda v, w: w.rest * v), 0.1 / setup.steps

    def load(u: np.ndarray) -> np.ndarray:
        field = basis.interpolate(spread @ u)
        return gather @ form.assemble(basis, rest=task.rest(np.asarray(field), field.grad[0]))

    system = (m, task.diffusion * a, u, k, setup.order)
    steps = _nonlinear(load, *system) if task.rest else _linear(task, *system)
    outputs = spread @ np.column_stack([u, *itertools.islice(steps, setup.steps - 1, 10 * setup.steps, setup.steps)])
    return lambda x: np.vstack([basis.probes(part.T) @ outputs for part in np.array_split(x, 64)])


def _climb(task: Task, race: Race, setups: Iterator[Elements]) -> None:
    for setup in setups:
        race.start()
        answer = finite_elements(task, setup)
        race.report(lambda answer=answer: answer(race.x))
        if race.elapsed > race.seconds / 4 or race.record[-1][1] <= race.goal:
            break


def scikit_fem(task: Task, race: Race) -> None:
    """The plain set-up, on meshes that grow by a factor of √2 at a time."""
    _climb(task, race, (plain(task, 4 * round(4 * 2 ** (n / 2)) * 8 ** (2 - task.dim)) for n in range(16)))


def scikit_fem_tuned(task: Task, race: Race) -> None:
    """The tuned set-up, and others in proportion to it."""
    _climb(task, race, (TUNED[race.name].scaled(factor) for factor in (0.35, 0.5, 0.7, 1, 1.4, 2)))


def py_pde(task: Task, race: Race) -> None:
    """Its finite differences and its compiled explicit steppers, with the time to compile them left out.

    The steps are near the limit of stability: Euler's for diffusion in the plane, whose error in time is then as small
    as that in space, and otherwise the classical Runge–Kutta method's.
    """
    import pde

    condition = {"dirichlet": {"value": 0}, "neumann": {"derivative": 0}, "periodic": "periodic"}[task.boundary]
    rate = f"{task.diffusion} * laplace(u) + {task.rest_as_text}"
    for cells in (64 * 2**n * 8 ** (2 - task.dim) for n in range(10)):  # each compiles anew, which is slow
        grid = pde.CartesianGrid([task.bounds] * task.dim, cells, periodic=task.boundary == "periodic")
        u = task.initial(torch.tensor(grid.cell_coords.reshape(-1, task.dim))).numpy().reshape(grid.shape)
        state, fastest = pde.ScalarField(grid, u), 4 * task.dim * task.diffusion / grid.discretization[0] ** 2
        equation, method = pde.PDE({"u": rate}, bc=condition), "euler" if task.dim == 2 else "runge-kutta"
        step = 1.9 / fastest if task.dim == 2 else min(2.5 / fastest, 2 * grid.discretization[0], 0.01)
        if task.second_order:
            state, equation = pde.FieldCollection([state, 0 * state]), pde.PDE({"u": "v", "v": rate}, bc=condition)
            method, step = "runge-kutta", 2.5 / math.sqrt(fastest)
        solver = pde.solvers.SolverBase.from_name(method, equation, backend="numba", adaptive=False)
        stepper, fields = solver.make_stepper(state, step := 0.1 / math.ceil(0.1 / step)), [state.copy()]
        stepper(state.copy(), 0, step)  # which compiles it
        race.start()
        for output in range(10):
            stepper(state, output / 10, (output + 1) / 10)
            fields.append(state.copy())
        seconds, columns = race.elapsed, []
        axes = [
            np.concatenate([[c[0] - h], c, [c[-1] + h]])
            for c, h in zip(grid.axes_coords, grid.discretization, strict=True)
        ]
        for field in (each[0] if task.second_order else each for each in fields):
            padded = np.pad(field.data, 1, "wrap" if task.boundary == "periodic" else "edge")
            for axis in range(task.dim) if task.boundary == "dirichlet" else ():
                np.moveaxis(padded, axis, 0)[[0, -1]] *= -1
            columns.append(RegularGridInterpolator(axes, padded)(race.x))
        race.record.append((seconds, race.error(np.column_stack(columns))))
        if seconds > race.seconds / 12:
            break


def tune(name: str, goal: float) -> None:
    """For each element, grading and order: find enough cells and steps, and then as few of each as will do."""
    task, race, best = TASKS[name], Race(name, math.inf), math.inf
    elements = ["LineP6", "LineP4", "LineP8", "LineP2"] if task.dim == 1 else ["Quad2", "TriP3", "TriP4", "TriP2"]
    orders = [4] if task.rest else [4, 8, 2] if task.second_order else [3, 7]

    def attempt(setup: Elements) -> tuple[float, bool]:
        began = time.perf_counter()
        answer = finite_elements(task, setup)
        return time.perf_counter() - began, race.error(answer(race.x)) <= goal

    for order, grading, element in itertools.product(orders, task.gradings, elements):
        setup = Elements(element, 24, grading, order, 100 if task.rest else 64 // order**2 + 1, True)
        while not (found := attempt(setup))[1] and found[0] < min(2 * best, 20):
            setup = setup.scaled(1.3)
        for key, factor in itertools.product(("steps", "cells"), (0.7, 0.9)) if found[1] else ():
            while (fewer := int(factor * getattr(setup, key))) and (trial := attempt(setup._replace(**{key: fewer})))[
                1
            ]:
                setup, found = setup._replace(**{key: fewer}), trial
        best = min(best, found[0] if found[1] else math.inf)
        print(f"{setup}: {found[0]:.2f} s{'' if found[1] else ', not reached'}", flush=True)


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        tune(sys.argv[1], float(sys.argv[2]))
