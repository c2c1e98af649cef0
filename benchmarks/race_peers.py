"""DeepXDE and PINA on the race's problems. Each calls `report` with its answer so far."""

import contextlib
import io
import os
from typing import Any

import torch
from race_problems import Race, Task

WIDTH, DEPTH = 32, 3
INTERIOR, BOUNDARY, INITIAL = 2560, 160, 640
"""Sizes near those of DeepXDE's Burgers example, with more initial points for the small bumps."""


def deepxde(task: Task, race: Race) -> None:
    """A tanh network, Adam at 1e-3 for half the time and then L-BFGS."""
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    dim, (low, high) = task.dim, task.bounds
    space = dde.geometry.Interval(low, high) if dim == 1 else dde.geometry.Rectangle([low] * 2, [high] * 2)
    geometry = dde.geometry.GeometryXTime(space, dde.geometry.TimeDomain(0, 1))

    def residual(x: Any, u: Any) -> Any:
        rate = dde.grad.hessian(u, x, i=dim, j=dim) if task.second_order else dde.grad.jacobian(u, x, j=dim)
        rest = task.rest(u, dde.grad.jacobian(u, x, j=0)) if task.rest else 0
        return rate - task.diffusion * sum(dde.grad.hessian(u, x, i=i, j=i) for i in range(dim)) - rest

    def edge(_: Any, on_it: bool) -> bool:
        return on_it

    conditions = [dde.icbc.IC(geometry, lambda x: task.initial(torch.tensor(x[:, :dim])).numpy(), edge)]
    if task.boundary == "periodic":
        conditions += [dde.icbc.PeriodicBC(geometry, 0, edge, order) for order in (0, 1)]
    else:
        conditions.append(
            (dde.icbc.NeumannBC if task.boundary == "neumann" else dde.icbc.DirichletBC)(geometry, lambda x: 0, edge)
        )
    if task.second_order:
        at_start = {"func": lambda x, u, _: dde.grad.jacobian(u, x, j=dim), "on_boundary": lambda x, _: x[dim] == 0}
        conditions.append(dde.icbc.OperatorBC(geometry, **at_start))
    data = dde.data.TimePDE(geometry, residual, conditions, INTERIOR, BOUNDARY, INITIAL)
    model = dde.Model(data, dde.nn.FNN([dim + 1, *[WIDTH] * DEPTH, 1], "tanh", "Glorot normal"))
    # Short calls, so that the clock is looked at often. L-BFGS keeps its history from one to the next.
    dde.optimizers.LBFGS_options.update(maxiter=100, iter_per_step=100, fun_per_step=125)
    race.start()
    for optimizer, share in (("adam", 0.5), ("L-BFGS", 1.0)):
        with contextlib.redirect_stdout(io.StringIO()):
            model.compile(optimizer, lr=1e-3 if optimizer == "adam" else None)
            while race.elapsed < share * race.seconds:
                model.train(iterations=200 if optimizer == "adam" else None)
                race.report(lambda: model.predict(race.table.astype("float32")))


def pina(task: Task, race: Race) -> None:
    """The same network and points with PINA's physics-informed solver and its default, Adam at 1e-3."""
    from lightning.pytorch import Callback
    from pina import Condition, Trainer
    from pina.domain import CartesianDomain
    from pina.equation import Equation
    from pina.model import FeedForward
    from pina.operator import grad, laplacian
    from pina.problem import SpatialProblem, TimeDependentProblem
    from pina.solver import PhysicsInformedSingleModelSolver

    names = ["x", "y"][: task.dim]
    box = {name: list(task.bounds) for name in names}

    def residual(p: Any, u: Any) -> Any:
        rate = laplacian(u, p, ["u"], ["t"]) if task.second_order else grad(u, p, ["u"], ["t"])
        rest = task.rest(u, grad(u, p, ["u"], ["x"])) if task.rest else 0
        return rate - task.diffusion * laplacian(u, p, ["u"], names) - rest

    parts = {
        "inside": ({}, INTERIOR, residual),
        "start": ({"t": 0}, INITIAL, lambda p, u: u - task.initial(p.extract(names).tensor)),
    }
    if task.second_order:
        parts["rest"] = ({"t": 0}, INITIAL, lambda p, u: grad(u, p, ["u"], ["t"]))

    def condition(name: str) -> Any:
        # PINA takes a third argument, even one with a default, for the unknowns of an inverse problem.
        return lambda p, u: grad(u, p, ["u"], [name]) if task.boundary == "neumann" else u

    for name in names if task.boundary != "periodic" else []:
        for side, value in enumerate(task.bounds):
            parts[f"{name}{side}"] = ({name: value}, BOUNDARY // (2 * task.dim), condition(name))

    class Posed(TimeDependentProblem, SpatialProblem):
        output_variables = ["u"]  # noqa: RUF012
        spatial_domain, temporal_domain = CartesianDomain(box), CartesianDomain({"t": [0, 1]})
        domains = {key: CartesianDomain(box | {"t": [0, 1]} | part[0]) for key, part in parts.items()}  # noqa: RUF012
        conditions = {key: Condition(domain=key, equation=Equation(part[2])) for key, part in parts.items()}  # noqa: RUF012

    class Network(torch.nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.body = FeedForward(task.dim + 1 + (task.boundary == "periodic"), 1, WIDTH, DEPTH, torch.nn.Tanh)

        def forward(self, p: Any) -> torch.Tensor:
            p = p.extract([*names, "t"]).tensor if hasattr(p, "extract") else p
            if task.boundary == "periodic":
                p = torch.cat([torch.cos(torch.pi * p[:, :1]), torch.sin(torch.pi * p[:, :1]), p[:, 1:]], dim=1)
            return self.body(p)

    class Watch(Callback):
        def on_train_epoch_end(self, trainer: Any, _: Any) -> None:
            trainer.should_stop = race.elapsed > race.seconds
            if trainer.current_epoch % 200 == 0 or trainer.should_stop:
                race.report(lambda: network(torch.tensor(race.table).float()).detach().numpy())

    problem, network = Posed(), Network()
    for key, part in parts.items():
        problem.discretise_domain(part[1], "lh", domains=[key])
    off = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    race.start()
    Trainer(
        PhysicsInformedSingleModelSolver(problem, network),
        max_epochs=10**9,
        accelerator="cpu",
        callbacks=[Watch()],
        **off,
    ).train()
