"""predict, plot, compare and scheme, as users run them."""

import csv
import re
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import xarray
from helpers import SMALL, formula, rod, shipped, solved, trainer, write_config
from PIL import Image

from rkpinn_lightning.analysis.reference import Reference
from rkpinn_lightning.analysis.solution import Solution
from rkpinn_lightning.cli import main
from rkpinn_lightning.io.output import predictions
from rkpinn_lightning.io.pictures import solution_figure
from rkpinn_lightning.problem.vectors import vector_fields
from rkpinn_lightning.schemes import TimeGrid, make_scheme
from rkpinn_lightning.training.module import RKPINN

DOMAINS = {
    1: {"box": [[0, 1]]},
    2: {"box": [[0, 2], [0, 1]], "holes": {"gap": {"box": [[0.45, 1.05], [0.35, 0.65]]}}},
    4: {"cube": {"dim": 4, "bounds": [0, 1]}},
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A checkpoint in each dimension, solved by u = x1² + 2t."""
    folder, right = tmp_path_factory.mktemp("runs"), "x1^2 + 2*t"
    for dim, domain in DOMAINS.items():
        data = {"initial": {"u": right}, "boundary": {"all": f"u = {right}"}, "exact": {"u": right}}
        model, runner = RKPINN(rod(domain=domain, equations="u_t = laplace(u)", **data)), trainer(max_epochs=1)
        runner.fit(model)
        runner.save_checkpoint(folder / f"{dim}.ckpt")
    return lambda command, dim, options: main([command, "--ckpt_path", str(folder / f"{dim}.ckpt"), *options.split()])


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.npz"])
def test_a_grid_with_derivatives_leaves_the_hole_out(saved, name, monkeypatch):
    monkeypatch.setattr(predictions, "_ROWS", 50)
    assert saved("predict", 2, f"--grid 21 11 --times 1/8 0.5:1:2 --derivatives u_x laplace(u) --output {name}") == 0
    if name.endswith("npz"):
        out = dict(np.load(name))
    else:
        rows = list(csv.reader(Path(name).read_text().splitlines(), delimiter="," if "csv" in name else "\t"))
        out = dict(zip(rows[0], np.array(rows[1:], dtype=float).T, strict=True))
    assert list(out) == ["t", "x", "y", "u", "u_x", "laplace(u)"]
    assert out["t"].tolist() == np.repeat([0.125, 0.5, 1], 21 * 11 - 6 * 3).tolist()
    right = [out["x"] ** 2 + 2 * out["t"], 2 * out["x"], 2 + 0 * out["x"]]
    np.testing.assert_allclose([out["u"], out["u_x"], out["laplace(u)"]], right, atol=1e-3)


@pytest.mark.parametrize(
    ("dim", "options", "kind", "measure"),
    [
        (1, "--grid 5", "line", 1),
        (2, "--grid 21 11", "quad", 2 - 0.7 * 0.4),
        (4, "--grid 3 --slice x2=0.2", "hexahedron", 1),
    ],
)
def test_a_vtk_series_reads_back(saved, dim, options, kind, measure):
    assert saved("predict", dim, f"{options} --times 0 0.3 --derivatives u_t u<9 --output for/view.pvd") == 0
    frames = ElementTree.parse("for/view.pvd").findall("Collection/DataSet")
    assert [float(frame.get("timestep")) for frame in frames] == [0, 0.3]
    mesh = meshio.read(Path("for", frames[1].get("file")))
    np.testing.assert_allclose(mesh.point_data["u"], mesh.points[:, 0] ** 2 + 0.6, atol=1e-5)
    assert set(mesh.point_data) == {"u", "u_t", "u<9"}
    # Signed measures from the edges at each cell's first corner, so the corners' order counts.
    corners, size = mesh.points[mesh.cells_dict[kind]], min(dim, 3)
    edges = (corners[:, [1, 3, 4][:size]] - corners[:, :1])[..., :size]
    assert np.linalg.det(edges).sum() == pytest.approx(measure)


def test_a_grid_goes_to_netcdf_with_nan_in_the_hole(saved):
    assert saved("predict", 2, "--grid 21 11 --times 1 0.5 --derivatives grad(u) u/2 (-u) --output out.nc") == 0
    out = xarray.load_dataset("out.nc")
    assert out.u.dims == ("t", "x", "y") and out.t.values.tolist() == [0.5, 1] and out.u.isnull().sum() == 2 * 6 * 3
    assert np.isnan(out.u.sel(t=1, x=0.7, y=0.5, method="nearest"))
    assert abs(out.u - out.x**2 - 2 * out.t).max() < 1e-5 and abs(out["grad(u)[1]"] - 2 * out.x).max() < 1e-3
    assert out["u_over_2"].long_name == "u/2" and out["value(-u)"].equals(-out.u)


def test_slices_and_points_go_to_netcdf(saved, monkeypatch, capsys):
    assert saved("predict", 4, "--grid 3 --slice x2=0.2 --output slice.nc") == 0
    out = xarray.load_dataset("slice.nc")
    assert out.u.dims == ("t", "x1", "x3", "x4") and out.u.x2 == 0.2
    Path("in.csv").write_text("t,x\n1,0.5\n0,0.25\n")
    assert saved("predict", 1, "--points in.csv --output dots.nc") == 0
    u = xarray.load_dataset("dots.nc").u
    assert xarray.load_dataset("dots.nc").status == "unfinished"  # the run had one epoch
    assert u.x.values.tolist() == [0.5, 0.25] and u.values == pytest.approx(u.x.values**2 + 2 * u.t.values)
    monkeypatch.setattr(predictions, "MAX_NETCDF_VALUES", 54)
    assert saved("predict", 1, "--grid 5 --output big.nc") == 2 and "not 55" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("equations", "define", "expected"),
    [
        (["a_t + b*a_x + a*a_y = 0", "b_t + b*b_x + a*b_y = 0", "c_t = 0"], {}, {"velocity": "ba"}),
        (["a_t + div(a*[b, c]) = 0", "b_t = -a_x", "c_t = -a_y"], {}, {"velocity": "bc"}),
        (["a_t = -2*(c_x + b_y)", "c_t = -a_x", "b_t = -a_y"], {}, {"velocity": "cb"}),
        (["a_t = div(q)", "b_t = a_x", "c_t = a_y"], {"q": ["b", "c"], "g": "grad(a)"}, {"q": "bc"}),
        (["a_t = c_x - b_y", "b_t = -a_y", "c_t = a_x"], {}, {}),
        (["a_t = laplace(a) - a*b^2", "b_t = laplace(b) + a*b^2", "c_t + c*(c_x + c_y) = 0"], {}, {}),
    ],
)
def test_a_velocity_is_known_by_its_place_in_the_equations(equations, define, expected):
    data = {"initial": dict.fromkeys("abc", 1), "boundary": {"x": "periodic", "y": "periodic"}, "exact": None}
    problem = rod(fields=list("abc"), domain={"box": [[0, 1]] * 2}, equations=equations, define=define, **data)
    found = {name: "".join("abc"[part.index] for part in vector) for name, vector in vector_fields(problem).items()}
    assert found == expected


def test_paraview_gets_vectors():
    model, runner = RKPINN(shipped("taylor_green"), **SMALL), trainer(max_steps=1)
    runner.fit(model)
    runner.save_checkpoint("flow.ckpt")
    options = "--ckpt_path flow.ckpt --grid 4 --times 1 --derivatives grad(p) p_y --output flow.pvd"
    assert main(["predict", *options.split()]) == 0
    data = meshio.read("flow_vtu/flow_0000.vtu").point_data
    assert data["velocity"].tolist() == np.column_stack([data["u"], data["v"], np.zeros(16)]).tolist()
    assert data["grad(p)"].shape == (16, 3) and data["grad(p)"][:, 1].tolist() == data["p_y"].tolist()


def test_a_name_that_promises_another_format_gets_a_warning(saved, capsys):
    assert saved("predict", 1, "--grid 3 --output out.xlsx") == 0 and "will hold CSV" in capsys.readouterr().err


def test_points_go_to_vtk_too(saved):
    Path("in.csv").write_text("t,x\n1,0.5\n0,0.25\n1,1\n")
    assert saved("predict", 1, "--points in.csv --output dots.pvd") == 0
    assert meshio.read("dots_vtu/dots_0001.vtu").point_data["u"] == pytest.approx([2.25, 3])


@pytest.mark.parametrize("name", ["out.csv", "out.npz", "out.nc", "out.pvd"])
def test_a_failure_half_way_leaves_the_earlier_output(saved, name, monkeypatch, capsys):
    saved("predict", 1, f"--grid 5 --output {name}")
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    table = Solution.table

    def failing(self, exprs, x, t):
        if t.max() > 0.5:
            raise OSError(28, "No space left on device")
        return table(self, exprs, x, t)

    monkeypatch.setattr(Solution, "table", failing)
    assert saved("predict", 1, f"--grid 9 --output {name}") == 1
    assert "No space left" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        ("predict", "", "Give --points TABLE, or a grid"),
        ("predict", "--grid 5 --times 2", "--times: 2 is outside the time span"),
        ("predict", "--times 0:1", "START:END:COUNT"),
        ("predict", "--grid 5 5 5", "one for each of x, y"),
        ("predict", "--grid 100000", "at most"),
        ("predict", "--grid many", "--grid"),
        ("predict", "--slice z=1", "--slice: unknown coordinate 'z'"),
        ("predict", "--slice y=7", "outside the domain"),
        ("predict", "--grid 5 --derivatives w_x", "--derivatives w_x: unknown name"),
        ("predict", "--grid 5 --points in.csv", "Leave out --grid"),
        ("predict", "--grid 5 --output a.vtk", "named a.pvd"),
        ("plot", "--fields T", "--fields: unknown field 'T'"),
        ("plot", "--slice x=1 y=1", "Leave one free"),
        ("plott", "", "Did you mean 'plot'"),
    ],
)
def test_bad_options_get_one_line(saved, command, options, message, capsys):
    assert saved(command, 2, options) == 2
    assert re.fullmatch(rf"error: .*{re.escape(message)}.*\n", capsys.readouterr().err)
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("dim", "options", "names"),
    [
        (1, "", ["u.png"]),
        (2, "--frames 3 --times 0.5", ["u.gif", "u.png"]),
        (2, "--slice y=0.5", ["u_x_y=0.5.png"]),
        (4, "--frames 0 --times 1", ["u_x1x2.png", "u_x1x3.png", "u_x2x3.png"]),
    ],
)
def test_plot_draws_what_suits_the_dimension(saved, dim, options, names):
    assert saved("plot", dim, f"--output out {options}") == 0
    assert sorted(path.name.removeprefix("solution_") for path in Path("out").iterdir()) == names
    for path in Path("out").iterdir():
        with Image.open(path) as image:
            assert image.n_frames == (3 if path.suffix == ".gif" else 1)


@pytest.mark.parametrize(("steps", "status", "message"), [(3, 2, "before it had any"), (10, 0, "NOT CONVERGED")])
def test_an_unfinished_solve_is_not_passed_off_as_the_answer(steps, status, message, capsys):
    (runner := trainer(max_steps=steps)).fit(RKPINN(rod()))
    runner.save_checkpoint("cut.ckpt")
    assert main(["predict", "--ckpt_path", "cut.ckpt", "--grid", "3"]) == status
    assert message in capsys.readouterr().err and Path("predictions.csv").exists() == (status == 0)


def test_a_figure_avoids_a_flat_slice_and_keeps_a_long_domain_in_shape():
    problem = rod(domain={"box": [[0, 6], [0, 1], [0, 1]]}, exact=None)
    for source, place in (("5 + x*cos(pi*z)", "z = 0.618"), ("5 + x*z", "z = 0.5")):
        solution = Solution(problem, formula(problem, source), TimeGrid(make_scheme("radau", 1), np.array([0.0, 1])))
        figure = solution_figure(solution, Reference(problem), 0)
        assert figure.get_suptitle() == f"The slice {place}" and figure.axes[0].get_aspect() == 1


def test_a_figure_is_labelled_and_shows_the_error():
    model = solved(rod(exact={"u": "sin(pi*x)*exp(-0.1*pi^2*t) - t"}))
    solution, error, *bars = solution_figure(model.solution, model.reference, 0).axes
    assert (solution.get_xlabel(), solution.get_ylabel(), error.get_title(), len(bars)) == ("t", "x", "error in u", 2)
    np.testing.assert_allclose(error.collections[0].get_array()[7], np.linspace(0, 1, 201), atol=1e-5)


def comparison(folder="lightning_logs/compare_rod"):
    return list(csv.DictReader(Path(folder, "comparison.csv").read_text().splitlines()))


@pytest.mark.slow
def test_compare_tabulates_draws_and_skips_what_is_done(hasty_or_whole, capsys):
    config = write_config(problem={"monitor": {"mass": "u"}}, model={"intervals": 4})
    command = ["compare", "--config", config, "--schemes", "[1]", "[1/2]"]
    assert main(command) == 0
    rows, z = comparison(), -0.1 * np.pi**2 / 4
    factors = np.array([1 / (1 - z), (2 + z) / (2 - z)])  # implicit Euler and the midpoint rule
    assert [float(row["final_relative_l2"]) for row in rows] == pytest.approx(
        abs(factors**4 / np.exp(4 * z) - 1), rel=1e-4
    )
    figures = {path.name for path in Path("lightning_logs/compare_rod").glob("*.png")}
    assert figures == {"misfit_u.png", "early_u.png", "mass_history.png"}
    assert "nodes 0.5" in capsys.readouterr().out.split("scheme ")[-1]

    assert main([*command, "gauss"]) == 0
    assert capsys.readouterr().out.count("done already") == 2 and comparison()[:2] == rows
    assert main([*command[:-1], "--model.intervals", "8"]) == 0
    assert "done already" not in capsys.readouterr().out and float(comparison()[0]["error"]) < float(rows[0]["error"])


def test_compare_gives_every_scheme_the_same_network_and_steps(hasty_or_whole):
    config = write_config(problem={"exact": None}, model=SMALL | {"steps": 2, "learning_rate": 0})
    assert (
        main(["compare", "--config", config, "--schemes", "radau", "uniform", "--seeds", "1", "2", "--output", "o"])
        == 0
    )
    rows = comparison("o")
    assert [(row["scheme"], row["seed"], row["steps"]) for row in rows] == [
        (scheme, seed, "2") for scheme in ("radau", "uniform") for seed in "12"
    ]
    models = [RKPINN.load_from_checkpoint(Path("o", row["folder"], "checkpoints/last.ckpt")) for row in rows]
    weights = [model.trial.network.first.sum().item() for model in models]
    assert weights[0] == weights[2] != weights[1] == weights[3]


def test_compare_checks_every_scheme_before_it_trains_any(capsys):
    assert main(["compare", "--config", write_config(), "--schemes", "gauss", "radua"]) == 2
    assert "Did you mean 'radau'" in capsys.readouterr().err and not Path("lightning_logs").exists()
    assert (
        main(
            ["compare", "--config", write_config(model=SMALL, trainer={"accelerator": "cpu"}), "--trainer.devices", "2"]
        )
        == 2
    )
    assert "compare runs in one process" in capsys.readouterr().err


def test_scheme_prints_the_facts(capsys):
    assert main(["scheme", "[1/3, 1]"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "0.416666666667 -0.083333333333" in printed
    assert "order 3 R(z) (1 + 1/3 z) / (1 - 2/3 z + 1/6 z^2) R(-inf) 0 A-stable yes L-stable yes" in printed
