"""DeepXDE and PINA on the race's problems. Each calls `report` with its answer so far.

python benchmarks/race_peers.py PROBLEM PACKAGE

tries each of the `RECIPES` for a minute, with the exact solution at hand. That gave `TUNED`.
"""

import contextlib
import io
import os
import sys
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, seed_everything
from race_problems import TASKS, Race, Task

WIDTH, DEPTH, BOUNDARY = 32, 3, 160


class Recipe(NamedTuple):
    """How a tanh network is trained.

    Attributes:
        interior: The number of points inside.
        initial: The number at the start.
        weight: That of the initial data in the loss.
        stretch: The coordinates in space are mapped to plus and minus this.
        rate: Adam's learning rate.
        adam: Its share of the time in DeepXDE, after which L-BFGS takes over.
    """

    interior: int
    initial: int
    weight: float
    stretch: float
    rate: float
    adam: float


RECIPES = {
    "example": Recipe(2560, 160, 1, 1, 1e-3, 0.5),  # near DeepXDE's own for Burgers
    "weighted": Recipe(2560, 1024, 100, 2, 3e-3, 0.2),
    "stretched": Recipe(2560, 2048, 30, 5, 5e-3, 0.2),
    "dense": Recipe(6144, 512, 10, 3, 5e-3, 0.1),
}
TUNED = {
    "heat": {"deepxde": "dense", "pina": "stretched"},
    "wave": {"deepxde": "dense", "pina": "dense"},
    "burgers": {"deepxde": "dense", "pina": "example"},
    "allen_cahn": {"deepxde": "stretched", "pina": "stretched"},
}


def _inputs(task: Task, recipe: Recipe, points: torch.Tensor) -> torch.Tensor:
    """What the network sees. A periodic axis becomes a circle, so it needs no condition."""
    (low, high), x, t = task.bounds, points[:, :-1], points[:, -1:]
    x = 2 * (x - low) / (high - low) - 1
    if task.boundary == "periodic":
        x = torch.cat([torch.cos(torch.pi * x), torch.sin(torch.pi * x)], dim=1)
    return torch.cat([recipe.stretch * x, 2 * t - 1], dim=1)


def _sizes(task: Task) -> list[int]:
    return [task.dim + 1 + (task.boundary == "periodic"), *[WIDTH] * DEPTH, 1]


def deepxde(task: Task, race: Race, recipe: Recipe | None = None) -> None:
    """Adam, and then L-BFGS."""
    recipe = recipe or RECIPES[TUNED[race.name]["deepxde"]]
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
    if kind := {"neumann": dde.icbc.NeumannBC, "dirichlet": dde.icbc.DirichletBC}.get(task.boundary):
        conditions.append(kind(geometry, lambda x: 0, edge))
    if task.second_order:
        at_start = {"func": lambda x, u, _: dde.grad.jacobian(u, x, j=dim), "on_boundary": lambda x, _: x[dim] == 0}
        conditions.append(dde.icbc.OperatorBC(geometry, **at_start))
    data = dde.data.TimePDE(geometry, residual, conditions, recipe.interior, BOUNDARY, recipe.initial)
    network = dde.nn.FNN(_sizes(task), "tanh", "Glorot normal")
    network.apply_feature_transform(lambda points: _inputs(task, recipe, points))
    model, weights = dde.Model(data, network), [1, recipe.weight, *[1] * len(conditions[1:])]
    # Short calls, so that the clock is looked at often. L-BFGS keeps its history from one to the next.
    dde.optimizers.LBFGS_options.update(maxiter=100, iter_per_step=100, fun_per_step=125)
    race.start()
    for optimizer, share in (("adam", recipe.adam), ("L-BFGS", 1.0)):
        with contextlib.redirect_stdout(io.StringIO()):
            model.compile(optimizer, lr=recipe.rate if optimizer == "adam" else None, loss_weights=weights)
            while race.elapsed < share * race.seconds:
                model.train(iterations=200 if optimizer == "adam" else None)
                race.report(lambda: model.predict(race.table.astype("float32")))


def pina(task: Task, race: Race, recipe: Recipe | None = None) -> None:
    """Its physics-informed solver, with Adam."""
    recipe = recipe or RECIPES[TUNED[race.name]["pina"]]
    from pina import Condition, Trainer
    from pina.domain import CartesianDomain
    from pina.equation import Equation
    from pina.model import FeedForward
    from pina.operator import grad, laplacian
    from pina.optim import TorchOptimizer
    from pina.problem import SpatialProblem, TimeDependentProblem
    from pina.solver import PhysicsInformedSingleModelSolver

    names = ["x", "y"][: task.dim]
    box = {name: list(task.bounds) for name in names}

    def residual(p: Any, u: Any) -> Any:
        rate = laplacian(u, p, ["u"], ["t"]) if task.second_order else grad(u, p, ["u"], ["t"])
        rest = task.rest(u, grad(u, p, ["u"], ["x"])) if task.rest else 0
        return rate - task.diffusion * laplacian(u, p, ["u"], names) - rest

    def misfit(p: Any, u: Any) -> Any:
        return recipe.weight**0.5 * (u - task.initial(p.extract(names).tensor))

    parts = {
        "inside": ({}, recipe.interior, residual),
        "start": ({"t": 0}, recipe.initial, misfit),
    }
    if task.second_order:
        parts["rest"] = ({"t": 0}, recipe.initial, lambda p, u: grad(u, p, ["u"], ["t"]))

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
            self.body = FeedForward(_sizes(task)[0], 1, WIDTH, DEPTH, torch.nn.Tanh)

        def forward(self, p: Any) -> torch.Tensor:
            p = p.extract([*names, "t"]).tensor if hasattr(p, "extract") else p
            return self.body(_inputs(task, recipe, p))

    class Watch(Callback):
        def on_train_epoch_end(self, trainer: Any, _: Any) -> None:
            trainer.should_stop = race.elapsed > race.seconds
            if trainer.current_epoch % 200 == 0 or trainer.should_stop:
                race.report(lambda: network(torch.tensor(race.table).float()).detach().numpy())

    problem, network = Posed(), Network()
    for key, part in parts.items():
        problem.discretise_domain(part[1], "lh", domains=[key])
    off = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    solver = PhysicsInformedSingleModelSolver(problem, network, TorchOptimizer(torch.optim.Adam, lr=recipe.rate))
    race.start()
    Trainer(solver, max_epochs=10**9, accelerator="cpu", callbacks=[Watch()], **off).train()


if __name__ == "__main__":
    name, package = sys.argv[1:]
    for title, each in RECIPES.items():
        seed_everything(0, verbose=False)
        {"deepxde": deepxde, "pina": pina}[package](TASKS[name], trial := Race(name, 60), each)
        print(f"{name}, {package}, {title}: {trial.record[-1][1]:.1e}", flush=True)
