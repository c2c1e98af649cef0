"""What a run needs from SLURM beyond Lightning's support: being requeued, and knowing that it was."""

import os
import subprocess
from collections import Counter

from lightning.pytorch.plugins.environments import ClusterEnvironment, TorchElasticEnvironment

from ..errors import InputError, warn

_FITS: Counter[tuple[str | None, str]] = Counter()


def job() -> str | None:
    """The job's name for `scontrol`, which a requeue leaves the same."""
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ.get('SLURM_ARRAY_TASK_ID')}"
    return os.environ.get("SLURM_JOB_ID")


def requeued() -> bool:
    """Whether this process belongs to a SLURM job that has run before."""
    return job() is not None and _attempt()[1] != "0"


def _attempt() -> tuple[str | None, str]:
    return job(), os.environ.get("SLURM_RESTART_COUNT", "0")


def count_fit() -> None:
    """Count one more fit of this process, for `fit_name`."""
    _FITS[_attempt()] += 1


def fit_name(ahead: int = 0) -> str | None:
    """The job, and which of this process's fits is running. A script's fits of one model may differ in nothing else."""
    return job() and f"{job()} fit {_FITS[_attempt()] + ahead}"


def requeue() -> None:
    """Put this job back in the queue. SLURM then ends it."""
    try:
        subprocess.run(["scontrol", "requeue", str(job())], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        warn(f"the job was not requeued ({error}). To resume, give a new job its checkpoint.")


def check_tasks(plugins: object = None) -> None:
    """Refuse a job whose tasks Lightning cannot assign to nodes, unless torchrun or a Trainer's plugin does that."""
    given = plugins if isinstance(plugins, list) else [plugins]
    if TorchElasticEnvironment.detect() or any(isinstance(plugin, ClusterEnvironment) for plugin in given):
        return
    tasks = os.environ.get("SLURM_NTASKS", "1")
    interactive = os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    if tasks != "1" and "SLURM_NTASKS_PER_NODE" not in os.environ and not interactive:
        raise InputError(
            f"SLURM: Lightning does not support --ntasks={tasks}. Ask for --ntasks-per-node, and give the same number"
            " as --trainer.devices. For one process on several cores, ask for --ntasks=1 and --cpus-per-task."
        )
