"""What a run says when it has failed or was cut short. It must be true of that run, and of that problem."""

from pathlib import Path

import pytest
from helpers import ROD, quietly, rod, summary, write_config

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.solvers.result import Estimate, Result, Status

PLATE = {"fields": ["u"], "domain": {"box": [[0, 2], [0, 1]]}, "equations": ["laplace(u) = 0"]}
FAILURES = {Status.NO_SOLUTION, Status.DIVERGED, Status.INCONSISTENT}


@pytest.mark.parametrize("status", Status)
def test_no_estimate_vouches_for_a_solve_that_failed(status):
    result = Result(status, estimate=Estimate(*[1e-9] * 4))
    assert result.trusted == (status not in FAILURES)
    assert any("DO NOT TRUST" in doubt for doubt in result.doubts()) != result.trusted
    assert not result.ending_at(0.5).trusted


def test_a_span_too_long_to_compute_is_not_trusted():
    result = quietly(rod(time=[0, 1e300], exact=None)).result
    assert result.status == "diverged" and not result.trusted


def test_a_steady_run_that_is_cut_short_does_not_speak_of_time():
    result = quietly(rk.Problem(**PLATE, boundary={"all": "u = exp(x)*sin(y)"}), time_budget=1e-3).result
    assert result.status == "no_solution" and not result.trusted
    assert "first solve" in result.message and "through time" not in result.message


@pytest.mark.parametrize(
    ("boundary", "named", "unnamed"),
    [
        ({"all": "u = exp(x)*sin(y)"}, ["round-off"], ["jump", "corner", "singular"]),
        ({"y_max": "u = 1", "y_min": "u = 0", "x": "u = 0"}, ["singular", "y = 1"], ["round-off"]),
    ],
)
def test_advice_after_a_stall_names_only_what_the_problem_has(boundary, named, unnamed):
    solver = rk.RKPINN(rk.Problem(**PLATE, boundary=boundary), tolerance=1e-14).solver
    solver.begin()
    while not solver.forward.levels:
        solver.step({})
    advice = solver.advice(Result(Status.STALLED))
    assert all(word in advice for word in named) and not any(word in advice for word in unnamed), advice


def test_a_guess_that_was_never_moved_is_not_listed_as_learnt():
    Path("data.csv").write_text("t,x,u\n0.5,0.5,0.61\n1,0.5,0.37\n")
    spec = {"equations": ["u_t = k*u_xx"], "unknowns": {"k": 0.7}, "observations": "data.csv", "exact": None}
    result = quietly(rk.Problem(**ROD | spec), time_budget=1e-3).result
    assert result.unknowns == {} and not result.trusted
    main(["fit", "--config", write_config(problem=spec, model={"time_budget": 1e-3})])
    assert "unknowns" not in summary()
