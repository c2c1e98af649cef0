"""How the direct solve plans its levels, and what it concludes from them. Work is counted, never timed."""

import itertools

import numpy as np
import pytest
import torch
from helpers import error_of, rod, shipped, solved, trainer

from rkpinn_lightning.solvers.direct import levels, refiner
from rkpinn_lightning.solvers.direct.march import March
from rkpinn_lightning.solvers.direct.stepping import AdaptiveSteps
from rkpinn_lightning.training.module import RKPINN


@pytest.mark.parametrize(("growth", "order"), [(2, 1), (1.5, 2.5), (3, 0.7)])
def test_richardsons_rule_gives_the_rest_of_an_orthogonal_series(growth, order, monkeypatch):
    monkeypatch.setattr(levels, "POLICY", levels.LevelEstimatePolicy(fall_power=1))
    terms = np.arange(1.0, 1e6) ** -(order + 0.5)  # cut off after n terms, it is out by n^-order
    coarse, fine = 200, round(200 * growth)
    change, error = np.linalg.norm(terms[coarse:fine]), np.linalg.norm(terms[fine:])
    assert levels.tail(growth**-order) * change == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize(
    ("name", "tolerance", "counts"),
    [
        ("heat_fast", 1e-4, [3]),
        ("wave_fast", 5e-4, [3]),
        pytest.param("wave_fast", 1e-4, [3, 4], marks=pytest.mark.slow),
    ],
)
def test_rough_data_converge_in_few_levels_with_a_close_estimate(name, tolerance, counts):
    model = solved(shipped(name), tolerance=tolerance)
    result, error = model.solver.result, error_of(model)
    assert result.converged and error < result.estimate.total < 3 * error
    # The change alone would have called for another level.
    assert len(model.solver.forward.levels) in counts and model.solver.forward.levels[-1].change > tolerance


def test_an_error_that_many_steps_add_up_to_is_not_extrapolated_away():
    exact = "exp(-0.002*pi^2*t)*sin(pi*(x - t))*sin(pi*(y - 3*t))"
    drift = {"equations": "u_t + u_x + 3*u_y = 0.001*laplace(u)", "boundary": dict.fromkeys("xy", "periodic")}
    problem = rod(domain={"box": [[-1, 1]] * 2}, time=[0, 5], initial={"u": exact}, exact={"u": exact}, **drift)
    trainer(max_epochs=3).fit(model := RKPINN(problem, time_budget=1e4))
    assert error_of(model) < model.solver.result.estimate.total


@pytest.mark.slow
def test_the_estimate_covers_a_long_drift_in_three_dimensions():
    exact = "exp(-0.003*pi^2*t)*sin(pi*(x - t))*sin(pi*(y - 2*t))*sin(pi*(z + t))"
    drift = {"equations": "u_t + u_x + 2*u_y - u_z = 0.001*laplace(u)", "boundary": dict.fromkeys("xyz", "periodic")}
    problem = rod(domain={"box": [[-1, 1]] * 3}, time=[0, 10], initial={"u": exact}, exact={"u": exact}, **drift)
    model = solved(problem, tolerance=5e-4)
    assert len(model.solver.forward.levels) > 2 and error_of(model) < model.solver.result.estimate.total


def test_a_fault_in_time_is_not_mended_in_space():
    source = "(2*cos(60*t) - 60*x*(1 - x)*sin(60*t))"
    exact = "x*(1 - x)*cos(60*t)"
    problem = rod(equations=f"u_t = u_xx + {source}", initial={"u": exact}, exact={"u": exact})
    model = solved(problem, tolerance=1e-6)
    found = model.solver.forward.levels[1:]  # the first change comes with the second level
    assert model.solver.result.converged and error_of(model) < 1e-6 and len(found) > 1
    for before, after in itertools.pairwise(found):
        assert after.functions < 1.35 * before.functions and after.intervals > before.intervals


def test_a_lattice_that_would_not_fit_in_memory_is_said_to_be_why(monkeypatch):
    monkeypatch.setattr(refiner, "MAX_LATTICE_BYTES", 3e6)
    model = solved(shipped("heat_fast"))
    assert model.solver.result.status == "out_of_memory" and error_of(model) < model.solver.result.estimate.total


@pytest.mark.parametrize("seed", range(5))
def test_a_foreseen_number_of_steps_is_met_and_not_much_exceeded(seed):
    fewest, loss = 8 * 2 ** np.random.default_rng(seed).uniform(0, 6), RKPINN(rod()).loss
    controller, knots = AdaptiveSteps(1.0).following(1.0, 8, fewest).start(loss), [0.0]
    while knots[-1] < 1:
        controller.propose(knots)
        knots.append(controller.judge(knots, 0.0, True))
    assert fewest <= len(knots) - 1 <= 4 / 3 * fewest


def test_a_pass_on_a_box_goes_on_from_format_1_which_has_a_square_for_each_point():
    model = RKPINN(shipped("steel_plate"))
    posed = model.solver.forward.posed
    march = March(*posed, refiner.Refiner(model.settings, None).first(*posed)).begin()
    while not march.attempt():
        pass
    state = {key: value for key, value in march.state().items() if key != "excess"}
    state["squares"] = [march.squares[0].repeat_interleave(36) / 36, torch.ones(7).double()]
    restored = March.restore(state, *posed)
    torch.testing.assert_close(restored.squares[0], march.squares[0])
    assert [len(x) for x, _ in restored.residuals()] == [len(squares) for _, squares in restored.residuals()]
    restored.knots, restored.pieces = list(march.knots), list(march.pieces)
    torch.testing.assert_close(restored.finish().pieces[-1], march.finish().pieces[-1])
