"""Signals, kills and several ranks, with real processes."""

import itertools
import json
import os
import random
import signal
import sys
import time
from pathlib import Path

import pytest
import torch
from helpers import QUICK, SMALL, finish, free_port, write_config

from rkpinn_lightning.cli import main

pytestmark = [pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals"), pytest.mark.usefixtures("hasty")]
HASTY = Path(__file__).with_name("hasty.py")
ALWAYS_SAVE = {"callbacks": [{"class_path": "rkpinn_lightning.Checkpoints", "init_args": {"every_seconds": 0}}]}
NONLINEAR = {"equations": ["u_t + u*u_x = 0.03*u_xx"], "exact": None, "monitor": {"mass": "u"}}
LEVENBERG = {"network": "dgm", "optimizer": "levenberg_marquardt", "depth": 1, "time_budget": 1e4}


def die_while_saving():
    """Make this process kill itself half way through writing its third checkpoint."""
    count, fsync = itertools.count(), os.fsync

    def die(descriptor):
        if os.fstat(descriptor).st_size > 5000 and next(count) == 2:
            os.ftruncate(descriptor, 2500)
            os.kill(os.getpid(), signal.SIGKILL)
        fsync(descriptor)

    os.fsync = die


def checkpoint(root="."):
    return Path(root, "lightning_logs/version_0/checkpoints/last.ckpt")


def saved(root="."):
    return torch.load(checkpoint(root), weights_only=True)


def await_a_save(process):
    def stamp():
        return checkpoint().exists() and checkpoint().stat().st_mtime_ns

    before = stamp()
    while stamp() == before:
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.002)


def numbers(state):
    extra = state.get("trial._extra_state")
    return state if "coefficients" not in (extra or {}) else [extra["coefficients"], extra["knots"]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "blows"),
    [
        (SMALL | {"steps": 100}, [signal.SIGTERM, signal.SIGKILL, "saving"]),
        (SMALL | {"steps": 100, "optimizer": "adam", "windows": 4, "compile": True}, [signal.SIGINT]),
        (SMALL | {"steps": 12, "optimizer": "lbfgs"}, [signal.SIGKILL]),
        ({"tolerance": 1e-8, "time_budget": 1e4}, [signal.SIGTERM, signal.SIGKILL]),
        (LEVENBERG | {"steps": 30}, [signal.SIGTERM, signal.SIGKILL]),
        (SMALL | {"steps": 300}, [signal.SIGTERM, signal.SIGKILL, "saving"]),
    ],
    ids=["soap", "adam_in_windows", "lbfgs", "direct", "levenberg", "longer_soap"],
)
def test_a_broken_run_ends_bit_for_bit_like_an_unbroken_one(model, blows, start):
    fit = ["fit", "--config", write_config(problem=NONLINEAR, model=model, data={"points": 32}, trainer=ALWAYS_SAVE)]
    assert main([*fit, "--trainer.default_root_dir", "unbroken"]) == 0
    resume, moments = [], random.Random(0)
    for blow in blows:
        if blow == "saving":
            finish(start(*fit, *resume, prepare=die_while_saving), -signal.SIGKILL)
        else:
            await_a_save(process := start(*fit, *resume))
            time.sleep(0.1 * moments.random())
            process.send_signal(blow)
            output = finish(process, -blow if blow == signal.SIGKILL else 128 + blow)
            assert blow == signal.SIGKILL or ("To resume" in output and "Traceback" not in output)
        assert 0 < saved()["global_step"] < saved("unbroken")["global_step"]
        resume = ["--ckpt_path", "last"]
    assert main([*fit, *resume]) == 0
    torch.testing.assert_close(numbers(saved()["state_dict"]), numbers(saved("unbroken")["state_dict"]), rtol=0, atol=0)
    history = "lightning_logs/version_0/histories/mass.csv"
    assert Path(history).read_text() == Path("unbroken", history).read_text()


@pytest.mark.slow
def test_two_ranks_match_one_process(start):
    fits = []
    models = [SMALL | {"steps": steps, "optimizer": name} for name, steps in (("adam", 30), ("soap", 30), ("lbfgs", 2))]
    for number, model in enumerate([*models, LEVENBERG | {"steps": 10}]):
        sections = {"model": model | {"windows": 2} if number == 1 else model, "trainer": {"precision": "64-true"}}
        fits.append(["fit", "--config", write_config(f"{number}.yaml", data={"points": 33}, **sections)])
    family = {"vary": {"k": [0.1, 0.2]}, "equations": "u_t = k*u_xx", "exact": {"u": "sin(pi*x)*exp(-k*pi^2*t)"}}
    fits.append(["fit", "--config", write_config("family.yaml", family, model=QUICK)])
    commands = [word for fit in fits for word in ("+", *fit, "--trainer.devices", "2")][1:]
    two = start(*commands, program=[HASTY])
    assert [main([*fit, "--trainer.default_root_dir", "one"]) for fit in fits] == [0] * 5
    assert "Warning" not in finish(two)
    # Levenberg–Marquardt divides the round-off in JᵀJ by its damping, which falls to about 1e-8.
    for version, round_off in enumerate([1e-8, 1e-8, 1e-8, 1e-6, 0]):
        runs = [Path(root, f"lightning_logs/version_{version}") for root in (".", "one")]
        weights = [torch.load(run / "checkpoints/last.ckpt")["state_dict"] for run in runs]
        torch.testing.assert_close(*map(numbers, weights), rtol=0, atol=round_off)
        together, alone = (json.loads((run / "summary.json").read_text()) for run in runs)
        for key in ("loss", "error"):
            assert together[key] == pytest.approx(alone[key], rel=max(100 * round_off, 1e-9))


@pytest.mark.slow
def test_two_torchrun_nodes_under_srun_finish_a_run_that_one_process_began(start):
    fit = ["fit", "--config", write_config(model=SMALL | {"steps": 5})]
    assert main(fit) == 0
    port, job = free_port(), {"SLURM_JOB_ID": "77", "SLURM_JOB_NAME": "rod", "SLURM_NNODES": "2", "SLURM_NTASKS": "2"}
    nodes = [
        start(
            *("--nnodes=2", f"--node_rank={rank}", "--master_addr=127.0.0.1", f"--master_port={port}"),
            *("-m", "rkpinn_lightning", *fit, "--trainer.num_nodes=2", "--model.steps=20", "--ckpt_path=last"),
            program=("-m", "torch.distributed.run"),
            **job | {"SLURM_PROCID": str(rank), "SLURM_NODEID": str(rank), "SLURM_LOCALID": "0"},
        )
        for rank in (0, 1)
    ]
    assert ["20 steps in" in finish(node) for node in nodes] == [True, False]
    assert [path.name for path in Path("lightning_logs").iterdir()] == ["version_0"]


COUNTS_THREADS = """
import atexit, gc, pathlib, runpy

def count(when):
    names = [path.read_text() for path in pathlib.Path("/proc/self/task").glob("*/comm")]
    print(f"<{when}: gloo {'runs' if any('gloo' in name for name in names) else 'has ended'}>", flush=True)

atexit.register(count, "at exit")  # the first handler is run last
gc.disable()
try:
    runpy.run_module("rkpinn_lightning", run_name="__main__")
finally:
    count("after the run")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the names of threads")
def test_no_thread_of_gloo_is_left_to_abort_a_rank_as_python_shuts_down(start):
    Path("counting.py").write_text(COUNTS_THREADS)
    config = write_config(model=SMALL | {"steps": 2}, trainer={"devices": 2})
    output = finish(start("fit", "--config", config, program=["counting.py"]))
    assert output.count("<after the run: gloo runs>") == output.count("<at exit: gloo has ended>") == 2


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGTERM])
def test_a_blow_to_one_slurm_task_ends_the_whole_job(blow, start):
    fit = [
        "fit",
        "--config",
        write_config(model=SMALL | {"steps": 10**6}, trainer={"accelerator": "cpu", "devices": 2}),
    ]
    job = {"SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "2", "SLURM_NODEID": "0", "SLURM_JOB_NAME": "rod"}
    job |= {"SLURM_NODELIST": "127.0.0.1", "MASTER_PORT": free_port()}
    tasks = [start(*fit, **job, SLURM_PROCID=rank, SLURM_LOCALID=rank) for rank in "01"]
    await_a_save(tasks[0])
    tasks[1].send_signal(blow)
    output = finish(tasks[0], 1 if blow == signal.SIGKILL else 128 + blow)
    assert ("To resume" in output) == (blow == signal.SIGTERM)
    assert saved()["global_step"] > 0
