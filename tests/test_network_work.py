"""The counted work of networks and families: it ignores the machine, keeps a time budget, and is shared by ranks."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, is_dataclass
from pkgutil import resolve_name

import ablation_families
import ablation_networks
import numpy as np
import pytest
import torch
from helpers import SMALL, rod, trainer

import rkpinn_lightning as rk
from rkpinn_lightning.dispatch import make_solver
from rkpinn_lightning.solvers.batches import Batches
from rkpinn_lightning.solvers.direct.correction import Correction
from rkpinn_lightning.solvers.neural.fronts import DirectReference
from rkpinn_lightning.solvers.neural.gradient import GradientSolver
from rkpinn_lightning.solvers.ranks import Ranks
from rkpinn_lightning.solvers.settings import Sampling, Settings
from rkpinn_lightning.spaces.trial import checksum
from rkpinn_lightning.work import Budget, spend

pytestmark = pytest.mark.filterwarnings("ignore::rkpinn_lightning.errors.RunWarning")

LM = {"optimizer": "levenberg_marquardt", "width": 3, "depth": 1, "tolerance": 1e-12}
SHOCK = {"equations": "u_t + diff(u^2/2, x) = 0", "initial": {"u": "x < 0.3"}, "exact": None}
SHOCK |= {"boundary": {"x_min": "u = 1", "x_max": "u = 0"}}
DECAY = {"fields": ["y"], "time": [0, 1], "equations": "y_t = -k*y", "initial": {"y": 1}, "vary": {"k": [1, 2]}}


def fitted(points=8, **settings):
    torch.manual_seed(0)
    trainer().fit(model := rk.RKPINN(rod(), **settings), rk.SobolDataModule(points))
    return model


@pytest.fixture
def clock(monkeypatch):
    """A clock that stands still, but for a second and a unit of work at each step of a network."""
    now, at = [0.0], Batches.at
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def tick(batches, step):
        now[0] += 1
        batches.solver.budget.add(1)
        return at(batches, step)

    monkeypatch.setattr(Batches, "at", tick)
    return now


@pytest.mark.parametrize("settings", [LM | {"network": "dgm"}, SMALL], ids=["levenberg", "gradients"])
def test_the_count_is_the_same_whether_or_not_the_kernel_compiles(settings, monkeypatch):
    settings = settings | {"steps": 1, "compile": True}
    fused = fitted(**settings).solver.budget.spent
    monkeypatch.setattr("rkpinn_lightning.networks.neural.find_kernel", lambda *_: None)
    assert fitted(**settings).solver.budget.spent == pytest.approx(fused, rel=1e-12) and fused > 0


def test_more_points_and_more_weights_count_as_more_work():
    small, more_points, wider = (
        fitted(points, **SMALL | {"steps": 1, "width": width}).solver.budget.spent
        for points, width in ((8, 8), (4096, 8), (4096, 64))
    )
    assert 1.5 * small < more_points < wider / 1.5


def test_a_second_estimate_at_a_shock_does_the_same_work_as_the_first():
    solution, found = rk.RKPINN(rod(**SHOCK), **SMALL).solver.function, []
    for _ in range(2):
        with (budget := Budget(0.6)).counting():
            found.append((DirectReference(solution.problem).estimate(solution), budget.spent))
    assert found[0] == found[1] and 0.1 < found[0][1] < 0.6


@pytest.mark.parametrize("settings", [LM | {"network": "dgm"}, SMALL | {"steps": 10**6}], ids=["lm", "gradients"])
@pytest.mark.parametrize(("seconds", "slowness"), [(0.3, 0.5), (6, 20)])
def test_a_time_budget_is_kept_and_mostly_used_on_a_fast_machine_and_a_slow_one(
    settings, seconds, slowness, monkeypatch
):
    now, add = [0.0], Budget.add

    def take_time(budget, work):
        now[0] += slowness * work if budget.seconds < np.inf else 0
        add(budget, work)

    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(Budget, "add", take_time)
    solver = fitted(**settings, time_budget=seconds).solver
    assert solver.finished and 0.7 * seconds < now[0] < 1.2 * seconds


def test_a_budget_shortens_the_schedule_of_gradients_and_a_longer_one_resumes_it(clock, monkeypatch):
    rates, prepare = [], GradientSolver.prepare
    monkeypatch.setattr(GradientSolver, "prepare", lambda *args: rates.append(prepare(*args)) or rates[-1])
    (runner := trainer()).fit(model := rk.RKPINN(rod(), **SMALL, time_budget=20), rk.SobolDataModule(8))
    assert model.steps_done == clock[0] == 20 and "time budget" in model.solution.reported.message
    assert rates[-1]["learning_rate"] < 0.1 * model.settings.learning_rate
    runner.save_checkpoint("run.ckpt")
    trainer().fit(model := rk.RKPINN(rod(), **SMALL, time_budget=25), rk.SobolDataModule(8), ckpt_path="run.ckpt")
    assert model.steps_done == 25 and model.solution.reported.converged is None


@pytest.mark.parametrize("settings", [SMALL | {"points": 8}, LM | {"network": "dgm", "points": 128}])
def test_an_estimate_that_would_overrun_the_budget_is_given_up(clock, monkeypatch, settings):
    def slow(correction, attempt=Correction.attempt):
        clock[0] += 0.25
        attempt(correction)

    monkeypatch.setattr(Correction, "attempt", slow)
    solution = rk.solve(rod(), **settings, time_budget=5)
    assert clock[0] <= 6 and not solution.result.trusted and "time budget" in solution.result.faults[0]
    assert rk.estimate_error(solution).total < np.inf


@pytest.mark.parametrize("kind", ["levenberg", "family"])
def test_ranks_that_count_different_work_decide_alike(kind):
    barrier, slots = threading.Barrier(2, timeout=60), [None, None]

    def solver_of_one_rank():
        torch.manual_seed(0)
        if kind == "family":
            return make_solver(rk.Problem(**DECAY), None, Settings(tolerance=1e-12, effort=0.003))[0]
        return make_solver(rod(), "dgm", Settings(**LM, windows=2, effort=0.002))[0]

    class Threads(Ranks):
        def gather(self, mine):
            slots[self.rank] = mine
            barrier.wait()
            both = list(slots)
            barrier.wait()
            spend(calls=0 if self.rank else 50)
            return both

        def average(self, tensor):
            return sum(self.gather(tensor)) / 2

    def run(rank, solver):
        solver.begin(Threads(rank=rank, count=2))
        batches = Batches(Sampling(32), solver, rank, 2)
        while not solver.finished:
            solver.step(batches.at(solver.steps_done))
            solver.end_step()
        return solver.steps_done, solver.result, solver.milestones(), checksum(solver.trial)

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(run, range(2), [solver_of_one_rank(), solver_of_one_rank()])
    assert first == second and first[1].status == "out_of_time" and first[0] > 5


@pytest.mark.parametrize("script", [ablation_networks, ablation_families], ids=["networks", "families"])
def test_every_switch_of_an_ablation_changes_something_that_exists(script):
    for title, (target, value, problems) in script.OFF.items():
        usual = resolve_name(target)
        assert value != usual and set(problems.split()) <= script.PROBLEMS.keys(), title
        if is_dataclass(usual):
            assert fields(value) == fields(usual), title
