import os
import signal
import subprocess
import sys
from contextlib import suppress

import pytest
import torch
from hypothesis import settings

from rkpinn_lightning.diagnostics import Estimate

os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the workers of pytest-xdist, which start after this

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Every test starts in an empty folder, with the same random numbers."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PL_GLOBAL_SEED", raising=False)
    torch.manual_seed(0)


@pytest.fixture
def hasty(monkeypatch):
    """Leave out the error estimate and the pictures, which take most of the time of a tiny run."""
    monkeypatch.setattr("rkpinn_lightning.training.summary.estimate_error", lambda _: Estimate(0.01, 0.01, 0.01, 0.01))
    monkeypatch.setattr("rkpinn_lightning.training.callbacks.Pictures.record", lambda *args, **kwargs: None)


@pytest.fixture
def start():
    """Starts processes of one thread each, by default the command line, and ends whatever is left of them."""
    started, threads = [], torch.get_num_threads()
    torch.set_num_threads(1)

    def launch(*arguments, program=("-m", "rkpinn_lightning"), interpreter=sys.executable, **variables):
        loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
        environment = os.environ | {"OMP_NUM_THREADS": "1"} | loopback | variables
        environment = {name: value for name, value in environment.items() if value is not None}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        command = [interpreter, *program, *arguments]
        started.append(subprocess.Popen(command, env=environment, start_new_session=True, **pipes))
        return started[-1]

    yield launch
    torch.set_num_threads(threads)
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()
