"""`solve`, its result, and a solution as a torch module."""

import doctest
import inspect
import warnings
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from helpers import LAST, QUICK, SMALL, files, rod, summary, trainer, write_config
from torch import nn

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main

RELEASED = Path(__file__).parent / "released/format_1"
INVERSE = {"equations": "u_t = k*u_xx", "unknowns": {"k": 0.2}, "observations": RELEASED / "sensors.csv", "exact": None}


@pytest.mark.filterwarnings("ignore:.*DO NOT TRUST")
@pytest.mark.parametrize("settings", [QUICK, SMALL | {"steps": 4}], ids=["direct", "dgm"])
def test_solve_is_a_trainers_fit_without_its_files_or_its_words(settings, capfd, hasty):
    state = torch.manual_seed(5).get_state()
    with torch.inference_mode():
        solution = rk.solve(rod(**INVERSE), **settings, points=32, seed=3)
    assert not files() and capfd.readouterr() == ("", "") and torch.equal(state, torch.get_rng_state())
    torch.manual_seed(3)
    trainer().fit(model := rk.RKPINN(rod(**INVERSE), **settings), rk.SobolDataModule(32, seed=3))
    assert (solution(0.3, 0.7), solution.unknowns) == (model.solution(0.3, 0.7), model.solution.unknowns)
    (twin := rk.RKPINN(rod(**INVERSE), **settings)).load_state_dict(model.state_dict())
    assert twin.solution.unknowns == solution.unknowns != {"k": 0.2}


def test_a_result_has_the_status_the_estimate_and_the_learnt_values():
    with warnings.catch_warnings(action="error", category=rk.RunWarning):
        result = rk.solve(rod(**INVERSE), **QUICK).result
    assert result.status is rk.Status.CONVERGED and result.converged and result.trusted and not result.doubts()
    assert abs(result.unknowns["k"] - 0.1) < 3 * result.standard_errors["k"] < 0.03 and result.estimate.total < 1e-2


def test_solve_warns_of_an_answer_that_falls_short():
    with pytest.warns(rk.RunWarning, match="DO NOT TRUST") as caught:
        result = rk.solve(rod(), **SMALL, steps=1).result
    assert (result.status, result.converged, result.trusted, caught[0].filename) == ("trained", None, False, __file__)


def test_every_report_of_a_run_has_the_same_status(capsys):
    # Each step's own error looks small enough here. Only the error equation sees that they add up.
    model = {"scheme": "radau", "stages": 1, "intervals": 25, "degree": 4, "tolerance": 5e-3}
    assert main(["fit", "--config", write_config(model=model)]) == 0
    result = rk.load(LAST).result
    assert result.status == summary()["status"] == "intervals_too_long" and summary()["converged"] is False
    assert torch.load(LAST)["rkpinn"]["solver"]["levels"][-1]["step_error"] < 10 * 5e-3
    assert result.estimate.total == summary()["estimated_error"] > summary()["error"] > 5e-3
    assert main(["predict", "--ckpt_path", "last", "--grid", "2"]) == 0 and result.message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"problem": "rod.yaml"}, "Problem.from_file"), ({"pointz": 3}, "Did you mean 'points'"), ({"focus": 2}, "range")],
)
def test_solve_refuses_bad_arguments(arguments, message):
    with pytest.raises(rk.InputError, match=message):
        rk.solve(**{"problem": rod()} | arguments)


def untrained(changes, *network, **settings):
    return rk.RKPINN(rod(**changes), *network, **settings).double().solution


RING = {"equations": "u_tt = u_xx", "initial": {"u": "sin(2*pi*x)", "u_t": 0}, "boundary": {"x": "periodic"}}
KINDS = {
    "splines": lambda: rk.load(RELEASED / "direct/last.ckpt"),
    "modes": lambda: rk.load(RELEASED / "direct_modes/last.ckpt"),
    "fourier": lambda: rk.solve(rod(**RING), basis="modes", tolerance=1e-2),
    "dgm": lambda: untrained(RING, **SMALL | {"compile": True}),
    "lifted": lambda: untrained({}, **SMALL, exact_dirichlet=True),
    "separable": lambda: untrained({}, **SMALL | {"network": "separable"}),
    "plain": lambda: untrained({}, **SMALL | {"network": "mlp", "scheme": "sobol"}),
    "own": lambda: untrained({}, nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1))),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_module_has_the_solutions_values_and_derivatives(kind, monkeypatch):
    solution = KINDS[kind]()
    module, problem = solution.to_module(), solution.problem
    points, times = problem.domain.interior(4, [1]).x, np.array([0.37, 0, solution.grid.times[-2:].min(), 1])
    expected = [solution.evaluate(name, points, times) for name in ("u", "u_x1", "u_x1x1", "diff(u, t)")]
    if problem.velocities:  # where u_t stands for the velocity, a state of its own
        later, earlier = (np.clip(times + shift, 0, 1) for shift in (1e-7, -1e-7))
        expected[3] = (solution(points, later) - solution(points, earlier))[:, 0] / (later - earlier)
    monkeypatch.delattr(torch.Tensor, "__array__")
    monkeypatch.setattr(torch.Tensor, "numpy", None)
    module.train()  # as a module that it is part of may ask
    for rows in (slice(None), slice(2, 3)):
        x, t = (torch.tensor(part[rows], requires_grad=True) for part in (points, times))
        u = module(x, t)
        u_x, u_t = torch.autograd.grad(u.sum(), (x, t), create_graph=True)
        (u_xx,) = torch.autograd.grad(u_x[:, 0].sum(), x)
        for found, values in zip((u[:, 0], u_x[:, 0], u_xx[:, 0], u_t), expected, strict=True):
            assert found.tolist() == pytest.approx(values[rows].tolist(), rel=1e-5, abs=1e-5)
        assert u.shape == (len(x), 1) and module(x.float(), t.float()).dtype == torch.float32
    x, t = torch.tensor(points), torch.tensor(times)
    torch.testing.assert_close(torch.vmap(module)(x[:, None], t[:, None])[:, 0], module(x, t))
    with pytest.raises(rk.InputError, match="x must have the shape"):
        module(torch.cat([x, x], dim=1), t)


def test_a_module_is_a_copy():
    model = rk.RKPINN(rod(), **SMALL, steps=2)
    module, x, t = model.solution.to_module(), torch.tensor([[0.3]]), torch.tensor([0.5])
    before = module(x, t)
    trainer().fit(model, rk.SobolDataModule(16))
    assert module(x, t) == before != model(x, t).float()


@pytest.mark.parametrize(
    "name",
    [name for name in rk.__all__ if not name.endswith(("Error", "Warning", "Status"))]
    + ["MaxError", "RelativeL2Error"],
)
def test_a_public_name_has_its_arguments_and_an_example_that_works(name):
    member = getattr(rk, name)
    names = {"rod": rod(), "torch": torch, "lightning": lightning} | {key: getattr(rk, key) for key in rk.__all__}
    tests, runner = doctest.DocTestFinder().find(member, name, False, names), doctest.DocTestRunner()
    assert any(test.examples for test in tests) and not sum(runner.run(test).failed for test in tests)
    listed = [argument for argument in inspect.signature(member).parameters if f" {argument}: " in member.__doc__]
    assert set(inspect.signature(member).parameters) - set(listed) <= {"settings"}
    assert inspect.isclass(member) or "Returns:" in member.__doc__


def test_weights_that_are_loaded_by_themselves_bring_no_status_and_get_their_own_estimate():
    trainer().fit(model := rk.RKPINN(rod(), **QUICK))
    assert model.solution.reported.converged
    model.load_state_dict(rk.RKPINN(rod(), **QUICK).state_dict())
    result = model.solution.result
    assert result.converged is None and not result.trusted


def test_a_subclass_may_add_parameters_and_choose_its_optimiser():
    class Gain(rk.RKPINN):
        def training_step(self, batch, index):
            return super().training_step(batch, index) + self.gain**2

    class Own(rk.RKPINN):
        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters())

    (model := Gain(rod(), **SMALL, steps=2)).gain = nn.Parameter(torch.ones(()))
    trainer().fit(model, rk.SobolDataModule(16))
    bounded = rod(**INVERSE | {"unknowns": {"k": {"guess": 0.3, "bounds": [0.2999, 0.3001]}}})
    trainer().fit(own := Own(bounded, **SMALL, steps=2), rk.SobolDataModule(16))
    assert model.gain < 1 and abs(own.learnt().item() - 0.3) < 1.01e-4
