from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import SMALL, rod, solved, summary, trainer, write_config
from scipy.optimize import curve_fit
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.io.files import write_table
from rkpinn_lightning.problem.scales import Scales
from rkpinn_lightning.studies.inverse.inference import Inference

ROD = {"equations": ["u_t = k*u_xx"], "initial": {"u": "a*sin(pi*x)"}, "unknowns": {"k": 0.5, "a": 2}, "exact": None}


def decay(points, k, a):
    return a * np.sin(np.pi * points[1]) * np.exp(-k * np.pi**2 * points[0])


def measure(right=lambda p: decay(p, 0.1, 1), seed=0, noise=0.01, rows=60, **more):
    rng = np.random.default_rng(seed)
    points = rng.random((2, rows))
    values = right(points) + noise * rng.normal(size=rows)
    write_table(Path("data.csv"), {"t": points[0], "x": points[1], "u": values, **more})
    return points, values


def misfit_of(inference, predict):
    """The misfit to the measurements, as a function of the unknowns."""
    return lambda values: predict(values).reshape(inference.data.values.shape) - inference.data.values


def inverse(**changes):
    return rod(**ROD | {"observations": "data.csv"} | changes)


@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.slow
def test_estimates_and_standard_errors_are_those_of_the_closed_form(stated):
    noise = np.linspace(0.002, 0.03, 60) if stated else 0.01
    points, values = measure(noise=noise, **{"Sigma": noise} if stated else {})
    best, covariance = curve_fit(decay, points, values, (0.1, 1), noise if stated else None, stated)
    found = solved(inverse()).solver.result
    assert list(found.unknowns.values()) == pytest.approx(best, rel=1e-4)
    assert list(found.standard_errors.values()) == pytest.approx(np.diag(covariance) ** 0.5, rel=1e-2)
    assert found.converged and not found.warnings


@pytest.mark.slow
def test_two_standard_errors_cover_the_truth_about_95_times_in_100():
    covered = []
    for seed in range(150):
        points, values = measure(seed=seed)
        best = curve_fit(decay, points, values, (0.1, 1))[0]
        inference = Inference(Scales(inverse()))
        misfit = misfit_of(inference, lambda near, points=points: decay(points, *near))
        jacobian = inference.jacobian(misfit, best)
        errors = inference.report(best, misfit(best), jacobian, 0 * best)["standard_errors"]
        covered += list(np.abs(best - (0.1, 1)) < 2 * np.array(list(errors.values())))
    assert 0.91 < np.mean(covered) < 0.985


def two_rods(rows_of_v, **more):
    """Inference for two rods, of which the second is measured in its first rows only, and their misfit."""
    points, _ = measure()
    v = np.where(np.arange(60) < rows_of_v, decay(points, 0.03, 1) + 0.01, np.nan)
    measure(v=v, **more)
    spec = {"equations": ["u_t = k*u_xx", "v_t = c*v_xx"], "initial": dict.fromkeys("uv", "sin(pi*x)")}
    problem = inverse(fields=["u", "v"], boundary={"all": ["u = 0", "v = 0"]}, unknowns={"k": 1, "c": 1}, **spec)
    inference = Inference(Scales(problem))
    return inference, misfit_of(inference, lambda values: np.column_stack([decay(points, k, 1) for k in values]))


def test_one_measurement_that_is_fitted_exactly_still_has_noise():
    inference, misfit = two_rods(1)
    values = np.array([0.1, 0.03])
    for _ in range(10):
        jacobian = inference.jacobian(misfit, values)
        values = inference.step(values, misfit(values), jacobian)
    error = inference.report(values, misfit(values), jacobian, 0 * values)["standard_errors"]["c"]
    assert 0.2 < abs(values[1] - 0.03) / error < 2


def test_one_fields_deviations_do_not_vouch_for_another():
    inference, misfit = two_rods(60, u_sigma=np.full(60, 0.01))
    assert not inference.faults(misfit([0.1, 0.03])) and inference.faults(misfit([0.1, 3]))


def test_sensitivities_are_right_after_a_guess_a_million_times_too_large():
    points, _ = measure()
    inference = Inference(Scales(inverse(unknowns={"k": 1e5, "a": 1})))
    jacobian = inference.jacobian(lambda near: decay(points, *near)[:, None], np.array([0.1, 1]))
    np.testing.assert_allclose(jacobian[:, 0], -(np.pi**2) * points[0] * decay(points, 0.1, 1), rtol=1e-2)


@pytest.mark.slow
def test_a_boundary_constant_in_a_system_with_gaps_in_the_data():
    t, x = np.random.default_rng(0).random((2, 30))
    u, v = 3 * x + 0 * t, np.exp(-2 * t) * 3 * x
    u[::2], v[1::2] = np.nan, np.nan
    rows = [
        ";".join("" if np.isnan(n) else repr(float(n)).replace(".", ",") for n in row)
        for row in zip(v, x, t, u, strict=True)
    ]
    Path("data.csv").write_text("\n".join(["V;x;time;u", *rows, ";0,5;0,5;"]), "utf-16")
    problem = inverse(
        fields=["u", "v"],
        equations=["u_t = u_xx", "v_t = -r*v"],
        initial={"u": "3*x", "v": "3*x"},
        boundary={"x_min": "u = 0", "x_max": "u_n = q"},
        unknowns={"q": 0, "r": 1},
    )
    assert solved(problem).solution.unknowns == pytest.approx({"q": 3, "r": 2}, rel=1e-5)


@pytest.mark.slow
def test_a_nonlinear_problem():
    def front(p, nu=0.05):
        return 1 / (1 + np.exp((p[1] - 0.25 - p[0] / 2) / (2 * nu)))

    measure(front, noise=1e-3)
    edge = "1/(1 + exp((x - 0.25 - t/2)/(2*nu)))"
    problem = inverse(
        equations="u_t + u*u_x = nu*u_xx", initial={"u": edge}, boundary={"all": f"u = {edge}"}, unknowns={"nu": 0.3}
    )
    assert solved(problem, tolerance=1e-3).solution.unknowns["nu"] == pytest.approx(0.05, rel=5e-3)


@pytest.mark.slow
def test_a_wave_speed_is_found_past_false_minima():
    measure(lambda p: np.sin(2 * np.pi * (p[1] - 2.5 * p[0])))
    periodic = {"initial": {"u": "sin(2*pi*x)"}, "boundary": {"x": "periodic"}}
    found = solved(inverse(equations="u_t + c*u_x = 0", unknowns={"c": 0.3}, **periodic), tolerance=1e-2).solver.result
    assert found.unknowns["c"] == pytest.approx(2.5, rel=1e-3) and found.fits_data


@pytest.mark.parametrize(
    ("changes", "undetermined"),
    [
        ({"equations": "u_t = k*m*u_xx", "unknowns": {"k": 0.5, "m": 1, "a": 2}}, ["k", "m"]),
        ({"equations": "u_t = (k + m)*u_xx", "unknowns": {"k": 0.5, "m": 0.01, "a": 2}}, ["k", "m"]),
        ({"equations": "u_t = k*u_xx + m*(t > 2)", "unknowns": {"k": 0.5, "m": 0, "a": 2}}, ["m"]),
    ],
)
def test_what_the_data_cannot_determine_is_named(changes, undetermined):
    measure()
    found = solved(inverse(**changes), tolerance=1e-2).solver.result
    assert found.undetermined == undetermined and "cannot determine" in found.warnings[0]
    assert (
        found.unknowns["a"] == pytest.approx(1, abs=3 * found.standard_errors["a"])
        and found.standard_errors["a"] < 0.01
    )


def test_measurements_of_nothing_but_noise_determine_nothing():
    points, _ = measure(lambda p: decay(p, 0.1, 1e-3))
    inference, values = Inference(Scales(inverse())), np.array([0.1, 1e-3])
    misfit = misfit_of(inference, lambda near: decay(points, *near))
    jacobian = inference.jacobian(misfit, values)
    assert "k" in inference.report(values, misfit(values), jacobian, 0 * values)["undetermined"]


def verdict(guesses, values, predict, **changes):
    """What is reported of a fit at some values, in a problem with some first guesses."""
    inference, values = Inference(Scales(inverse(unknowns=guesses, **changes))), np.array(values)
    misfit = misfit_of(inference, predict)
    return inference.report(values, misfit(values), inference.jacobian(misfit, values), 0 * values)


@pytest.mark.parametrize("guess", [0, 1e-9, 0.1, 1e7])
def test_the_verdict_on_a_fit_does_not_depend_on_the_guess(guess):
    points, values = measure()
    best, covariance = curve_fit(decay, points, values, (0.1, 1))
    sound = verdict({"k": guess, "a": 1}, best, lambda near: decay(points, *near))
    assert not sound["warnings"]
    assert list(sound["standard_errors"].values()) == pytest.approx(np.diag(covariance) ** 0.5, rel=1e-3)

    def product(near):
        return decay(points, near[0] * near[1], near[2])

    tied = verdict({"k": guess, "m": 1, "a": 1}, [best[0], 1, best[1]], product, equations="u_t = k*m*u_xx")
    assert tied["undetermined"] == ["k", "m"] and "cannot determine" in tied["warnings"][0]

    # A loss that acts all the time is known to be small. One that acts for a moment could be of any size.
    for length, undetermined, warning in ((1, [], "cannot be told from zero"), (0.003, ["m"], "cannot determine")):

        def lossy(near, length=length):
            return decay(points, *best) * np.exp(-near[0] * np.minimum(points[0], length))

        changes = {"equations": f"u_t = 0.1*u_xx - m*u*(t < {length})", "initial": {"u": "sin(pi*x)"}}
        found = verdict({"m": guess}, [1e-3], lossy, **changes)
        assert found["undetermined"] == undetermined and warning in found["warnings"][0]


@pytest.mark.parametrize("guess", [1e-12, 1e9])
def test_the_steps_leave_a_guess_that_the_measurements_do_not_feel(guess):
    points, measured = measure()
    inference, values = Inference(Scales(inverse(unknowns={"k": guess, "a": 1}))), np.array([guess, 1])
    misfit = misfit_of(inference, lambda near: decay(points, *near))
    for _ in range(12):
        jacobian = inference.jacobian(misfit, values, table := misfit(values))
        trials = (inference.step(values, table, jacobian, damping) for damping in (0.1, 1, 10))
        values = min(trials, key=lambda near: inference.objective(misfit(near)))
    assert values[0] == pytest.approx(curve_fit(decay, points, measured, (0.1, 1))[0][0], rel=0.05)


def test_an_arrhenius_factor_is_found_from_a_guess_of_one():
    t = np.linspace(80, 2000, 25)
    write_table(Path("data.csv"), {"t": t, "n": 1 / (1 / 1100 + 1.6e9 * np.exp(-34.3) * t)})
    spec = {"fields": ["n"], "time": [0, 2000], "equations": "n_t = -A*exp(-34.3)*n^2", "initial": {"n": 1100}}
    found = rk.solve(rk.Problem(**spec, unknowns={"A": 1}, observations="data.csv"), tolerance=1e-3).result
    assert found.unknowns["A"] == pytest.approx(1.6e9, rel=1e-3) and found.trusted and not found.warnings


def test_a_poor_fit_does_not_blame_the_data():
    points, _ = measure()
    found = verdict({"k": 1e9, "a": 1}, [1e9, 1], lambda near: decay(points, *near))
    assert "k" in found["undetermined"] and not any("cannot determine" in warning for warning in found["warnings"])


@pytest.mark.slow
def test_a_bound_holds_and_a_poor_fit_is_reported():
    measure(sigma=np.full(60, 0.01))
    found = solved(inverse(unknowns={"k": {"guess": 0.5, "bounds": [0.2, None]}, "a": 2}), tolerance=1e-2).solver.result
    assert found.unknowns["k"] == pytest.approx(0.2)
    assert ["k lies on its bound" in found.warnings[0], "stated deviations" in found.warnings[1]] == [True] * 2


@pytest.mark.slow
@pytest.mark.parametrize("model", [{}, SMALL | {"steps": 400}], ids=["direct", "dgm"])
def test_the_command_line_reports_the_unknowns_and_needs_the_table_no_more(model, capsys):
    measure()
    problem = ROD | {"observations": "data.csv", "monitor": {"flux": "k*u_x^2"}}
    assert main(["fit", "--config", write_config(problem=problem, model=model, data={"points": 64})]) == 0
    result = summary()
    for name, right in (("k", 0.1), ("a", 1)):
        assert abs(result["unknowns"][name] - right) < 3 * result["standard_errors"][name] < 0.1 * right
    assert f"{result['unknowns']['k']:.6g} +- " in capsys.readouterr().out
    logged = EventAccumulator("lightning_logs/version_0").Reload()
    assert logged.Scalars("unknowns/k")[-1].value == pytest.approx(result["unknowns"]["k"])
    assert logged.Scalars("loss/observations")

    assert main(["predict", "--ckpt_path", "last", "--grid", "3", "--output", "data.csv"]) == 2
    assert "would overwrite an input" in capsys.readouterr().err
    with pytest.raises(rk.InputError, match=r"problem.unknowns lists \['a', 'k'\]"):
        rk.load("lightning_logs/version_0/checkpoints/last.ckpt", problem=inverse())
    measure(seed=1)
    assert main(["fit", "--config", "rod.yaml", "--ckpt_path", "last"]) == 2
    assert "other measurements" in capsys.readouterr().err
    Path("data.csv").unlink()
    assert main(["test", "--ckpt_path", "last"]) == 0
    assert summary(folder="test")["standard_errors"] == result["standard_errors"]
    solution = rk.load("lightning_logs/version_0/checkpoints/last.ckpt")
    assert solution.unknowns == result["unknowns"] and solution.evaluate("k", 0.5, 0.5) == result["unknowns"]["k"]


@pytest.mark.parametrize(
    ("settings", "cut"), [({"tolerance": 1e-2}, 12), (SMALL | {"steps": 8, "schedule": "constant"}, 4)]
)
@pytest.mark.slow
def test_resuming_in_the_middle_changes_nothing(settings, cut):
    measure()

    def run(max_steps, resume=None):
        torch.manual_seed(0)
        model, runner = rk.RKPINN(inverse(), **settings), trainer(max_steps=max_steps)
        runner.fit(model, ckpt_path=resume, weights_only=True)
        runner.save_checkpoint("saved.ckpt")
        return model.solution.unknowns, model.solution(0.3, 0.4), model.steps_done

    whole = run(-1)
    assert run(cut) != whole == run(-1, "saved.ckpt")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observations": None}, "problem.observations: the unknowns need measurements"),
        ({"unknowns": None, "parameters": {"k": 1, "a": 1}}, "there is nothing to learn"),
        ({"unknowns": {"k": 1, "a": 1, "b": 1}}, "unknowns.b: no equation or condition holds it"),
        ({"unknowns": {"k": [0, 1], "a": 1}}, "unknowns.k: give a first guess"),
        ({"unknowns": {"k": {"guess": 2, "bounds": [0, 1]}, "a": 1}}, r"must lie in \[low, high\]"),
        ({"unknowns": {"k": {"gues": 2}, "a": 1}}, "Did you mean 'guess'"),
        ({"parameters": {"k": 1}}, "'k' is already in use"),
        ({"observations": "gaps.csv"}, "gaps.csv: row 3, column 'u_sigma': give a standard deviation above 0"),
        ({"time": [0, 0.5]}, "data.csv: row .* is outside the domain or the time span"),
    ],
)
def test_bad_inverse_problems_are_refused(changes, message):
    measure()
    Path("gaps.csv").write_text("t,x,u,u_std\n0,0,,\n0.1,0.5,1,\n0.2,0.5,1,0.1\n")
    with pytest.raises(rk.InputError, match=message):
        inverse(**changes)
