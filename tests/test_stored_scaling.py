"""A checkpoint holds all that its weights are relative to, so a change to the measuring leaves its answer as it was."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROD, SMALL, trainer

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.networks import wrappers
from rkpinn_lightning.networks.measured import is_measurement
from rkpinn_lightning.problem import Scales
from rkpinn_lightning.problem.roughness.features import Features
from rkpinn_lightning.solvers import construction, unknowns

pytestmark = [pytest.mark.usefixtures("hasty"), pytest.mark.filterwarnings("ignore:Be aware that when using")]
RELEASED = Path(__file__).parent / "released"
SENSORS = {"observations": str(RELEASED / "format_2/sensors.csv")}
PULSE = {"equations": ["u_t = 0.1*u_xx + where(0.4 < t and t < 0.41, 50, 0)"]}
KINDS = {
    "dgm": ({}, {}),
    "separable": ({}, {"network": "separable"}),
    "own": ({}, {"network": "own"}),
    "windows": ({}, {"windows": 2, "windows_together": True}),
    "levenberg": ({}, {"optimizer": "levenberg_marquardt", "width": 4}),
    "dirichlet": ({"boundary": {"x_min": "u = 0", "x_max": "u = t"}}, {"exact_dirichlet": True}),
    "warp": (PULSE, {"intervals": [0, 0.4, 0.41, 1]}),
    "materials": ({"equations": ["u_t = diff(where(x < 0.5, 0.1, 0.3)*u_x, x)"]}, {}),
    "family": ({"equations": ["u_t = k*u_xx"], "vary": {"k": [0.05, 0.2]}}, {}),
    "constant": ({"equations": ["u_t = k*u_xx"], "unknowns": {"k": 0.2}} | SENSORS, {}),
    "function": ({"equations": ["u_t = k*u_xx"], "unknowns": {"k(x)": {"guess": 0.2, "cells": 2}}} | SENSORS, {}),
}


def own_network():
    return torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))


def model_of(kind):
    changes, settings = KINDS[kind]
    settings = SMALL | settings | ({"network": own_network()} if kind == "own" else {})
    return rk.RKPINN(rk.Problem(**ROD | {"exact": None} | changes), **settings)


def answers(solution):
    """Every field and unknown function, a derivative, and the unknown constants."""
    at = {"x": np.linspace(0, 1, 7), "t": np.linspace(0, 1, 7)} | dict.fromkeys(
        solution.problem.variables.parameters, 0.1
    )
    return [
        *(solution.evaluate(text, **at).tolist() for text in (*solution.problem.quantities, "u_x")),
        solution.unknowns,
    ]


def measure_otherwise(monkeypatch):
    """Change the scales, the segments in time, the prior, the distance functions and the order of the materials."""
    measure, inside, initialise = Scales.__init__, wrappers._inside, rk.Problem.__init__

    def other_scales(scales, *args):
        measure(scales, *args)
        scales.offsets[:] += 1
        scales.amplitudes[:] *= 3
        scales.wavenumbers[:] *= 4

    def other_order(problem, **spec):
        initialise(problem, **spec)
        if materials := problem.materials:
            object.__setattr__(
                problem, "materials", replace(materials, label=-materials.label, codes=-materials.codes[::-1])
            )

    monkeypatch.setattr(Scales, "__init__", other_scales)
    monkeypatch.setattr(Scales, "units", property(lambda scales: np.full(1, 7.0)))
    monkeypatch.setattr(construction, "segment_ends", lambda detail: detail.limits)
    monkeypatch.setattr(unknowns, "POLICY", replace(unknowns.POLICY, knee=0.5, correlation_length=0.1))
    monkeypatch.setattr(wrappers, "_inside", lambda *args: 2 * inside(*args))
    monkeypatch.setattr(rk.Problem, "__init__", other_order)


def measurements(model):
    state = model.state_dict()
    return [value.tolist() for key, value in state.items() if is_measurement(key) or ".warp." in key]


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_answers_bit_for_bit_whatever_is_measured_later(kind, monkeypatch):
    trainer(max_steps=2).fit(model := model_of(kind), rk.SobolDataModule(16))
    model.trainer.save_checkpoint("run.ckpt")
    right, saved = answers(model.solution), measurements(model)
    own = {"network": own_network()} if kind == "own" else {}

    with monkeypatch.context() as refusing:
        for measuring in (Scales, Features):
            refusing.setattr(measuring, "__init__", lambda *_: pytest.fail("the problem was measured"))
        assert answers(rk.load("run.ckpt", **own)) == right
        if kind not in ("own", "family"):
            assert main(["predict", "--ckpt_path", "run.ckpt", "--grid", "3"]) == 0

    measure_otherwise(monkeypatch)
    assert answers(rk.load("run.ckpt", **own)) == right
    assert answers(rk.RKPINN.load_from_checkpoint("run.ckpt", **own).solution) == right
    resumed = model_of(kind)
    assert measurements(resumed) != saved
    trainer(max_steps=2).fit(resumed, rk.SobolDataModule(16), ckpt_path="run.ckpt")
    assert answers(resumed.solution) == right
    trainer(max_steps=3).fit(further := model_of(kind), rk.SobolDataModule(16), ckpt_path="run.ckpt")
    assert further.steps_done == 3 and measurements(further) == saved


def test_the_state_of_a_network_without_windows_is_all_tensors():
    for kind in ("dirichlet", "materials", "function", "warp"):
        assert all(isinstance(value, torch.Tensor) for value in model_of(kind).state_dict().values())


@pytest.mark.parametrize("damage", ["missing", "longer"])
def test_a_damaged_scaling_is_refused(damage):
    trainer(max_steps=1).fit(model := model_of("dgm"), rk.SobolDataModule(16))
    model.trainer.save_checkpoint("run.ckpt")
    checkpoint = torch.load("run.ckpt")
    del checkpoint["state_dict"]["trial.measured.offsets"]
    if damage == "longer":
        checkpoint["state_dict"]["trial.measured.offsets"] = torch.zeros(2)
    torch.save(checkpoint, "run.ckpt")
    with pytest.raises(rk.InputError, match="the weights do not fit"):
        rk.load("run.ckpt")


@pytest.mark.parametrize("case", ["format_1/adam", "format_1/inverse_soap", "format_2/soap_materials"])
def test_a_released_network_shows_a_change_to_the_measuring_until_it_is_saved_again(case, monkeypatch):
    released = RELEASED / case / "last.ckpt"
    model = rk.RKPINN.load_from_checkpoint(released)
    (runner := trainer()).strategy.connect(model)
    model._trainer = runner
    runner.save_checkpoint("again.ckpt")
    right = answers(rk.load(released))
    measure_otherwise(monkeypatch)
    assert answers(rk.load(released)) != right == answers(rk.load("again.ckpt"))
