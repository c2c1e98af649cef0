"""Sharing the cores. These tests look at what is switched, and `benchmarks/contention.py` at the times."""

import os
import sys
import threading
import time
from contextlib import contextmanager

import pytest
import threadpoolctl
import torch
from helpers import SMALL, at_step, finish, rod, trainer

import rkpinn_lightning as rk
from rkpinn_lightning import threads

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="GNU OpenMP and /proc")
NOTHING_SET = dict.fromkeys((*threads._WAIT_SETTINGS, *threads._BLAS_SETTINGS))


@pytest.fixture
def two_threads(monkeypatch):
    for name in NOTHING_SET:
        monkeypatch.delenv(name, raising=False)
    before = torch.get_num_threads()
    with threadpoolctl.threadpool_limits(2, "blas"):
        torch.set_num_threads(2)
        yield
    torch.set_num_threads(before)


def state():
    """The threads of each BLAS and of torch, and whether the load is being watched."""
    blas = {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["internal_api"] == "openblas"}
    return blas, torch.get_num_threads(), [thread.name for thread in threading.enumerate()].count("rkpinn load")


@pytest.mark.parametrize(
    ("variables", "inside"),
    [
        ({}, ({1}, 2, 1)),
        ({"OPENBLAS_NUM_THREADS": "2"}, ({2}, 2, 1)),
        ({"OMP_NUM_THREADS": "2"}, ({2}, 2, 1)),
        ({"OMP_NUM_THREADS": "1"}, ({1}, 2, 1)),
        ({"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "2"}, ({2}, 2, 1)),
        ({"OMP_WAIT_POLICY": "ACTIVE"}, ({1}, 2, 0)),
    ],
    ids=str,
)
def test_the_users_settings_stand_and_ours_end_with_the_run(variables, inside, two_threads, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    seen, environment = [], dict(os.environ)
    at_step(monkeypatch, 1, lambda: seen.append(state()))
    with threads.shared_cores():
        trainer(max_steps=1).fit(rk.RKPINN(rod(), **SMALL))
    trainer(max_steps=1).fit(rk.RKPINN(rod(), **SMALL))
    with pytest.raises(rk.RunError):
        trainer().fit(rk.RKPINN(rod(boundary={"all": "sqrt(u - 9) = 0"}), **SMALL))
    assert seen == [inside] * 3 and state() == ({2}, 2, 0)
    assert all(os.environ.get(name) == environment.get(name) for name in NOTHING_SET)


def test_waits_sleep_just_while_others_need_the_cores(monkeypatch):
    others, events, stop = iter([0.9, 0.1, 0.2, 1.0, 2.0, 0.0]), [], threading.Event()

    @contextmanager
    def sleeping(*_):
        events.append("sleep")
        yield
        events.append("spin")

    def measured(*_):
        events.append(load := next(others))
        if not load:
            stop.set()
        return load

    monkeypatch.setattr(threads, "sleeping_waits", sleeping)
    monkeypatch.setattr(threads, "_LOOK_SECONDS", 0)
    monkeypatch.setattr(threads, "_quota", lambda: 99)
    monkeypatch.setattr(threads.Load, "others_since", measured)
    threads._watch([], len(os.sched_getaffinity(0)), stop)
    assert events == ["sleep", 0.9, 0.1, "spin", 0.2, 1.0, "sleep", 2.0, 0.0, "spin"]


def test_the_load_counts_another_programs_work(start):
    before = threads.Load.now(cores := os.sched_getaffinity(0))
    finish(start(program=("-c", "import time\nwhile time.process_time() < 0.5: pass")))
    time.sleep(0.02)
    after = threads.Load.now(cores)
    assert after.others_since(before) * (after.clock - before.clock) > 0.3


# A thread that sleeps gives up its core of its own accord, which the kernel counts. One that spins does not.
COUNTS_SLEEPS = """
import os, resource, time, torch
from rkpinn_lightning import threads

def sleeps():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_nvcsw
    for _ in range(200):
        x.add_(1)
        began = time.thread_time()
        while time.thread_time() < began + 1e-4:
            pass
    return resource.getrusage(resource.RUSAGE_SELF).ru_nvcsw - before

torch.set_num_threads(2)
x = torch.zeros(2**17)
tasks = set(os.listdir("/proc/self/task"))
with threads.sleeping_waits(threads._loaded().select(prefix="libgomp").lib_controllers, os.cpu_count()):
    inside = sleeps()
while set(os.listdir("/proc/self/task")) - tasks:  # the team's threads end a little after Python has joined its owner
    time.sleep(0.01)
print(inside, sleeps(), x[0].item())
"""


@pytest.mark.skipif((os.cpu_count() or 1) < 2, reason="one core never spins")
def test_an_idle_team_makes_the_threads_sleep_until_it_ends(start):
    output = finish(
        start(program=("-c", COUNTS_SLEEPS), **NOTHING_SET | {"GOMP_SPINCOUNT": "100000000", "OMP_WAIT_POLICY": None})
    )
    inside, outside, total = map(float, output.split())
    assert inside > 100 > 20 > outside and total == 400
