"""A user's own terms are trained, by `losses` and by `training_step`, or else the run says that they are not."""

import math
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import LAST, QUICK, SMALL, error_in, quietly, rod, trainer
from torch import nn

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main

LM = {"network": "dgm", "optimizer": "levenberg_marquardt", "depth": 1, "time_budget": 1e4}
PULL = {"losses": {"pull": lambda u: u(0.5, 1.0) - 5}, "weights": {"pull": 1000}}
X, T = torch.tensor([[0.5]]), torch.tensor([1.0])


class Pulled(rk.RKPINN):
    def training_step(self, batch, index):
        return super().training_step(batch, index) + 1000 * (self(X, T) - 5).square().sum()


def fitted(model, **options):
    trainer(**options).fit(model, rk.SobolDataModule(32))
    return model


@pytest.mark.parametrize(
    "settings",
    [
        SMALL | {"steps": 300},
        SMALL | {"steps": 150, "optimizer": "adam", "learning_rate": 0.05},
        SMALL | {"steps": 3, "optimizer": "lbfgs"},
        SMALL | {"steps": 300, "windows": 2},
        LM | {"steps": 5},
    ],
    ids=["soap", "adam", "lbfgs", "windows", "levenberg"],
)
@pytest.mark.slow
def test_a_loss_pulls_a_value_to_five_under_every_optimiser(settings):
    assert fitted(rk.RKPINN(rod(), **settings, **PULL)).solution(0.5, 1.0) == pytest.approx(5, abs=0.05)


def test_a_term_in_the_training_step_pulls_it_there_too_and_the_answer_is_not_trusted():
    solution = fitted(Pulled(rod(), **SMALL, steps=300)).solution
    assert solution(0.5, 1.0) == pytest.approx(5, abs=0.05) and not solution.result.trusted


def test_a_loss_can_stand_in_for_a_boundary_condition():
    def ends(u):
        return u(torch.tensor([0.0, 1.0])[:, None, None], torch.rand(32))

    solution = quietly(rod(boundary={"all": "free"}), **LM, losses={"ends": ends}, steps=8)
    assert error_in(solution) < 5e-3 and "terms of your own (ends)" in solution.reported.notes[0]


@pytest.mark.parametrize(
    ("changes", "arguments", "expressions"),
    [
        ({}, {"x": [0.2, 0.7], "t": [0.3, 1]}, ["u", "u_t - u_xx", "u - integral(u^2)", "integral(u_n, x_max)"]),
        ({"initial": None, "terminal": {"u": "x"}, "equations": "u_t = -u_xx"}, {"x": 0.2, "t": 0.3}, ["u", "u_t*t"]),
        ({"equations": "u_t = k*u_xx", "vary": {"k": [1, 2]}}, {"x": 0.2, "t": 1, "k": [1, 2]}, ["u_k", "integral(u)"]),
        ({"complex": ["u"], "equations": "i*u_t = u_xx"}, {"x": [0.2, 0.7], "t": 0.3}, ["u_x", "abs(u)"]),
        ({"time": None, "initial": None, "equations": "u_xx = 1"}, {"x": [[0.2], [0.7]]}, ["u_x", "at(u, 0.5)"]),
    ],
    ids=["rod", "backwards", "family", "complex", "steady"],
)
def test_the_differentiable_solution_has_the_solutions_values(changes, arguments, expressions):
    model = rk.RKPINN(rod(**changes, exact=None), **SMALL).double()
    for text in expressions:
        found = model.solver.differentiable().evaluate(text, **arguments)
        assert found.requires_grad
        np.testing.assert_allclose(found.detach(), model.solution.evaluate(text, **arguments), 1e-9, 1e-12)


@pytest.mark.parametrize("extra", [{}, {"exact_dirichlet": True, "compile": False}, {"scheme": "sobol"}], ids=str)
def test_levenberg_marquardt_has_the_jacobian_of_any_loss(extra):
    """The residuals tie points together, and hold derivatives, an integral, an unknown and a weight."""
    x, t = torch.linspace(0, 1, 150), torch.linspace(0.1, 0.9, 150)
    sensors = {"observations": Path(__file__).parent / "released/format_1/sensors.csv"}

    def tied(u):
        slopes = u.evaluate("k*u_x + u_t^2", x, t)
        return torch.cat([slopes * u(x, 0.5).mean(), u.evaluate("integral(u^2)", t=t[:2]), weights[0][0]])

    problem = rod(equations="u_t = k*u_xx", unknowns={"k": 0.3}, **sensors)
    solver = rk.RKPINN(problem, **LM | extra, width=3, losses={"tied": tied}).solver
    solver.adapter.sweeps.starting = False
    weights = [*solver.adapter.window.neural.weights, *solver.learnt.parameters()]
    with torch.no_grad():
        for weight in weights:
            weight.add_(0.3 * torch.randn_like(weight))
    (rows,) = solver._least_squares({})._own
    rows.residual()
    found, direction = rows.jacobian(), [torch.randn_like(weight) for weight in weights]

    @torch.no_grad()
    def moved(step):
        for weight, change in zip(weights, direction, strict=True):
            weight.add_(step * change)
        return solver.own_residuals()["tied"]

    difference = (moved(1e-6) - moved(-2e-6)) / 2e-6
    torch.testing.assert_close(found @ torch.cat([d.flatten() for d in direction]), difference, rtol=1e-5, atol=1e-6)


def test_the_model_is_differentiable_in_the_points_inside_a_step_and_detached_outside():
    class Slopes(rk.RKPINN):
        def training_step(self, batch, index):
            x = X.clone().requires_grad_()
            (by_autograd,) = torch.autograd.grad(self(x, T).sum(), x, create_graph=True)
            seen.extend([by_autograd[0], self.evaluate("u_x", X, T)])
            with torch.no_grad():
                seen.append(self(0.5, 1.0))
            return super().training_step(batch, index) + by_autograd.square().sum()

    seen = []
    model = fitted(Slopes(rod(), **SMALL | {"compile": True}), max_steps=1)
    assert seen[0].item() == pytest.approx(seen[1].item(), rel=1e-4) and seen[1].requires_grad
    assert isinstance(seen[2], np.ndarray) and not model(X, T).requires_grad


def test_a_run_with_losses_resumes_exactly_loads_without_them_and_is_not_trained_without_them(hasty, capsys):
    def run(steps, ckpt_path=None, **own):
        model = rk.RKPINN(rod(), **SMALL, schedule="constant", **own)
        runner = trainer(max_steps=steps, callbacks=[rk.Checkpoints()], enable_checkpointing=True, logger=True)
        runner.fit(model, rk.SobolDataModule(16), ckpt_path=ckpt_path)
        return model.solution(0.5, 1.0)

    noisy = {"losses": {"pull": lambda u: u(torch.rand(3), 1.0) - 5}, "weights": {"pull": 7}}
    half = run(2, **noisy)
    torch.manual_seed(0)
    assert run(4, **noisy) == run(4, LAST, **noisy) != half == rk.load(LAST)(0.5, 1.0)
    assert main(["test", "--ckpt_path", LAST]) == 0 and main(["fit", "--ckpt_path", LAST]) == 2
    assert "losses.pull is given in the checkpoint only" in capsys.readouterr().err
    with pytest.raises(rk.InputError, match=r"losses\.pull: the run was trained with it"):
        fitted(rk.RKPINN.load_from_checkpoint(LAST), max_steps=1)
    assert rk.RKPINN.load_from_checkpoint(LAST, losses=noisy["losses"]).hparams["weights/pull"] == 7


def test_a_loss_may_use_autograd_in_validation_and_testing_too():
    def slope(u):
        x = X.clone().requires_grad_()
        return torch.autograd.grad(u(x, T).sum(), x, create_graph=True)[0] - 100

    runner, model = trainer(max_steps=1, limit_val_batches=1), rk.RKPINN(rod(), **SMALL, losses={"slope": slope})
    runner.fit(model)
    assert runner.test(model, verbose=False)[0]["test/loss"] == pytest.approx(1e4, rel=0.02)


def by_autograd(u):
    x = X.clone().requires_grad_()
    return u(x, T) * x


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"losses": {"pull": 5}}, "give names with functions"),
        ({"losses": {"initial": PULL["losses"]["pull"]}}, r"losses\.initial: a term of the loss has this name"),
        ({"losses": {"pull": lambda u: u(0.5, 1.0).detach()}}, r"losses\.pull: no gradient leads"),
        ({"losses": {"pull": lambda u: 1.0}}, r"losses\.pull: it gave a float"),
        ({"losses": {"pull": lambda u: u(2.0, 1.0)}}, r"losses\.pull: 1 point\(s\) lie outside"),
        (PULL | {"weights": {"pull": -1}}, "weights of 0 or more"),
        (PULL | {"optimizer": "gauss_newton"}, "the direct solve takes no terms of your own"),
        (PULL | LM | {"windows": 2}, "windows cannot be trained in turn"),
        (LM | {"losses": {"slope": by_autograd}}, "cannot follow autograd through the points"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_loss_that_cannot_be_trained_is_refused(settings, message):
    with pytest.raises(rk.InputError, match=message):
        rk.solve(rod(), **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (QUICK, "NOT trained: the direct solve"),
        (LM, "NOT trained: Levenberg"),
        (SMALL | {"windows": 2}, "only the time window that is being trained"),
    ],
    ids=["direct", "levenberg", "windows"],
)
def test_a_term_in_the_step_that_cannot_be_trained_is_warned_of(settings, message):
    with pytest.warns(rk.RunWarning, match=message):
        fitted(Pulled(rod(), **settings), max_steps=2)


def test_a_step_that_only_logs_is_not_warned_of():
    class Logging(rk.RKPINN):
        def training_step(self, batch, index):
            self.log("middle", self(X, T).sum())
            return super().training_step(batch, index)

    with warnings.catch_warnings(action="error", category=rk.RunWarning):
        assert fitted(Logging(rod(), **QUICK)).solution.reported.converged


def test_whatever_else_loses_a_gradient_says_so():
    class Detached(rk.RKPINN):
        def training_step(self, batch, index):
            return super().training_step(batch, index) + self.solution(X, T).sum()

    k, layer = torch.tensor(0.1, requires_grad=True), nn.Linear(1, 1).double()
    closure = rod(equations=lambda u_t, u_xx, u: u_t - 0.1 * u_xx + layer(u[..., None])[..., 0])
    holding = {"pull": lambda u: layer(u(0.5, 1.0))}
    for action, message in [
        (partial(rod, parameters={"k": k}), r"problem\.parameters\.k: only its value is used"),
        (partial(rod, time=[0, k]), r"problem\.time: only its value"),
        (partial(one_step, closure, **SMALL), "a callable holds a network"),
        (partial(one_step, closure, **QUICK), "a callable holds a network"),
        (partial(one_step, rod(equations=lambda u_t, u_xx: u_t - k * u_xx), **LM), "a callable holds"),
        (partial(one_step, rod(), **SMALL, losses=holding), r"losses\.pull: it holds parameters"),
        (partial(fitted, Detached(rod(), **SMALL, steps=1)), r"self\.solution carries no gradient"),
        (partial(rk.RKPINN(rod()).solution, X.clone().requires_grad_(), T), "no gradient flows"),
    ]:
        with pytest.warns(rk.RunWarning, match=message):
            action()
    (model := rk.RKPINN(closure, **SMALL, steps=2)).closure, before = layer, layer.weight.item()
    with warnings.catch_warnings(action="error", category=rk.RunWarning):
        fitted(model)
    assert layer.weight.item() != before


def one_step(problem, **settings):
    fitted(rk.RKPINN(problem, **settings), max_steps=1)


@pytest.mark.parametrize(
    "settings",
    [LM | {"tolerance": 1e-2}, SMALL | {"windows": 2, "steps": 8, "optimizer": "lbfgs"}],
    ids=["lm", "windows"],
)
def test_a_trainable_module_shares_the_weights_and_the_solution_is_judged_afresh(settings):
    solution = quietly(rod(), **settings)
    module, copy, early = solution.to_module(trainable=True), solution.to_module(), torch.tensor([0.25])
    assert solution.result.trusted and not any(weight.requires_grad for weight in copy.parameters())
    optimizer = torch.optim.LBFGS(module.parameters(), line_search_fn="strong_wolfe")

    def misfit():
        optimizer.zero_grad()
        (loss := (module(X, early) - 5).square().sum()).backward()
        return loss

    optimizer.step(misfit)
    assert solution(0.5, 0.25) == pytest.approx(5, abs=0.01)
    assert copy(X, early).item() == pytest.approx(math.exp(-0.025 * math.pi**2), abs=0.05)
    assert not solution.result.trusted and solution.result.converged is None


def test_a_direct_solve_has_no_trainable_module():
    with pytest.raises(rk.InputError, match="no weights to train"):
        rk.solve(rod(), **QUICK).to_module(trainable=True)
