from dataclasses import replace
from functools import cache

import pytest
import torch
from helpers import SMALL, error_of, rod, shipped, trainer
from torch import nn

import rkpinn_lightning as rk
from rkpinn_lightning.io.config import shipped_configs
from rkpinn_lightning.loss import Sample
from rkpinn_lightning.problem import Focus
from rkpinn_lightning.problem.scales import Scales
from rkpinn_lightning.solvers import batches
from rkpinn_lightning.solvers.neural.optimizers import set_learning_rate
from rkpinn_lightning.solvers.settings import Settings
from rkpinn_lightning.training.driver import Driver


def trained(problem, points=64, options=None, **settings):
    model = rk.RKPINN(problem, **SMALL | settings)
    trainer(**options or {}).fit(model, rk.SobolDataModule(points))
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "precision", "bound"),
    [
        ({"steps": 300}, "32-true", 5e-3),
        ({"steps": 300}, "bf16-mixed", 1e-2),
        ({"steps": 300, "scheme": "sobol"}, "32-true", 1e-2),
        ({"steps": 300, "network": "separable", "depth": 2}, "32-true", 2e-2),
        ({"steps": 500, "optimizer": "adam", "learning_rate": 2e-2, "exact_dirichlet": True}, "32-true", 2e-2),
        ({"steps": 15, "optimizer": "lbfgs"}, "64-true", 2e-2),
    ],
    ids=str,
)
def test_a_short_training_reaches_its_error(settings, precision, bound):
    model = trained(rod(), options={"precision": precision}, **settings)
    assert model.steps_done == settings["steps"]
    assert error_of(model) < bound


GALLERY = [name for name in shipped_configs() if name.startswith("gallery/")]


@pytest.mark.parametrize("name", GALLERY)
@pytest.mark.parametrize("every", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_every_gallery_problem_trains_by_gradients_with_each_kind_of_scheme(name, every, monkeypatch):
    """The Runge–Kutta schemes differ only in their matrices, and the plain ones in their nodes, so they take turns."""
    turn = GALLERY.index(name)
    schemes = ("radau", "gauss", "lobatto", "cg", "dg")[turn % 5], ("uniform", "sobol")[turn % 2]
    schemes = ("radau", "gauss", "lobatto", "cg", "dg", "uniform", "sobol") if every else schemes
    problem, data = shipped(name), rk.SobolDataModule(16, focus=0)
    monkeypatch.setattr("rkpinn_lightning.dispatch.Scales", cache(Scales))  # the same for every scheme
    monkeypatch.setattr(Scales, "residual", cache(Scales.residual))
    for scheme in schemes[: 1 if problem.steady else None]:
        data.attach(model := rk.RKPINN(problem, **SMALL, scheme=scheme).double())
        before = sum(model.loss(model.trial, data.batch(0)).values())
        before.backward()
        gradients = [parameter.grad for parameter in model.trial.parameters()]
        square = sum(gradient.square().sum() for gradient in gradients)
        with torch.no_grad():
            for parameter, gradient in zip(model.trial.parameters(), gradients, strict=True):
                parameter -= 1e-5 * before / square * gradient
        assert sum(model.loss(model.trial, data.batch(0)).values()) < before


@pytest.mark.slow
def test_callables_and_a_users_network_with_an_ordinary_trainer():
    def make():
        problem = rod(equations=lambda u_t, u_xx: u_t - 0.1 * u_xx, initial={"u": lambda x: torch.sin(torch.pi * x)})
        return {"problem": problem, "network": nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))}

    model, runner = rk.RKPINN(**make(), intervals=4), trainer(max_steps=600)
    runner.fit(model)
    assert runner.test(model, verbose=False)[0]["test/error"] < 3e-2
    runner.save_checkpoint("own.ckpt")
    assert rk.load("own.ckpt", **make())(0.3, 0.5) == model.solution(0.3, 0.5)
    with pytest.raises(rk.InputError, match=r"problem=\.\.\."):
        rk.load("own.ckpt")
    with pytest.raises(rk.InputError, match=r"network=\.\.\."):
        rk.load("own.ckpt", problem=make()["problem"])


def test_callables_serve_the_direct_solve_too():
    model = rk.RKPINN(rod(equations=lambda u_t, u_xx: u_t - 0.1 * u_xx))
    trainer().fit(model)
    assert error_of(model) < 1e-6


def test_a_batch_depends_only_on_seed_step_and_rank():
    model = rk.RKPINN(shipped("plate_with_hole"), **SMALL)

    def batch(step, seed=0, rank=0, ranks=1):
        data = rk.SobolDataModule(33, seed=seed)
        data.attach(model, rank, ranks)
        return data.batch(step)

    for name, whole in batch(5).items():
        assert torch.equal(whole.x, batch(5)[name].x)
        assert not torch.equal(whole.x, batch(6)[name].x) and not torch.equal(whole.x, batch(5, seed=1)[name].x)
        for rank in (0, 1):
            own, share = batch(5, 0, rank, 2)[name], whole.share(slice(rank, None, 2), 2)
            torch.testing.assert_close(own, share, rtol=0, atol=0)


@pytest.mark.parametrize("focus", [0, 0.5])
def test_points_that_are_drawn_ahead_change_nothing_as_the_windows_and_the_focus_move(focus, monkeypatch):
    monkeypatch.setattr(batches, "POLICY", replace(batches.POLICY, refocus_every=2))

    def values():
        torch.manual_seed(0)
        model, data = rk.RKPINN(rod(), **SMALL | {"windows": 2, "steps": 6}), rk.SobolDataModule(16, focus=focus)
        trainer().fit(model, data)
        return model.solution(0.3, 0.9), list(data.batches._drawn)

    ahead, drawn = values()
    monkeypatch.delattr(Driver, "on_after_backward")
    assert values() == (ahead, []) and drawn == [6]


def test_a_rank_places_only_its_own_points(monkeypatch):
    (data := rk.SobolDataModule(800)).attach(rk.RKPINN(rod(), **SMALL), 1, 4)
    placed, warp = [], Focus._warp
    monkeypatch.setattr(Focus, "_warp", lambda focus, u: placed.append(len(u)) or warp(focus, u))
    assert len(data.batch(0)["interior"].x) == 200 and placed == [200, 100]


def test_points_follow_the_residual():
    model = rk.RKPINN(rod(equations="u_t = u_xx + 1e4*exp(-((x - 0.8)/0.01)^2)", initial={"u": 0}), **SMALL)
    data = rk.SobolDataModule(256)
    data.attach(model)
    before, after = (((data.batch(step)["interior"].x - 0.8).abs() < 0.03).double().mean() for step in (0, 250))
    assert before < 0.1 < 0.3 < after


def test_schedules():
    def rates(schedule):
        settings = Settings(learning_rate=2.0, warmup=3, schedule=schedule)
        optimizer = torch.optim.SGD([torch.zeros(1)])
        group = optimizer.param_groups[0]
        return [set_learning_rate(optimizer, settings, step, 100) or group["lr"] for step in (0, 50, 100)]

    assert rates("constant") == [0.5, 2, 2]
    assert rates("linear") == pytest.approx([0.5, 1, 0]) == rates("cosine")
    assert rates("exponential")[2] == pytest.approx(2e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["taylor_green", "plate_with_hole", "heat_10d"])
@pytest.mark.parametrize("derivatives", ["forward", "autograd"])
def test_nothing_is_left_behind_when_the_module_moves(name, dtype, derivatives):
    model = rk.RKPINN(shipped(name), **SMALL, derivatives=derivatives, exact_dirichlet=name == "plate_with_hole")
    data = rk.SobolDataModule(16)
    data.attach(model)
    batch = model.transfer_batch_to_device(data.batch(0), torch.device("meta"), 0)
    assert all(isinstance(sample, Sample) for sample in batch.values())
    model.to(device="meta", dtype=dtype)
    sum(model.loss(model.trial, batch).values()).backward()
    assert {(p.grad.device.type, p.grad.dtype) for p in model.parameters()} == {("meta", dtype)}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("precision", ["32-true", "16-mixed", "bf16-mixed"])
def test_training_on_a_gpu(precision):
    model = trained(rod(), options={"accelerator": "cuda", "precision": precision}, steps=300, compile=True)
    assert error_of(model) < 1e-2
