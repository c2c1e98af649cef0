"""Counted work: a run does not depend on the clock, and one that had a time budget can be repeated."""

import itertools
import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from helpers import rod, shipped, summary, write_config

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.dispatch import make_solver
from rkpinn_lightning.solvers.settings import Settings
from rkpinn_lightning.work import Budget, OutOfWork, check_work, limited, spend

SHOCK = {"equations": "u_t + diff(u^2/2, x) = 0", "initial": {"u": "x < 0.3"}, "exact": None}
SHOCK |= {"boundary": {"x_min": "u = 1", "x_max": "u = 0"}}
FAMILY = {"vary": {"k": [0.05, 0.2]}, "equations": "u_t = k*u_xx", "exact": None}
NETWORK = {"network": "dgm", "depth": 1, "points": 32}
RUNS = {
    "direct": (lambda: rod(**SHOCK), {"stages": 2, "degree": 4}, 0.012),
    "inverse": (lambda: shipped("cooling_fin"), {"tolerance": 1e-12}, 0.012),
    "family": (lambda: rod(**FAMILY), {"tolerance": 1e-12, "stages": 3, "degree": 4}, 0.008),
    "levenberg": (rod, NETWORK | {"optimizer": "levenberg_marquardt", "tolerance": 1e-12}, 0.008),
}


@pytest.fixture
def clock(monkeypatch):
    """Sets a clock that goes on by so many seconds whenever it is read, which is at every count of work."""

    def set_clock(tick):
        ticks = itertools.count()
        monkeypatch.setattr("time.monotonic", lambda: next(ticks) * tick)

    return set_clock


def answer(problem, **settings):
    with warnings.catch_warnings(action="ignore", category=rk.RunWarning):
        solution = rk.solve(problem, **settings)
    values = solution(
        np.linspace(0, 1, 9) * problem.domain.sides[0], problem.end, **dict.fromkeys(problem.spec.get("vary", ()), 0.1)
    )
    return values.tobytes(), solution.result.status, solution.result.estimate, solution.result.unknowns


def run_out(solver):
    solver.begin()
    while not solver.finished:
        solver.step({})
    return solver


@pytest.mark.parametrize("name", RUNS)
def test_a_run_that_its_effort_ends_is_the_same_at_any_speed(name, clock):
    (make, settings, effort), answers = RUNS[name], []
    for tick in (1e-9, 100.0):
        clock(tick)
        answers.append(answer(make(), **settings, effort=effort))
    assert answers[0] == answers[1] and answers[0][1] == "out_of_time"


def test_more_effort_gives_a_better_answer_and_most_of_it_is_used():
    little, more = (
        run_out(make_solver(rod(**SHOCK), None, Settings(stages=2, degree=4, effort=e))[0]) for e in (0.01, 0.04)
    )
    assert more.result.estimate.total < little.result.estimate.total
    assert "within an effort of 0.04. Raise model.effort" in more.result.message
    for solver in (little, more):
        assert 0.5 < solver.budget.spent / solver.budget.allowed < 1.05


def test_effort_multiplies_the_default_steps_of_training_by_gradients(hasty, capsys):
    assert main(["fit", "--config", write_config(model={"network": "mlp", "effort": 0.003, "compile": False})]) == 0
    assert summary()["steps"] == 6 and "model.effort" not in "".join(capsys.readouterr())


@pytest.mark.parametrize(("model", "trainer"), [({"steps": 3}, {}), ({}, {"max_steps": 3})])
def test_a_given_length_outweighs_effort_and_says_so(model, trainer, hasty, capsys):
    model = model | {"network": "mlp", "effort": 2, "compile": False}
    assert main(["fit", "--config", write_config(model=model, trainer=trainer)]) == 0
    assert summary()["steps"] == 3 and "".join(capsys.readouterr()).count("model.effort has no effect") == 1


@pytest.mark.parametrize("tick", [2e-5, 2e-4])
def test_a_time_budget_is_kept_and_mostly_used_at_any_speed(tick, clock):
    clock(tick)
    solver = run_out(make_solver(rod(**SHOCK), None, Settings(stages=2, degree=4, time_budget=1))[0])
    assert solver.result.status == "out_of_time" and "within 1 s. Raise model.time_budget" in solver.result.message
    assert 0.5 < solver.budget.elapsed < 1.05


@pytest.mark.parametrize(
    "settings",
    [{"stages": 2, "degree": 4}, {"network": "mlp", "width": 8, "depth": 1, "steps": 10**4, "compile": False}],
    ids=["direct", "gradients"],
)
def test_the_schedule_in_the_summary_repeats_a_run_that_had_a_time_budget(settings, clock, hasty):
    problem = SHOCK if "degree" in settings else {}
    config, found = write_config(problem=problem, model=settings | {"time_budget": 2}, data={"points": 16}), []
    for number, tick in enumerate((2e-4 if problem else 1e-2, 1e-9)):
        clock(tick)
        repeat = ["--model.work_schedule", json.dumps(summary()["work_schedule"])] if number else []
        assert main(["fit", "--config", config, "--seed_everything", "0", *repeat]) == 0
        found.append(rk.load(f"lightning_logs/version_{number}/checkpoints/last.ckpt")(np.linspace(0, 1, 9), 1.0))
    assert np.array_equal(*found) and len(summary()["work_schedule"]) > 5


@pytest.mark.parametrize("schedule", [[[1.0]], [[2, 5], [1, 5]], [[0, -1]], [[0, 0]], [[0, float("nan")]]])
def test_a_schedule_that_no_run_recorded_is_refused(schedule):
    with pytest.raises(rk.InputError, match="work_schedule: give pairs"):
        rk.solve(rod(), work_schedule=schedule)


def test_a_first_march_that_is_cut_short_says_how_far_it_got_and_resumes():
    problem, x = rod(equations="u_t = 0.1*u_xx + u^2 - exp(-0.2*pi^2*t)*sin(pi*x)^2"), np.linspace(0, 1, 9)
    first = make_solver(problem, None, Settings())[0]
    for _ in range(5):
        first.step({})
    solver = run_out(make_solver(problem, None, Settings(effort=first.budget.spent / first.budget.allowed))[0])
    reached = solver.result.reached
    assert 0 < reached < 1 and f"no answer past t = {reached:g}" in solver.result.message
    assert not solver.result.trusted
    exact = np.sin(np.pi * x) * np.exp(-0.1 * np.pi**2 * reached)
    assert solver.function.values(x[:, None], np.array([[reached]]))[:, 0, 0] == pytest.approx(exact, abs=1e-3)
    longer = make_solver(problem, None, replace(solver.settings, effort=1))[0]
    longer.load_state_dict(solver.state_dict())
    assert run_out(longer).result.converged and longer.result.reached is None


@pytest.mark.parametrize("limit", [{"time_budget": 1e-3}, {"effort": 1e-6}])
def test_the_command_gives_an_account_of_a_run_that_could_do_nothing(limit, capsys):
    assert main(["fit", "--config", write_config(model=limit)]) == 0
    assert "There is no answer past t = 0." in capsys.readouterr().out
    assert (summary()["status"], summary()["trusted"], summary()["reached"]) == ("out_of_time", False, 0)


def test_a_log_says_what_share_of_the_work_is_done(capsys, clock, hasty):
    clock(31.0)
    assert (
        main(["fit", "--config", write_config(problem=SHOCK, model={"stages": 2, "degree": 4, "effort": 0.005})]) == 0
    )
    shares = [
        int(line.split("; ")[-1].split("%")[0])
        for line in capsys.readouterr().out.splitlines()
        if "% of the work" in line
    ]
    assert shares == sorted(shares) and shares[0] < 30 and 50 < shares[-1] <= 100


def test_work_within_a_limit_counts_for_every_budget_around_it():
    with (outer := Budget(1.0)).counting():
        with limited(1e-3), pytest.raises(OutOfWork):
            while True:
                spend(calls=10)
                check_work()
        check_work()
    assert outer.spent == pytest.approx(1e-3, rel=0.1)
