"""What a driver checks before a run and at each step, so that a mistake is named and does not pass in silence."""

import math
import warnings
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..errors import InputError, RunError, UnstableSchemeWarning, warn
from ..language import Coordinate, Expr
from ..language.evaluation import evaluate
from ..problem import Problem
from ..schemes import Facts
from .solver import Solver

PROBES = 16  # the arbitrary inputs at which a user's code is tried


def warn_if_unstable(solver: Solver) -> None:
    """Of a scheme that is not A-stable, say how it limits the step size, in general and here."""
    scheme, sizes, scales = solver.given_grid.scheme, solver.given_grid.step_sizes, solver.scales
    if not scheme.reconstructs or (facts := Facts.of(scheme)).a_stable:
        return
    warning = f"the scheme is not A-stable. With a step size k, {facts.restriction}."
    rates = [r for r in scales.growth_rates(scales.wavenumbers) if r and r.real <= 1e-9 * abs(r)]
    if math.isfinite(limit := min((facts.limit(rate) / abs(rate) for rate in rates), default=math.inf)):
        need = f"needs k <= {limit:.3g}" if limit else "is unstable at every k"
        given = f" The longest interval is {sizes.max():.3g}." if len(sizes) > 1 else ""
        warning += f" Here the detail in the initial data {need}, and finer detail is stricter.{given}"
    warnings.warn(f"{warning} 'radau' and 'gauss' have no such limit.", UnstableSchemeWarning, stacklevel=1)


def check_finite(solver: Solver, terms: Mapping[str, float], first: str = "Lower") -> None:
    """Stop a run whose loss has broken down. `first` begins the advice."""
    for name, value in terms.items():
        if not math.isfinite(value):
            advice = f"{first} model.learning_rate, or look" if solver.traits.uses_gradients else "Look"
            raise RunError(
                f"the loss term '{name}' is {value} at step {solver.steps_done}. {advice} for a root, logarithm or"
                " divisor that a field can break."
            )


@torch.enable_grad()
def check_gradients(solver: Solver, optimizers: Iterable[Optimizer]) -> None:
    """Say where the user's own code holds something trainable that the run will not train."""
    trained = {id(p) for each in optimizers for group in each.param_groups for p in group["params"]}
    trained |= {id(p) for p in (*solver.trial.parameters(), *solver.learnt.parameters())}
    _check_callables(solver.problem, trained, solver.function.device)
    _check_losses(solver.own_residuals(), trained)


def _sources(tensor: Tensor) -> list[Tensor]:
    """The tensors at which a backward pass from a tensor would end."""
    nodes, seen = [tensor.clone().grad_fn], set()
    while nodes:
        if (node := nodes.pop()) is not None and node not in seen:
            seen.add(node)
            nodes += [earlier for earlier, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]


def called_values(problem: Problem, random: torch.Generator, device: torch.device | str = "cpu") -> list[Tensor]:
    """Each condition that holds a callable, at points of the domain and the time span, and at random fields."""
    x = torch.tensor(problem.domain.interior(PROBES, [0]).x)

    def leaf(node: Expr) -> Tensor:
        if isinstance(node, Coordinate):
            return x[:, node.axis].to(device)
        drawn = torch.rand(PROBES, generator=random, dtype=torch.float64, device="cpu")
        return (torch.tensor(problem.variables.times(drawn.numpy())) if node.op == "time" else drawn).to(device)

    return [evaluate(expr, leaf) for expr in problem.conditions if expr.uses("call")]


def _check_callables(problem: Problem, trained: set[int], device: torch.device | str) -> None:
    """Warn if a callable in the problem holds a tensor that requires a gradient, and that is not `trained`."""
    called = called_values(problem, torch.Generator().manual_seed(0), device)
    if any(id(source) not in trained for values in called for source in _sources(values)):
        warn(
            "problem: a callable holds a network or a tensor that requires a gradient, which this run does not train."
            " List what is to be learnt under 'unknowns', or freeze it with requires_grad_(False)."
        )


def _check_losses(residuals: Mapping[str, Tensor], trained: set[int]) -> None:
    """Refuse residuals that no gradient leads back from, and warn of parameters in them that are not `trained`."""
    for name, residual in residuals.items():
        sources = _sources(residual)
        if not any(id(source) in trained for source in sources):
            raise InputError(
                f"losses.{name}: no gradient leads from its residuals to the weights. Compute them from its argument"
                " with torch, and do not detach them."
            )
        if any(isinstance(source, torch.nn.Parameter) and id(source) not in trained for source in sources):
            warn(f"losses.{name}: it holds parameters that this run does not train. Freeze them to silence this.")
