"""Tabulated functions: their values, their kinks, their range, and their place in a checkpoint."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import LAST, error_in, quietly, rod, write_problem
from scipy.interpolate import CubicSpline, LinearNDInterpolator, RegularGridInterpolator

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.language import algebra
from rkpinn_lightning.language.interpolants import interpolate
from rkpinn_lightning.language.intervals import Interval, enclose
from rkpinn_lightning.numerics.kronecker import Banded
from rkpinn_lightning.spaces import Splines

STEADY = {"time": None, "initial": None, "exact": None}


def table(path, **columns):
    np.savetxt(path, np.column_stack(list(map(np.ravel, columns.values()))), delimiter=",", header=",".join(columns))
    return path


def values(function, points, taken=()):
    return function(list(torch.tensor(points.T)), taken).numpy()


def test_the_bounds_of_a_table_are_its_extremes_on_each_interval():
    random = np.random.default_rng(0)
    ticks, heights = np.sort(random.random(200)), random.normal(size=200)
    low = random.uniform(-0.1, 1, 500)
    high = low + 10 ** random.uniform(-5, 0, 500)
    expr = algebra.tabulated(interpolate("f", ticks[:, None], heights, 1), [algebra.TIME])
    seen = [np.interp(np.clip([a, b, *ticks], a, b), ticks, heights) for a, b in zip(low, high, strict=True)]
    found = enclose(expr, {algebra.TIME: Interval(low, high)})
    np.testing.assert_allclose(found, [np.min(seen, axis=1), np.max(seen, axis=1)], atol=1e-12)


def test_many_kinks_leave_the_matrix_of_a_basis_sparse():
    knots, random = np.linspace(0, 1, 1001), np.random.default_rng(0)
    splines = Splines((knots,), 5, (), (knots[1:-1][random.random(999) < 0.3],), 4)
    matrix = splines.tables(0, splines.rule(0, fine=False)[0].ravel(), [0])[1][0]
    banded, x, y = Banded(matrix, 4, torch.device("cpu")), *(random.random((n, 3)) for n in matrix.shape[::-1])
    np.testing.assert_allclose(banded.on_first_axis(torch.tensor(x)).T, matrix @ x)
    np.testing.assert_allclose(banded.transposed_on_last_axis(torch.tensor(y.T)), matrix.T @ y)
    assert sum(tile.numel() for *_, tile in banded._tiles) < 8 * matrix.nnz


@pytest.mark.parametrize("seed", range(3))
def test_interpolants_agree_with_scipy(seed):
    random = np.random.default_rng(seed)
    x, y, at = np.sort(random.random(7)), np.sort(random.random(5)), random.random((200, 2))
    x[[0, -1]], y[[0, -1]], heights = (0, 1), (0, 1), random.normal(size=(7, 5))
    rows, order = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2), random.permutation(35)
    line = interpolate("f", x[:, None], heights[:, 0], 3)
    for taken in range(3):
        assert values(line, at[:, :1], (0,) * taken) == pytest.approx(CubicSpline(x, heights[:, 0])(at[:, 0], taken))
    steps = interpolate("f", x[:, None], heights[:, 0], 0)
    assert values(steps, np.append(at[:, 0], x)[:, None]) == pytest.approx(
        heights[np.searchsorted(x, np.append(at[:, 0], x), "right") - 1, 0]
    )
    for degree, method in ((1, "linear"), (3, "cubic_legacy")):
        grid = interpolate("f", rows[order], heights.ravel()[order], degree)
        assert values(grid, at[:20]) == pytest.approx(RegularGridInterpolator((x, y), heights, method)(at[:20]))
    cloud = np.vstack([random.random((30, 2)), rows[[0, 4, -5, -1]]])
    scattered = interpolate("f", cloud, heights.ravel()[:34], 1)
    assert values(scattered, at) == pytest.approx(LinearNDInterpolator(cloud, heights.ravel()[:34])(at))
    assert values(interpolate("f", cloud, cloud @ [2, 3], 3), at, (1,)) == pytest.approx(3)


def test_steps_end_at_the_kinks_so_that_a_linear_table_is_integrated_exactly():
    t, rate = np.array([0, 0.13, 0.5, 0.77, 1]), np.array([0, 3, -1, 2, 2])
    tables = {"f(t)": {"file": table("f.csv", Stamp=t, Rate=rate), "columns": {"t": "Stamp", "f": "Rate"}}}
    repeated = rk.Problem(fields="u", time=[0, 2], tables=tables, equations="u_t = f(mod(t, 1))", initial={"u": 0})
    solution = rk.solve(repeated)
    assert np.abs(solution.grid.knots[:, None] - np.append(t, t + 1)).min(axis=0).max() < 1e-12
    assert solution(2.0)[0] == pytest.approx(2 * np.trapezoid(rate, t), abs=1e-9)


def test_a_spike_among_many_rows_is_found():
    t = np.linspace(0, 1, 20_001)
    np.savez("f.npz", t=t, f=1 + 1e4 * (np.arange(len(t)) == 7001))
    problem = rk.Problem(fields="u", time=[0, 1], tables={"f(t)": "f.npz"}, equations="u_t = f", initial={"u": 0})
    assert rk.solve(problem)(1.0)[0] == pytest.approx(1.5)


def test_a_table_of_steps_in_space_makes_materials():
    tables = {"k(x)": {"file": table("k.csv", x=[0, 0.25, 1], k=[1, 3, 3]), "interpolation": "previous"}}
    layers = {"equations": "diff(k*u_x, x) = 0", "boundary": {"all": "u = x"}, "exact": {"u": "min(2*x, (1 + 2*x)/3)"}}
    assert error_in(rk.solve(rod(**STEADY | layers, tables=tables))) < 1e-8


def test_scattered_values_of_a_conductivity():
    x, y = np.vstack([np.random.default_rng(0).random((300, 2)), [[0, 0], [0, 1], [1, 0], [1, 1]]]).T
    plate = {"domain": {"box": [[0, 1], [0, 1]]}, "boundary": {"all": "u = x + y"}, "exact": {"u": "x + y"}}
    tables, equation = {"k(x, y)": table("k.csv", x=x, y=y, k=np.exp(x * y))}, "div(k*grad(u)) = (x + y)*exp(x*y)"
    assert error_in(rk.solve(rod(**STEADY | plate, tables=tables, equations=equation), tolerance=1e-2, degree=3)) < 2e-3


def kirchhoff(hot):
    """A wall whose conductivity is 1 up to u = 1, and then rises to 3 at u = 2."""
    tables = {"k(u)": table("k.csv", u=[0, 1, 2], k=[1, 1, 3])}
    return rod(**STEADY, tables=tables, equations="diff(k*u_x, x) = 0", boundary={"all": f"u = {hot}*x"})


@pytest.mark.usefixtures("hasty")
def test_a_table_of_a_field_is_stored_in_the_checkpoint_and_guards_it(capsys):
    config = write_problem(kirchhoff(2).spec)
    assert main(["fit", "--config", config]) == 0
    table("k.csv", u=[0, 1, 2], k=[1, 1, 4])
    assert main(["fit", "--config", config, "--ckpt_path", LAST]) == 2
    assert "problem.tables.k(u).file holds other values" in capsys.readouterr().err
    Path("k.csv").unlink()
    assert main(["fit", "--ckpt_path", LAST, "--model.tolerance", "1e-6"]) == 0
    assert rk.load(LAST)([0.2, 7 / 12])[:, 0] == pytest.approx([0.6, 1.5], abs=1e-5)  # where the integral of k is 3x


def test_a_field_that_leaves_its_table_is_reported():
    result = quietly(kirchhoff(2.5)).result
    assert not result.trusted and re.search(
        r"k\(2\.\d+\) is needed, but its table covers \[0, 2] only", result.faults[0]
    )


@pytest.mark.parametrize(
    ("key", "entry", "text", "message"),
    [
        ("f(t)", "f.csv", "t,f\n0,1\n0.9,2", "equations[1]: f(1) is needed, but its table covers [0, 0.9] only"),
        ("f(x)", "f.csv", "x,f\n0.001,1\n1,2", "its table covers [0.001, 1] only"),
        ("f(t)", "f.csv", "t,f\n0,1\n1,2\n1,3", "rows 3 and 4 give two values at one place"),
        ("f(t)", "f.csv", "t,g\n0,1\n1,2", "problem.tables.f(t): f.csv: no column 'f'"),
        ("f(t)", "f.csv", "t,f\n0,1\n1,", "two different values"),
        ("f(t)", "f.csv", "t,f\n0,1\n1,high", "row 3, column 'f': 'high' is not a number"),
        ("f", "f.csv", "", "problem.tables.f: name the function and 1 to 4 different arguments"),
        ("f(time)", "f.csv", "", "unknown argument 'time'"),
        ("f(t)", {"file": "f.csv", "interpolation": "cubik"}, "", "Did you mean 'cubic'?"),
        ("f(t)", {"path": "f.csv"}, "", "unknown key 'path'"),
        ("f(t)", {"file": "f.csv", "columns": {"Time": "t"}}, "", "columns: unknown name 'Time'"),
        ("f(t)", [1, 2], "", "give the path of a table"),
        ("f(x, t)", {"file": "f.csv", "interpolation": "previous"}, "x,t,f\n0,0,1\n1,0,1\n0,1,1", "needs a full grid"),
        ("f(x, t)", "f.csv", "x,t,f\n0,0,1\n1,0,1\n0,1,1", "the convex hull of its points"),
    ],
)
def test_mistakes_in_a_table_are_named(key, entry, text, message):
    Path("f.csv").write_text(text)
    with pytest.raises(rk.InputError, match=re.escape(message)):
        rod(tables={key: entry}, equations="u_t = u_xx + f")


def test_a_table_need_not_cover_the_branch_that_does_not_use_it():
    tables = {"f(t)": table("f.csv", t=[0, 0.5], f=[1, 2])}
    assert rod(tables=tables, equations="u_t = u_xx + where(t < 0.5, f, 0)").features.time.breaks == pytest.approx(
        [0.5]
    )
