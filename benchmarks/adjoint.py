"""The cost and the accuracy of the adjoint of a march, for few and for many unknowns.

python benchmarks/adjoint.py

Each problem is solved at its first guess. The march of its last level is then made again and timed, and so is the
gradient of a weighted sum of its values at 200 points. That gradient is compared with central differences along one
smooth direction.
"""

import tempfile
import time
from pathlib import Path

import common  # noqa: F401  (it silences warnings)
import numpy as np
import torch

import rkpinn_lightning as rk
from rkpinn_lightning.solvers.direct.derivative import MarchDerivative
from rkpinn_lightning.solvers.direct.march import March
from rkpinn_lightning.solvers.direct.stepping import GivenSteps

ROD = {"fields": "u", "domain": {"box": [[0, 1]]}, "time": [0, 1], "boundary": {"all": "u_n = 0"}}
ROD |= {"initial": {"u": "cos(pi*x)"}}
PLATE = ROD | {"domain": {"box": [[0, 1]] * 2}, "initial": {"u": "cos(pi*x)*cos(pi*y)"}}
PROBLEMS = {
    "Heat, a diffusivity": ROD | {"equations": "u_t = a*u_xx", "unknowns": {"a": 0.1}},
    **{
        f"Reaction, a rate on {cells} cells": ROD
        | {"equations": "u_t = 0.01*u_xx + f*(u - u^3)", "unknowns": {"f(x)": {"guess": 3, "cells": cells}}}
        for cells in (7, 997)
    },
    **{
        f"A plate, a source on {cells}² cells": PLATE
        | {"equations": "u_t = 0.05*laplace(u) + f*t - u^3", "unknowns": {"f(x, y)": {"guess": 1, "cells": cells}}}
        for cells in (2, 40)
    },
    "A steady plate, two constants": PLATE
    | {
        "time": None,
        "initial": None,
        "equations": "a*laplace(u) + b*cos(pi*x) = u + u^3",
        "unknowns": {"a": 0.1, "b": 2},
    },
    "Predator and prey, four constants": {
        "fields": ["u", "v"],
        "time": [0, 10],
        "equations": ["u_t = a*u - b*u*v", "v_t = c*u*v - d*v"],
        "initial": {"u": 1, "v": 1},
        "unknowns": {"a": 1.5, "b": 1, "c": 1, "d": 3},
    },
}


def row(title: str, spec: dict, folder: Path) -> str:
    rng, dim = np.random.default_rng(0), len(spec.get("domain", {}).get("box", []))
    columns = {name: rng.random(200) for name in [*"xy"[:dim], "u"]}
    columns |= {"t": spec["time"][1] * rng.random(200)} if spec["time"] else {}
    np.savetxt(
        path := folder / "points.csv",
        np.column_stack([*columns.values()]),
        delimiter=",",
        header=",".join(columns),
        comments="",
    )
    problem = rk.Problem(**spec, observations=path)
    forward = rk.RKPINN(problem, tolerance=1e-6).solver.forward
    while not forward.finished:
        with forward.guarded():
            if last := forward.advance():
                forward.judge(last)
    (loss, scales), data, values = forward.posed, problem.observations, problem.values
    plan, weights = (
        last.plan._replace(controller=GivenSteps(last.controller.target, last.knots)),
        rng.random((200, len(problem.states))),
    )

    began = time.perf_counter()
    march = March(loss, scales, plan).begin().finish()
    middle = time.perf_counter()
    gradient = MarchDerivative(march, data.x, data.t).adjoint(weights)
    ratio = (time.perf_counter() - middle) / (middle - began)

    direction, tight = np.linspace(0.5, 1, len(values)), plan._replace(controller=GivenSteps(1e-10, last.knots))
    above, below = (
        March(loss.given(values + sign * 1e-4 * direction, scales), scales, tight)
        .begin()
        .finish()
        .function()
        .observed()
        for sign in (1, -1)
    )
    miss = abs(gradient @ direction / ((weights * (above - below)).sum() / 2e-4) - 1)
    return f"| {title} | {len(values)} | {middle - began:.2g} s | {ratio:.1f} | {miss:.0e} |"


if __name__ == "__main__":
    print("| Problem | Unknowns | One march | Adjoint, in marches | From differences |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        for title, spec in PROBLEMS.items():
            print(row(title, spec, Path(folder)), flush=True)
