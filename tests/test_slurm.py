"""Jobs under SLURM, with stand-ins for `srun` and `scontrol`."""

import errno
import os
import re
import shutil
import signal
import sys
import time
from collections import Counter
from pathlib import Path

import pytest
import torch
from helpers import LAST, SMALL, at_step, finish, free_port, rod, summary, trainer, write_config

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")
SCRIPT = Path(__file__).parents[1] / "configs/slurm.sh"
SRUN = """
for rank in $(seq 0 $((SLURM_NTASKS - 1))); do
    SLURM_PROCID=$rank SLURM_LOCALID=$rank "$@" &
    tasks="$tasks $!"
done
echo $tasks > tasks
for task in $tasks; do wait $task; status=$?; done
exit $status
"""


@pytest.fixture(autouse=True)
def job(monkeypatch):
    """The surroundings of a job of one task."""
    monkeypatch.setattr("rkpinn_lightning.training.slurm._FITS", Counter())
    Path("bin").mkdir()
    python = f'shift 2; exec "{sys.executable}" "{Path(__file__).with_name("hasty.py")}" "$@"'
    for name, text in (("srun", SRUN), ("scontrol", 'echo "$@" >> requests'), ("python", python)):
        Path("bin", name).write_text(f"#!/bin/sh\n{text}\n")
        Path("bin", name).chmod(0o755)
    path = os.pathsep.join([str(Path("bin").resolve()), os.environ["PATH"]])
    monkeypatch.setenv("PATH", path)
    variables = {"JOB_ID": 77, "JOB_NAME": "rod", "NTASKS": 1, "NTASKS_PER_NODE": 1, "NNODES": 1, "NODEID": 0}
    for name, value in (variables | {"NODELIST": "127.0.0.1", "PROCID": 0, "LOCALID": 0}).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))


@pytest.mark.slow
def test_the_shipped_script_saves_requeues_and_resumes_on_two_tasks(start):
    options = ["--config", write_config(model=SMALL | {"steps": 60}, data={"points": 16})]
    tasks = {"SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "2", "MASTER_PORT": free_port()}
    first, checkpoint = start(*options, interpreter="bash", program=[SCRIPT], **tasks), Path("runs/77", LAST)
    while not checkpoint.exists():
        assert first.poll() is None, first.communicate()[0]
        time.sleep(0.005)
    warning = signal.Signals["SIG" + re.search(r"#SBATCH --signal=(\w+)@", SCRIPT.read_text())[1]]
    for task in Path("tasks").read_text().split():
        os.kill(int(task), warning)
    assert finish(first, 128 + warning).count("Stopped by") == 1
    assert Path("requests").read_text() == "requeue 77\n" and 0 < torch.load(checkpoint)["global_step"] < 60

    tasks |= {"SLURM_RESTART_COUNT": "1", "MASTER_PORT": free_port()}
    assert "Resuming from" in finish(start(*options, interpreter="bash", program=[SCRIPT], **tasks))
    assert torch.load(checkpoint)["global_step"] == 60 and list(Path().rglob("*.ckpt")) == [checkpoint]


def test_auto_starts_resumes_and_then_leaves_the_run_as_it_is(hasty, monkeypatch):
    fit = ["fit", "--config", write_config(model=SMALL | {"steps": 4}), "--ckpt_path", "auto"]
    at_step(monkeypatch, 2, lambda: signal.raise_signal(signal.SIGTERM))
    assert (main(fit), main(fit)) == (143, 0)
    first = summary()
    assert main(fit) == 0
    assert summary() == first | {"seconds": summary()["seconds"], "loss": pytest.approx(first["loss"])}
    assert main([*fit, "--model.stages", "1"]) == 143
    assert sorted(os.listdir("lightning_logs")) == ["version_0", "version_1"] and not Path("requests").exists()


@pytest.mark.filterwarnings("ignore:files in")
@pytest.mark.parametrize("way", ["command line", "Python"])
def test_a_requeued_job_resumes_its_own_run_unasked_and_no_other(way, hasty, monkeypatch):
    def fit():
        if way == "command line":
            return main(["fit", "--config", write_config(model=SMALL | {"steps": 4})])
        try:
            runner = trainer(callbacks=[rk.Checkpoints()], enable_checkpointing=True, logger=True)
            return runner.fit(rk.RKPINN(rod(), **SMALL, steps=4)) or 0
        except SystemExit as stop:
            return stop.code

    at_step(monkeypatch, 2, lambda: signal.raise_signal(signal.SIGUSR1))
    monkeypatch.setenv("SLURM_ARRAY_JOB_ID", "70")
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "3")
    assert fit() == 128 + signal.SIGUSR1 and Path("requests").read_text() == "requeue 70_3\n"
    (saved,) = Path().rglob("*.ckpt")
    shutil.copy(saved, "hpc_ckpt_1.ckpt")  # as Lightning would have left it
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "4")
    assert fit() == 128 + signal.SIGUSR1  # it went through step 2 itself
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "3")
    assert fit() == 0 and signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL


@pytest.mark.filterwarnings("ignore:files in")
def test_each_fit_of_a_requeued_script_resumes_its_own_run(monkeypatch):
    def member(seed):
        torch.manual_seed(seed)
        trainer(callbacks=[rk.Checkpoints()], enable_checkpointing=True).fit(
            model := rk.RKPINN(rod(), **SMALL, steps=2)
        )
        return model.solution(0.3, 0.5).item()

    first = [member(seed) for seed in (0, 1)]
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    again = [member(seed) for seed in (7, 8, 9)]
    assert again[:2] == first and len(set(again)) == 3


@pytest.mark.parametrize(
    ("variables", "message"),
    [({"NTASKS": "4"}, "Ask for --ntasks-per-node"), ({"NTASKS": "4", "NTASKS_PER_NODE": "4"}, "devices=4")],
)
def test_tasks_that_do_not_fit_the_devices_get_one_line(variables, message, monkeypatch, capsys):
    monkeypatch.delenv("SLURM_NTASKS_PER_NODE")
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert main(["fit", "--config", write_config(model=SMALL, trainer={"accelerator": "cpu", "devices": 2})]) == 2
    assert re.fullmatch(rf"error: .*{message}.*\n", capsys.readouterr().err)


@pytest.mark.parametrize("launcher", ["torchrun", "plugin"])
def test_ntasks_is_accepted_where_slurm_does_not_assign_the_ranks(launcher, hasty, monkeypatch):
    monkeypatch.delenv("SLURM_NTASKS_PER_NODE")
    monkeypatch.setenv("SLURM_NTASKS", "2")
    options = {"plugins": [{"class_path": "lightning.pytorch.plugins.environments.LightningEnvironment"}]}
    if launcher == "torchrun":
        monkeypatch.setenv("TORCHELASTIC_RUN_ID", "77")
        options = {}
    assert main(["fit", "--config", write_config(model=SMALL | {"steps": 2}, trainer=options)]) == 0
    assert summary()["steps"] == 2


def test_a_job_whose_logs_cannot_be_closed_is_still_requeued(hasty, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    at_step(monkeypatch, 2, lambda: signal.raise_signal(signal.SIGUSR1))
    monkeypatch.setattr("lightning.pytorch.loggers.TensorBoardLogger.finalize", full)
    assert main(["fit", "--config", write_config(model=SMALL | {"steps": 4})]) == 128 + signal.SIGUSR1
    assert Path("requests").read_text() == "requeue 77\n" and "To resume" in capsys.readouterr().err
