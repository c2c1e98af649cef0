"""A run that begins from another: with other parameters, another optimiser or another scheme."""

import math
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from helpers import LAST, QUICK, SMALL, error_in, rod, shipped, summary, trainer, write_config
from torch import nn

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main

RELEASED = Path(__file__).parent / "released"
WINDOWS = RELEASED / "format_2/levenberg_windows/last.ckpt"
X, T = np.linspace(0, 1, 7)[:, None, None], np.linspace(0, 1, 9)
INVERSE = {"equations": "u_t = k*u_xx", "observations": RELEASED / "format_1/sensors.csv"}


def cooling(k, **changes):
    return rod(parameters={"k": k}, equations="u_t = k*u_xx", exact={"u": "sin(pi*x)*exp(-k*pi^2*t)"}, **changes)


def fitted(*arguments, **settings):
    trainer().fit(model := rk.RKPINN(*arguments, **settings))
    return model


@cache
def by_levenberg():
    return rk.solve(cooling(0.1), "dgm", time_budget=1e4)


def test_levenberg_marquardt_fine_tunes_to_the_tolerance_in_a_third_of_the_steps():
    fresh, tuned = (fitted(cooling(0.12), "dgm", time_budget=1e4, start=start) for start in (None, by_levenberg()))
    assert tuned.settings.optimizer == "levenberg_marquardt" and 3 * tuned.steps_done <= fresh.steps_done
    assert tuned.solution.reported.converged and error_in(tuned.solution) < tuned.solution.reported.estimate.total
    assert error_in(by_levenberg()) < 1e-4  # the start is left as it was


@pytest.mark.slow
def test_soap_fine_tunes_to_a_fresh_runs_error_in_a_third_of_its_steps():
    start, fresh = (rk.solve(cooling(k), "dgm", steps=900) for k in (0.1, 0.12))
    assert error_in(rk.solve(cooling(0.12), start=start, steps=300)) < error_in(fresh)


@pytest.mark.parametrize(
    "settings",
    [
        {"optimizer": "adam"},
        {"optimizer": "lbfgs", "width": 9},
        {"optimizer": "soap", "scheme": "gauss", "stages": 3},
        {"optimizer": "soap", "windows": 4, "intervals": 32},
        {"optimizer": "levenberg_marquardt", "scheme": "lobatto"},
    ],
    ids=str,
)
def test_a_network_begins_as_the_start_is_with_all_its_windows(settings):
    model = rk.RKPINN(rod(initial={"u": "1.2*sin(pi*x)"}), start=WINDOWS, **settings)
    np.testing.assert_allclose(model.solution(X, T), rk.load(WINDOWS)(X, T), atol=2e-5)
    assert model.solver.start_misfit is None and model.solution.reported.converged is None


@pytest.mark.parametrize("case", ["format_1/adam", "format_2/soap_materials", "format_2/soap_complex"])
def test_adam_or_soap_is_followed_by_lbfgs(case):
    path = RELEASED / case / "last.ckpt"
    earlier, given = rk.load(path), yaml.safe_load(path.with_name("given.yaml").read_text())["model"]
    model = rk.RKPINN(earlier.problem, **given | {"optimizer": "lbfgs", "steps": 2}, start=path)
    np.testing.assert_allclose(model.solution(X, T), earlier(X, T), atol=1e-5)
    model.data.attach(model)
    before = model.held_out_loss()
    trainer().fit(model)
    assert model.held_out_loss() < before / 2


def test_a_network_of_ones_own_goes_on_from_a_solution_or_a_checkpoint():
    def network():
        return nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, 1))

    runner = trainer(callbacks=[rk.Checkpoints()], enable_checkpointing=True, max_steps=5)
    runner.fit(first := rk.RKPINN(cooling(0.1), network(), intervals=4))
    for start, own in ((first.solution, None), ("checkpoints/last.ckpt", mine := network())):
        model = rk.RKPINN(cooling(0.12, initial={"u": "3*sin(pi*x)"}), own, start=start, intervals=4)
        np.testing.assert_allclose(model.solution(X, T), first.solution(X, T), atol=1e-6)
    assert torch.equal(mine[0].weight, first.trial.network[0].weight)


def test_another_kind_of_function_is_fitted():
    model = rk.RKPINN(rod(), **SMALL | {"network": "mlp", "depth": 2}, start=rk.solve(rod(), **QUICK))
    assert error_in(model.solution) < 0.02 and 0 < model.solver.start_misfit < 0.01


def test_a_longer_time_span_keeps_the_windows_and_adds_to_them():
    solution = rk.solve(cooling(0.1, time=[0, 2]), start=WINDOWS, tolerance=1e-2, time_budget=1e4)
    assert solution.result.converged and error_in(solution) < 1e-2 and solution.trial[0].knots[-1] == 0.5


@pytest.mark.slow
def test_the_direct_solve_skips_the_coarse_levels_and_makes_its_own_estimate():
    def front(speed):
        exact = f"{speed} - 0.5*tanh(25*(x - 0.3 - {speed}*t))"
        changes = {"equations": "u_t + u*u_x = 0.01*u_xx", "boundary": {"all": f"u = {exact}"}, "exact": {"u": exact}}
        return rod(**changes, initial={"u": exact.replace("*t)", "*0)")})

    settings = {"tolerance": 1e-5, "degree": 5, "stages": 3, "time_budget": 1e4}
    cold, start = (fitted(front(speed), **settings) for speed in (0.4, 0.38))
    warm = fitted(front(0.4), **settings, start=start.solution)
    assert len(warm.solver.forward.levels) < len(cold.solver.forward.levels) and warm.solution.reported.converged
    assert error_in(warm.solution) < 2 * warm.solution.reported.estimate.total


@pytest.mark.parametrize("settings", [{}, {"vary": {"b": [0, 0.1]}}], ids=["one", "family"])
def test_a_steady_sweep_stays_on_the_branch_of_its_start(settings):
    """Bratu's problem has two solutions, and from rest Newton's method finds the lower."""
    a = 9.0
    changes = {"guess": None, "parameters": {"a": a, "heating": "a^2/2/cosh(a/4)^2"} | ({} if settings else {"b": 0})}
    changes |= {"equations": "u_xx + (1 + b)*heating*exp(u) = 0", "exact": None}
    problem = rk.Problem.from_dict(shipped("bratu").spec | changes | settings)
    solution = rk.solve(problem, start=rk.solve(shipped("bratu")), tolerance=1e-3, time_budget=1e4)
    middle = solution(0.5, **dict.fromkeys(settings.get("vary", ()), 0))
    assert middle == pytest.approx(2 * math.log(math.cosh(a / 4)), rel=2e-3)


@pytest.mark.parametrize("unknowns", [{"k": 0.7}, {"k(x)": {"guess": 0.2, "cells": 2}}], ids=["constant", "function"])
def test_unknowns_begin_at_their_learnt_values(unknowns):
    start = rk.load(RELEASED / "format_2" / ("direct_constant" if "k" in unknowns else "direct_function") / "last.ckpt")
    problem, learnt = rod(**INVERSE, unknowns=unknowns), start.evaluate("k", 0.5, 0.5)
    assert rk.RKPINN(problem, **SMALL, start=start).solution.evaluate("k", 0.5, 0.5) == pytest.approx(learnt, rel=0.01)
    trainer(max_steps=1).fit(direct := rk.RKPINN(problem, **QUICK, start=start))
    np.testing.assert_array_equal(direct.solver.forward.posed[0].problem.values, start.problem.values)


def test_the_command_line_starts_from_the_last_run_and_the_new_run_stands_alone(hasty, capsys):
    problem = {"parameters": {"k": 0.1}, "equations": "u_t = k*u_xx", "exact": {"u": "sin(pi*x)*exp(-k*pi^2*t)"}}
    fit = ["fit", "--config", write_config(problem=problem, model={"compile": False}, data={"points": 32})]
    Path(LAST).parent.mkdir(parents=True)
    Path(LAST).write_bytes(WINDOWS.read_bytes())
    tune = [*fit, "--problem.parameters.k=0.12", "--model.optimizer=adam", "--model.schedule=constant"]
    assert main([*tune, "--model.start", "last", "--model.steps=4"]) == 0 and summary(1)["error"] < 0.2
    assert "in 2 windows from the start's weights by adam" in capsys.readouterr().out
    assert main(["fit", "--config", "lightning_logs/version_1/config.yaml", "--model.steps=2"]) == 0
    assert main([*tune, "--model.start", LAST, "--model.steps=3", "--ckpt_path", "auto"]) == 0
    assert summary(2)["steps"] == 3
    assert main(["predict", *tune[1:], "--model.start", LAST, "--ckpt_path=last", "--grid=3"]) == 0
    Path(LAST).unlink()
    assert main(["fit", "--ckpt_path", LAST.replace("_0", "_2"), "--model.steps=4"]) == 0
    unbroken, resumed = (rk.load(LAST.replace("_0", f"_{n}"))(X, T) for n in (1, 2))
    np.testing.assert_array_equal(resumed, unbroken)


def test_a_run_by_gradients_from_a_start_by_levenberg_marquardt_resumes_and_loads_by_gradients():
    """The two optimisers' networks are alike here, so the weights do not say which trained them."""

    def run(steps, **more):
        model = rk.RKPINN(rod(), start=WINDOWS, compile=False)
        runner = trainer(callbacks=[rk.Checkpoints()], enable_checkpointing=True, max_steps=steps)
        runner.fit(model, rk.SobolDataModule(32), **more)
        return model

    run(2)
    resumed = run(4, ckpt_path="last")
    assert (resumed.settings.optimizer, resumed.steps_done) == ("soap", 4)
    (bare := rk.RKPINN(rod(), start=WINDOWS, compile=False)).load_state_dict(resumed.state_dict())
    np.testing.assert_allclose(bare.solution(X, T), resumed.solution(X, T), atol=1e-6)


def test_auto_does_not_take_a_run_with_no_start_for_one_with_a_start(hasty):
    fit = ["fit", "--config", write_config(model=QUICK), "--ckpt_path", "auto"]
    assert main(fit) == main([*fit, "--model.start", LAST]) == 0 and summary(1)["converged"]


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        ({}, {"start": "none.ckpt"}, "start: none.ckpt: no such checkpoint"),
        ({}, {"start": 3}, "give a checkpoint's path, or a solution"),
        ({"time": None, "initial": None, "exact": None, "equations": "u_xx = 1"}, {}, "in time, and this .* steady"),
        ({}, {"optimizer": "adam", "windows_together": False}, "trains all its windows at once"),
    ],
)
def test_a_start_that_cannot_be_used_is_refused(problem, settings, message):
    with pytest.raises(rk.InputError, match=message):
        rk.RKPINN(rod(**problem), **{"start": WINDOWS} | settings)


def test_a_start_that_offers_nothing_is_warned_of_and_a_changed_checkpoint_points_to_start():
    with pytest.warns(rk.RunWarning, match=r"model\.start has no effect"):
        rk.RKPINN(rod(), start=WINDOWS, optimizer="gauss_newton")
    with pytest.raises(rk.InputError, match="begin a new run from it with 'start'"):
        rk.RKPINN.load_from_checkpoint(RELEASED / "format_1/adam/last.ckpt", optimizer="lbfgs")
