"""What each heuristic of solving a family is worth: some families are solved with it switched off.

python benchmarks/ablation_families.py [--only WORD ...] [--problems NAME ...] [--effort FACTOR]

A cell gives the error over the range, the counted work and the estimated error, each over the usual figure, or "=" if
none has changed. Some heuristics only guard the estimate, which then falls without them while the error does not.
"""

import math

import numpy as np
from ablation_networks import Switch, ablate, policy, shipped, solved

import rkpinn_lightning as rk
from rkpinn_lightning.analysis.metrics import errors
from rkpinn_lightning.analysis.reference import Reference
from rkpinn_lightning.analysis.solution import Solution
from rkpinn_lightning.studies.family.solver import FamilyStudy

ODE = {"fields": ["y"], "time": [0, 1], "initial": {"y": 1}}
LINE = {"fields": ["u"], "domain": {"box": [[0, 1]]}, "boundary": {"all": "u = 0"}}


def forced(force: str, **vary: list[float]) -> dict:
    """A decay that is driven by a force, which is constant in time."""
    return ODE | {"vary": vary, "equations": f"y_t = -y + {force}", "exact": {"y": f"exp(-t) + {force}*(1 - exp(-t))"}}


SPRING = ODE | {
    "vary": {"w": [-3, 3], "d": [0, 1], "b": [-1, 1]},
    "equations": "y_tt + 2*d*y_t + (w^2 + d^2)*y = 0",
    "initial": {"y": "exp(b)", "y_t": "-d*exp(b)"},
    "exact": {"y": "exp(b - d*t)*cos(w*t)"},
}
LAYER = LINE | {
    "vary": {"k": [0.01, 1], "A": [1e-2, 1e2]},
    "equations": "k^2*u_xx = u - A",
    "exact": {"u": "A*(1 - cosh((x - 0.5)/k)/cosh(0.5/k))"},
}
SWITCH = ODE | {"vary": {"k": [0.3, 0.7]}, "equations": "y_t = t < k", "exact": {"y": "1 + min(t, k)"}}
THIN_INSIDE = LINE | {  # the layer is thinnest where no pilot solve is made
    "vary": {"k": [0, 1]},
    "define": {"d": "0.004 + 2*(k - 0.27)^2"},
    "equations": "d^2*u_xx = u - 1",
    "exact": {"u": "1 - cosh((x - 0.5)/d)/cosh(0.5/d)"},
}
FRONT = shipped("front_family", vary={"nu": [0.1, 0.2], "s": [-0.5, 0.5]}, parameters={"a": 1})
PROBLEMS = {  # each with its tolerance, and the work that it may do
    "spring": (SPRING, 1e-4, 4),
    "layer": (LAYER, 1e-4, 4),
    "front": (FRONT, 1e-3, 8),
    "hurried_front": (FRONT, 1e-3, 2),
    "fine_switch": (SWITCH, 1e-4, 4),
    "thin_inside": (THIN_INSIDE, 1e-4, 4),
    "peak": (forced("exp(-1e5*(k - 1.33)^2)", k=[1, 2]), 1e-4, 2),
    "corner": (forced("where(a + b > 1.98, 1, 0)", a=[0, 1], b=[0, 1]), 1e-4, 2),
}

FAMILY = "rkpinn_lightning.studies.family."
SOLVER, MEMBERS, REGRESSION = FAMILY + "solver", FAMILY + "members", FAMILY + "samples"
COMMON = "spring layer "
OFF = {
    "Pilot solves at the corners": Switch(SOLVER + ".corners", lambda _: [], COMMON + "front corner"),
    "Ending the pilot solves early": policy(SOLVER, "hurried_front", piloting_share=math.inf),
    "Checking harder samples": policy(SOLVER, "thin_inside", harder=1e100),
    "Starting again in a finer discretisation": policy(SOLVER, "thin_inside", restart_share=0),
    "Repeating the pilot solves with more work": policy(SOLVER, "thin_inside", restart_gain=math.inf),
    "Searching for the worst residual": Switch(
        MEMBERS + ".Members.worst_residual",
        lambda self, *_: np.full(len(self.problem.variables.parameters), 0.5),
        "spring peak",
    ),
    "Counting the error at the pilot solves": policy(SOLVER, "spring corner peak", corner_slack=math.inf),
    "Stopping where the discretisation dominates": policy(SOLVER, "thin_inside fine_switch", outweighed=1e-100),
    "Samples that crowd towards the ends": Switch(
        SOLVER + "._towards_the_ends", lambda shares: shares, COMMON + "front"
    ),
    "Dropping negligible shapes": policy(SOLVER, COMMON, negligible=1e-6),
    "Short steps past a moving jump": policy(MEMBERS, "fine_switch", steps_past_moving_jumps=1),
    "A choice of first steps": policy(MEMBERS, "hurried_front", first_steps=(1,)),
    "Terms two degrees higher": policy(REGRESSION, COMMON, new_variances=(0.1,)),
    "Keeping terms that are not yet seen": policy(REGRESSION, COMMON, least_share=0),
    "More terms than samples": policy(REGRESSION, COMMON, terms_per_sample=1),
}


def run(name: str, effort: float, seed: int) -> dict[str, float]:
    """The error of a family, its counted work and its estimate, with the problem's effort multiplied by a factor."""
    spec, tolerance, work = PROBLEMS[name]
    problem, effort = rk.Problem.from_dict(spec), effort * work / FamilyStudy.traits.usual_work
    solver = solved(problem, None, {"tolerance": tolerance, "effort": effort}, seed)
    error = errors(Solution(problem, solver.trial, solver.grid), Reference(problem).truth)["error"]
    return {"error": error, "work": solver.budget.spent, "estimate": solver.result.estimate.total}


if __name__ == "__main__":
    ablate(__doc__, OFF, run)
