"""A basis and a solver that are defined here, as docs/architecture.md says, work throughout the product."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import LAST, rod, summary, trainer, write_config

import rkpinn_lightning as rk
from rkpinn_lightning import dispatch
from rkpinn_lightning.cli import main
from rkpinn_lightning.solvers.construction import make_network
from rkpinn_lightning.solvers.solver import Solver, Traits
from rkpinn_lightning.spaces.basis import BASES, Basis, Design

INSULATED = {"initial": {"u": "cos(pi*x) + cos(4*pi*x)"}, "boundary": {"all": "u_n = 0"}}
INSULATED |= {"exact": {"u": "cos(pi*x)*exp(-0.1*pi^2*t) + cos(4*pi*x)*exp(-1.6*pi^2*t)"}}


@dataclass(frozen=True, eq=False)
class Cosines(Basis):
    """cos(kπx) on the unit interval, for k below `size`."""

    name = "cosines"
    size: int

    @classmethod
    def coarsest(cls, problem, degree):
        return cls(2)

    @property
    def count(self):
        return self.size

    def evaluate(self, x, derivatives):
        k = torch.arange(self.size, device=x.device)
        rates = np.pi * k.double()
        return Design(k[None], {d: rates**d.order * torch.cos(rates * x + d.order * np.pi / 2) for d in derivatives})

    def refined(self, problem, c, residuals, growth):
        return Cosines(int(np.ceil(growth * self.size)))

    def coarsened(self, count):
        return Cosines(min(count, self.size))


class LastLayer(Solver):
    """Linear least squares on the last layer of a random network, over the points of three steps."""

    traits = Traits(uses_batches=True)

    @classmethod
    def complete(cls, scales, network, given):
        return "mlp", given.filled(stages=3, intervals=4, width=40, depth=1, input_range=2.0)

    def start(self, network):
        self.rows = torch.empty(0, self.settings.width + 2, dtype=torch.float64)
        trial = make_network(self.scales, network, self.settings).double()
        torch.nn.init.normal_(trial.network.first, std=0.4)
        return trial

    @torch.no_grad()
    def step(self, batch):
        last = self.trial.network.last

        def residual(weights):
            last.copy_(weights)
            return torch.cat([part.flatten() for _, part in self.loss.residuals(self.trial, batch)])

        source = residual(torch.zeros_like(last))
        columns = [residual(unit) - source for unit in torch.eye(last.numel())]
        self.rows = torch.cat([self.rows, torch.stack([*columns, -source], dim=1)])
        last.copy_(torch.linalg.lstsq(self.rows[:, :-1], self.rows[:, -1], driver="gelsd").solution)
        self.finished = self.steps_done == 2
        return self.loss(self.trial, batch)

    def state_dict(self):
        return {"rows": self.rows}

    def load_state_dict(self, state):
        self.rows = state["rows"]


def test_a_new_basis_is_refined_saved_loaded_and_differentiated(monkeypatch):
    assert main(["fit", "--config", write_config(problem=INSULATED, model={"basis": "cosines"})]) == 0
    assert summary()["converged"] and summary()["error"] < summary()["estimated_error"] < 1e-4
    solution, x = rk.load(LAST), torch.tensor([[0.125]], dtype=torch.float64, requires_grad=True)
    assert isinstance(solution.trial.basis, Cosines) and solution.trial.basis.size > 5
    (u_x,) = torch.autograd.grad(solution.to_module()(x, torch.zeros(1)).sum(), x)
    assert u_x.item() == pytest.approx(-np.pi * np.sin(np.pi / 8) - 4 * np.pi)
    monkeypatch.delitem(BASES, "cosines")
    with pytest.raises(rk.InputError, match="'cosines', is not defined"):
        rk.load(LAST)


def test_a_new_solver_runs_under_solve_a_trainer_and_the_command_line(request, monkeypatch):
    monkeypatch.setattr(dispatch, "ROUTES", [*dispatch.ROUTES, dispatch.Route(("last_layer",), LastLayer)])
    settings, data = {"optimizer": "last_layer"}, {"points": 32}
    solution = rk.solve(rod(), **settings, **data)
    error = abs(solution(0.5, 1.0).item() - np.exp(-0.1 * np.pi**2))
    assert error < 1e-3 and solution.result.trusted and solution.result.converged is None

    request.getfixturevalue("hasty")
    torch.manual_seed(0)
    model, runner = rk.RKPINN(rod(), **settings), trainer(max_steps=1)
    runner.fit(model, rk.SobolDataModule(**data))
    runner.save_checkpoint("first.ckpt")
    config = write_config(model=settings, data=data, trainer={"max_steps": -1, "accelerator": "cpu"})
    assert main(["fit", "--config", config, "--ckpt_path", "first.ckpt"]) == 0
    assert summary()["steps"] == 3 and Path(LAST).is_file()
    assert rk.load(LAST)(0.5, 1.0) == pytest.approx(solution(0.5, 1.0), abs=1e-9)


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        ({}, {"optimizer": "sope"}, "optimizer: unknown optimizer 'sope'. Did you mean 'soap'"),
        ({}, {"basis": "spline"}, "basis: unknown basis 'spline'. Did you mean 'splines'"),
        ({}, {"basis": "modes", "network": "dgm"}, "basis: only the direct solve has one"),
        (
            {"domain": {"cube": {"dim": 4, "bounds": [0, 1]}}, "equations": "u_t = laplace(u)"},
            {"basis": "splines"},
            "reach",
        ),
    ],
)
def test_a_solver_or_basis_that_cannot_be_had_is_refused(problem, settings, message):
    with pytest.raises(rk.InputError, match=message):
        rk.RKPINN(rod(**problem | {"initial": {"u": "x1"}, "exact": None}), **settings)
