"""What a problem's Python callables compute, at a few arbitrary inputs."""

import torch
from torch import Tensor

from ..language import Coordinate, Expr
from ..language.evaluation import evaluate
from .problem import Problem

POINTS = 16


def called_values(problem: Problem, random: torch.Generator, device: torch.device | str = "cpu") -> list[Tensor]:
    """Each condition that holds a callable, at points of the domain and the time span, and at random fields."""
    x = torch.tensor(problem.domain.interior(POINTS, [0]).x)

    def leaf(node: Expr) -> Tensor:
        if isinstance(node, Coordinate):
            return x[:, node.axis].to(device)
        drawn = torch.rand(POINTS, generator=random, dtype=torch.float64, device="cpu")
        return (torch.tensor(problem.variables.times(drawn.numpy())) if node.op == "time" else drawn).to(device)

    return [evaluate(expr, leaf) for expr in problem.conditions if expr.uses("call")]
