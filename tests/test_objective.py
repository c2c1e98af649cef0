"""Every solver minimises the one loss: its measurements and the user's weights."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import QUICK, SMALL, formula, full_batch, rod, trainer

import rkpinn_lightning as rk
from rkpinn_lightning.io.files import write_table
from rkpinn_lightning.loss import OBSERVATIONS, Loss
from rkpinn_lightning.problem.scales import Scales
from rkpinn_lightning.schemes import make_scheme
from rkpinn_lightning.solvers.direct.march import March, Plan
from rkpinn_lightning.solvers.direct.stepping import GivenSteps
from rkpinn_lightning.spaces import Splines

LINE = Splines((np.array([0, 0.2, 0.7, 1]),), 3, ())

CLASH = rod(initial={"u": 1}, equations="u_t = 0.1*u_xx + (x > 0.5)", exact=None)
"""No smooth function meets its terms together, so their weights decide which gives way."""


def direct_terms(weights):
    """The unweighted terms after a pass in a coarse basis, by kind, and the coefficients."""
    scales, scheme = Scales(CLASH), make_scheme("radau", 2)
    plan = Plan(LINE, torch.ones(1).double(), GivenSteps(1e-12, [0, 0.01, 1]))
    trial = March(Loss(CLASH, scheme, scales, weights), scales, plan).begin().finish().expansion
    terms = (plain := Loss(CLASH, scheme, scales))(trial, full_batch(plain, [0, 0.01, 1], 256))
    return {name.split("/")[0]: value.item() for name, value in terms.items()}, trial.coefficients


def trained_terms(weights):
    settings = {"width": 8, "depth": 1, "intervals": 2, "stages": 1, "steps": 60, "points": 32, "compile": False}
    weights = dict.fromkeys(("initial", "boundary"), 1) | weights
    solution = rk.solve(CLASH, "mlp", learning_rate=0.05, weights=weights, **settings)
    plain = Loss(CLASH, solution.grid.scheme, Scales(CLASH))
    terms = plain(solution.trial, full_batch(plain, solution.grid.knots, 256))
    return {name.split("/")[0]: value.item() for name, value in terms.items()}, None


@pytest.mark.filterwarnings("ignore::rkpinn_lightning.RunWarning")
@pytest.mark.parametrize(("terms", "factors"), [(direct_terms, (1e4, 1e-6)), (trained_terms, (30, 0.03))])
@pytest.mark.parametrize("kind", ["equation", "initial", "boundary"])
def test_a_heavier_term_ends_smaller_under_either_solver(terms, factors, kind, hasty):
    heavy, light = (terms({kind: factor})[0] for factor in factors)
    assert heavy[kind] < 0.5 * light[kind]
    assert any(heavy[other] > 2 * light[other] for other in heavy)


def test_only_the_ratios_of_the_weights_matter_to_the_direct_solve():
    one, other = ({"equation": 8}, {"initial": 1 / 8, "boundary": 1 / 8})
    torch.testing.assert_close(direct_terms(one)[1], direct_terms(other)[1], rtol=0, atol=1e-7)
    assert (direct_terms(one)[1] - direct_terms({"equation": 1.001})[1]).abs().max() > 1e-3


def test_mild_weights_leave_a_smooth_solve_as_accurate():
    wave = rod(equations="u_tt = u_xx", initial={"u": "sin(pi*x)", "u_t": 0}, exact=None)
    solution = rk.solve(wave, weights={"initial": 3, "boundary/all": 0.5})
    assert solution.result.converged and solution(0.5, 1.0) == pytest.approx(-1, abs=1e-6)


@pytest.mark.parametrize("kind", ["equation/1", "initial/u_t", "boundary"])
def test_a_term_that_is_weighted_away_still_counts_against_convergence(kind):
    wave = {"equations": "u_tt = u_xx + 1", "initial": {"u": "sin(pi*x)", "u_t": "sin(2*pi*x)"}, "exact": None}
    model = rk.RKPINN(rod(**wave), **QUICK, weights={kind: 0})
    trainer(max_epochs=2).fit(model)
    assert (
        len(model.solver.forward.levels) == 2 and not model.solver.result.converged and not model.solver.result.trusted
    )


def measured(**settings):
    t, x = np.random.default_rng(0).random((2, 9))
    sigma, u = np.linspace(0.1, 0.9, 9), np.where(np.arange(9) == 4, np.nan, 1 + x)
    write_table(Path("data.csv"), {"t": t, "x": x, "u": u, "sigma": sigma})
    problem = rod(equations="u_t = k*u_xx", unknowns={"k": 1}, observations="data.csv", exact=None)
    return rk.RKPINN(problem, **settings), t, x, u, sigma


@pytest.mark.parametrize("scheme", ["radau", "sobol"])
def test_the_measurements_are_a_term_of_the_loss(scheme):
    model, t, x, u, sigma = measured(**SMALL, scheme=scheme, weights={OBSERVATIONS: 7})
    (data := rk.SobolDataModule(16)).attach(model)
    trial, precision = formula(model.problem, "x*t^2"), np.isfinite(u) / sigma**2
    expected = 7 * np.nansum(precision * (x * t**2 - u) ** 2) / precision.sum() / model.scales.amplitudes[0] ** 2
    assert model.loss(trial, data.batch(0))[OBSERVATIONS].item() == pytest.approx(expected)
    shares = []
    for rank in range(3):
        data.attach(model, rank, 3)
        shares.append(model.loss(trial, data.batch(0))[OBSERVATIONS].item())
    assert np.mean(shares) == pytest.approx(expected) and OBSERVATIONS not in data.batches.held_out()


def test_the_direct_solve_warns_of_a_weight_on_the_measurements_and_goes_on_without_it():
    with pytest.warns(rk.RunWarning, match=r"weights\.observations has no effect: the direct solve never trades"):
        model, *_ = measured(weights={OBSERVATIONS: 7})
    assert not model.settings.weights and not model.loss.weighted


def test_the_direct_solve_refuses_what_it_cannot_honour():
    with pytest.raises(rk.InputError, match="boundary_times: this choice needs training by gradients"):
        rk.RKPINN(rod(), boundary_times="ends", optimizer="gauss_newton")
    assert rk.RKPINN(rod(), boundary_times="ends").settings.optimizer == "soap"
    assert rk.RKPINN(rod(boundary={"x": "periodic"}), boundary_times="ends").settings.optimizer == "gauss_newton"
