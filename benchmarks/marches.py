"""Single marches of the direct solve, of a size that the benchmark chooses."""

import time

import numpy as np
import torch
from common import peak_megabytes

import rkpinn_lightning as rk
from rkpinn_lightning.analysis.metrics import errors
from rkpinn_lightning.loss import Loss
from rkpinn_lightning.problem import Scales
from rkpinn_lightning.schemes import make_scheme
from rkpinn_lightning.solvers.direct.march import March, Plan
from rkpinn_lightning.solvers.direct.stepping import GivenSteps
from rkpinn_lightning.solvers.survey import state_sizes
from rkpinn_lightning.spaces import Splines


def even_march(problem: rk.Problem, cells: int, steps: int, device: str = "cpu") -> March:
    """A march on even cells and steps, of the degree and the stages that are usual in a box."""
    scales, knots = Scales(problem), problem.variables.times(np.linspace(0, 1, steps + 1)).tolist()
    basis = Splines(tuple(np.linspace(*ends, cells + 1) for ends in problem.domain.bounds), 5, problem.periodic)
    scheme = make_scheme("gauss", 5) if scales.conservative else make_scheme("radau", 3)
    plan = Plan(basis, state_sizes(scales), GivenSteps(1e-4, knots))
    return March(Loss(problem, scheme, scales), scales, plan, device=torch.device(device))


@torch.no_grad()
def heat_in_a_cube(functions: float, device: str = "cpu") -> tuple[int, float, float, float]:
    """March eight steps with about so many basis functions. Gives their number, the seconds, added MB and error."""
    mode = "cos(pi*x)*cos(2*pi*y)*cos(3*pi*z)"
    problem = rk.Problem(
        **{"fields": ["u"], "domain": {"box": [[0, 1]] * 3}, "time": [0, 1], "equations": "u_t = 0.02*laplace(u)"},
        **{"initial": {"u": mode}, "boundary": {"all": "u_n = 0"}, "exact": {"u": f"{mode}*exp(-0.28*pi^2*t)"}},
    )
    before, began = peak_megabytes(), time.perf_counter()
    march = even_march(problem, round(functions ** (1 / 3)) - 5, 8, device).begin().finish()
    solution, seconds = rk.Solution(problem, march.expansion, march.expansion.grid), time.perf_counter() - began
    error = errors(solution, rk.RKPINN(problem).reference.truth)["error"]
    return march.plan.basis.count, seconds, peak_megabytes() - before, error
