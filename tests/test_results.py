import math

import numpy as np
import pytest
import torch
from helpers import SMALL, formula, rod, shipped

from rkpinn_lightning.analysis.histories import histories
from rkpinn_lightning.analysis.metrics import InvariantDrift, MaxError, RelativeL2Error
from rkpinn_lightning.analysis.reference import Reference
from rkpinn_lightning.errors import InputError
from rkpinn_lightning.training.module import RKPINN


@pytest.mark.parametrize(
    ("name", "centre", "values", "invariant"),
    [
        ("heat_radau", (0.6, 0.7), {0.1: 0.2849, 1: 0.0366}, 0.00934177),
        ("heat_discontinuous_radau", (0.6, 0.7), {0.1: 0.7135, 1: 0.1193}, math.pi / 100),
        ("wave_gauss", (0.3, 0.5), {0.25: 0.0728, 1: -0.1821}, math.pi**3 / 64),
    ],
)
def test_series_and_invariants_of_the_papers_problems(name, centre, values, invariant):
    model = RKPINN(shipped(name), **SMALL)
    series = model.reference(np.array([centre]), np.array(list(values)))
    assert series.ravel() == pytest.approx(list(values.values()), abs=1.5e-4)
    (history,) = histories(model.solution, 64, 2).values()
    assert history.initial == pytest.approx(invariant, rel=5e-4)


def test_series_matches_a_closed_form_and_knows_its_limits():
    x, t = np.linspace(0, 1, 7)[:, None], np.array([0, 0.3, 1])
    np.testing.assert_allclose(Reference(rod(exact=None, reference="series"))(x, t), Reference(rod())(x, t), atol=1e-12)
    for changes in ({"equations": "u_t = u_xx + 1"}, {"equations": "u_t = u*u_xx"}, {"boundary": {"all": "u = 1"}}):
        with pytest.raises(InputError, match="'series' needs"):
            Reference(rod(exact=None, reference="series", **changes))


def test_metrics_over_several_batches_with_gaps_and_an_offset():
    right = 1e9 + torch.randn(50, 2, dtype=torch.float64)
    values, right[::7, 1] = right + 0.1 * torch.randn(50, 2), math.nan
    metrics = [RelativeL2Error(2), RelativeL2Error(2, centred=True), MaxError(2)]
    for metric in metrics:
        for batch in zip(values.split(20), right.split(20), strict=True):
            metric.update(*batch)
    misfit, right = (values - right).numpy(), right.numpy()
    rms = np.sqrt(np.nanmean(misfit**2, axis=0))
    expected = [
        rms / np.sqrt(np.nanmean(right**2, axis=0)),
        rms / np.nanstd(right, axis=0),
        np.nanmax(abs(misfit), axis=0),
    ]
    np.testing.assert_allclose([metric.compute() for metric in metrics], expected, rtol=1e-6)
    assert InvariantDrift(-2.0)(torch.tensor([-2.0, -2.5, -1.9])) == 0.25


def test_histories_integrate_the_monitors():
    model = RKPINN(problem := rod(monitor={"mass": "u", "odd": "u*(x - 0.5)", "rate": "u_t"}), **SMALL)
    model.trial = formula(problem, "(1 - t^2/4)*sin(pi*x)")
    result = histories(model.solution)
    np.testing.assert_allclose(result["mass"].values, (1 - result["mass"].times ** 2 / 4) * 2 / math.pi)
    np.testing.assert_allclose(result["rate"].values, -result["rate"].times / math.pi, atol=1e-12)
    assert result["mass"].drift == pytest.approx(0.25)
    assert result["odd"].drift < 1e-12
