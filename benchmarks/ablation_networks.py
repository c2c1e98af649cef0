"""What each heuristic of training a network is worth: some problems are solved with it switched off.

python benchmarks/ablation_networks.py [--only WORD ...] [--problems NAME ...] [--effort FACTOR] [--seeds SEED ...]

Each heuristic is tried on a few common problems, and on the kind that it was written for. A cell gives the error and
the counted work, each over the usual figure, or "=" if neither has changed. Runs repeat exactly, but training is
chaotic: the row for other points shows how large a ratio must be to mean anything. Before removing a
heuristic, try it with several seeds, whose figures are averaged geometrically, and on whole examples of the gallery.
"""

import argparse
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from pkgutil import resolve_name
from typing import Any, NamedTuple
from unittest import mock

import common  # noqa: F401  (which silences the warnings)
import torch

import rkpinn_lightning as rk
from rkpinn_lightning.dispatch import make_solver
from rkpinn_lightning.io.config import read_config
from rkpinn_lightning.problem import Scales
from rkpinn_lightning.solvers.batches import Batches
from rkpinn_lightning.solvers.neural.levenberg.solver import LevenbergSolver
from rkpinn_lightning.solvers.neural.levenberg.sweeps import WindowState
from rkpinn_lightning.solvers.settings import Sampling, Settings
from rkpinn_lightning.solvers.survey import Survey
from rkpinn_lightning.training.loop import _run

SOLVERS = "rkpinn_lightning.solvers."
NEURAL, LM = SOLVERS + "neural.", SOLVERS + "neural.levenberg."


class Switch(NamedTuple):
    """The dotted name to patch, what takes its place, and the names of the problems to try that on."""

    target: str
    value: Any
    problems: str


def policy(module: str, problems: str, **fields: Any) -> Switch:
    """A switch that changes some fields of a module's policy."""
    return Switch(f"{module}.POLICY", replace(resolve_name(module).POLICY, **fields), problems)


def shipped(name: str, **changes: Any) -> dict[str, Any]:
    """The problem of a shipped config, with some changes."""
    return read_config(name)["problem"] | changes


def levenberg(work: float, depth: int, tolerance: float = 1e-4) -> dict[str, Any]:
    """The settings for so much work by Levenberg–Marquardt."""
    effort = work / LevenbergSolver.traits.usual_work
    return {"optimizer": "levenberg_marquardt", "depth": depth, "tolerance": tolerance, "effort": effort}


ROD = {"fields": ["u"], "domain": {"box": [[0, 1]]}, "time": [0, 1], "boundary": {"all": "u_n = 0"}}
PULSES = "u_t = 0.1*u_xx + cos(pi*x)*(1e2*(0.2 < t < 0.2001) + 1e4*(0.6 < t < 0.6001))"
GROWTH = {"equations": "u_t = 0.02*u_xx + 8*u*(1 - u)", "initial": {"u": "0.01*(1.2 + cos(pi*x))"}}
BUMP = {"equations": "u_t = 0.05*u_xx", "initial": {"u": "exp(-300*(x - 0.4)^2)"}}
JUMP = {"equations": "u_t = 0.02*u_xx", "initial": {"u": "0.3 < x < 0.6"}}
PACKET = {"packet": "exp(-100*(x - t - 0.4)^2)*sin(80*(x - t))"}
SOAP = {"optimizer": "soap", "steps": 500, "width": 10, "depth": 2}
PROBLEMS = {
    "inflow": (shipped("inflow"), levenberg(5, 1, 3e-3)),
    "burgers": (shipped("burgers"), levenberg(5, 1, 3e-3)),
    "string": (shipped("string_struck", time=[0, 3]), levenberg(12, 1, 2e-3)),
    "packet": (shipped("wave_packet", time=[0, 0.04], define=PACKET), levenberg(12, 2)),
    "chaos": (shipped("kuramoto_sivashinsky", time=[0, 35]), levenberg(14, 2)),
    "growth": (ROD | GROWTH, levenberg(6, 1, 1e-3)),
    "pulses": (ROD | {"equations": PULSES, "initial": {"u": 0}}, levenberg(6, 1, 3e-3)),
    "jump": (ROD | JUMP, levenberg(8, 1)),
    "low_order": (ROD | BUMP, levenberg(4, 1, 3e-3) | {"stages": 1}),
    "one_window": (ROD | JUMP, levenberg(6, 1) | {"windows": 1}),
    "burgers_soap": (shipped("burgers"), SOAP),
    "bump_soap": (ROD | BUMP, SOAP),
}

COMMON, BY_SOAP = "inflow burgers ", "burgers_soap bump_soap"
ADAPTER, ITERATION, SWEEPS = LM + "adapter", LM + "iteration", LM + "sweeps"
OFF = {
    "Nothing, but with other points": Switch(SOLVERS + "batches._TRAINING", 9, " ".join(PROBLEMS)),
    "Any correction of a step": policy(ITERATION, COMMON + "string", corrections=(0, 0)),
    "All corrections but the first": policy(ITERATION, COMMON + "string", corrections=(1, 1)),
    "Anderson's mixing": Switch(ITERATION + "._anderson", lambda history: sum(history[-1]), COMMON + "string"),
    "Damping by the diagonal": Switch(LM + "normal._scale", torch.ones_like, COMMON + "string"),
    "Weight decay": policy(ITERATION, COMMON + "string", weight_decay=0),
    "Aiming the first layer": Switch(LM + "solver.aim_units", lambda *_: None, COMMON + "packet"),
    "A short first window for waves": policy(ADAPTER, "inflow string", phase=math.inf),
    "Fitting the initial data first": policy(SWEEPS, "burgers packet jump", initial_fit=1),
    "More rows for the initial data": policy(LM + "solver", "burgers packet jump", starting_rows=1),
    "More rows after overfitting": policy(SWEEPS, COMMON + "jump", row_growth=1),
    "Splitting windows": Switch(ADAPTER + ".WindowAdapter.can_split", False, COMMON + "string"),
    "Splitting early": policy(SWEEPS, COMMON + "string", stall_before_split=(3, 0.7)),
    "Splitting a lost window": policy(SWEEPS, COMMON + "string jump", lost=math.inf),
    "Widening networks": policy(ADAPTER, COMMON + "jump one_window", most_weights=0),
    "A floor where widening fails": policy(SWEEPS, COMMON + "jump one_window", width_gain=1e-9),
    "Adapting the length of windows": policy(SWEEPS, COMMON + "string", length_ratios=(1, 1)),
    "Choosing a window's start": Switch(ADAPTER + ".get_args", lambda _: ["held"], COMMON + "string"),
    "Inheriting damping and rows": Switch(
        SWEEPS + ".WindowState.successor", lambda *_: WindowState(), COMMON + "string"
    ),
    "Refining intervals": policy(ADAPTER, COMMON + "growth low_order", time_error=math.inf),
    "Correcting amplitudes": policy(ADAPTER, "inflow growth pulses", amplitude_error=math.inf),
    "Correcting amplitudes before a split": Switch(ADAPTER + ".WindowAdapter.after_a_change", False, "pulses"),
    "Lower targets where errors grow": policy(ADAPTER, "growth chaos", most_growth=1),
    "Relaxing a late sweep's target": policy(SWEEPS, COMMON + "string", tenfold_delay=math.inf),
    "Leaping past rough data": policy(LM + "solver", "pulses jump", leap=0),
    "Graded intervals in a window": policy(NEURAL + "layout", "burgers jump", grading=1),
    "Weights on the conditions": policy(NEURAL + "solver", COMMON + BY_SOAP, condition_weight=1),
    "Wider inputs for fine detail": policy(NEURAL + "solver", "packet " + BY_SOAP, widest_input=1),
    "Points that follow the residual": Switch(SOLVERS + "batches.Batches._blend", lambda *_: None, COMMON + BY_SOAP),
    "Warming up the learning rate": policy(NEURAL + "gradient", BY_SOAP, warmup=0),
    "Graded intervals for gradients": policy(NEURAL + "gradient", BY_SOAP, grading=1),
}


def case(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The problem and the settings of a quick case above, or else of an example as a user would run it."""
    return PROBLEMS.get(name) or (shipped(name), {"optimizer": "levenberg_marquardt"})


@cache
def reference(name: str) -> tuple[Survey, Any]:
    """Where a problem's solutions are compared, and the direct solve's values there."""
    problem = rk.Problem.from_dict(case(name)[0])
    survey = Survey(problem, problem.domain.survey())
    values = survey.of(solved(problem, None, {"tolerance": 1e-5, "effort": 0.05}, 0).function)
    survey.measure_against(values, Scales(problem))
    return survey, values


def solved(problem: rk.Problem, network: str | None, settings: Mapping[str, Any], seed: int) -> Any:
    """A solver after its whole run."""
    torch.manual_seed(seed)
    solver = make_solver(problem, network, Settings(**settings), open_ended=True)[0]
    _run(solver, Batches(Sampling(seed=seed), solver), time.monotonic())
    return solver


def run(name: str, effort: float, seed: int) -> dict[str, float]:
    """The error of a network and its counted work, with the problem's effort multiplied by a factor."""
    (survey, values), settings = reference(name), case(name)[1]
    solver = solved(survey.problem, "dgm", settings | {"effort": effort * settings.get("effort", 1)}, seed)
    return {"error": survey.size(survey.of(solver.function) - values), "work": solver.budget.spent}


def ablate(about: str, switches: Mapping[str, Switch], run: Callable[..., dict[str, float]]) -> None:
    """Read the command line, and print a row of a Markdown table for each switch. `run` gives the figures by name."""
    parser = argparse.ArgumentParser(description=about, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", default=[""], help="words in the titles of the heuristics to try")
    parser.add_argument("--problems", nargs="+", help="in place of each heuristic's own")
    parser.add_argument("--effort", type=float, default=1.0, help="a factor on the work of every run")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    options, usual = parser.parse_args(), {}

    def mean(name: str) -> dict[str, float]:
        runs = [run(name, options.effort, seed) for seed in options.seeds]
        return {figure: math.prod(each[figure] for each in runs) ** (1 / len(runs)) for figure in runs[0]}

    print("| Without | Each figure over the usual one |\n|---|---|")
    for title in (title for title in switches if any(word in title for word in options.only)):
        (target, value, problems), cells = switches[title], []
        for name in options.problems or problems.split():
            usual[name] = usual.get(name) or mean(name)
            with mock.patch(target, value):
                found = mean(name)
            ratios = " / ".join(f"{value / usual[name][figure]:.2f}" for figure, value in found.items())
            cells.append(f"{name} {'=' if found == usual[name] else ratios}")
        print(f"| {title} | {'; '.join(cells)} |", flush=True)
    print("\n| Problem | Usual figures |\n|---|---|")
    for name, figures in usual.items():
        print(f"| {name} | {' / '.join(f'{figure} {value:.3g}' for figure, value in figures.items())} |")


if __name__ == "__main__":
    ablate(__doc__, OFF, run)
