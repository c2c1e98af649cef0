import gc
import os
import signal
import subprocess
import sys
from contextlib import suppress

import pytest
import torch
from hasty import STAND_INS, Forked
from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the workers of pytest-xdist, which start after this

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # the imports' objects, which every full collection would search again


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Every test starts in an empty folder, with the same random numbers."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PL_GLOBAL_SEED", raising=False)
    torch.manual_seed(0)


@pytest.fixture
def hasty(monkeypatch):
    """Leave out the error estimate and the pictures, which take most of the time of a tiny run."""
    for target, stand_in in STAND_INS.items():
        monkeypatch.setattr(target, stand_in)


@pytest.fixture(params=["hasty", pytest.param("whole", marks=pytest.mark.slow)])
def hasty_or_whole(request):
    """Run a test as `hasty`, and among the slow tests once more with nothing left out."""
    if request.param == "hasty":
        request.getfixturevalue("hasty")


@pytest.fixture
def start(tmp_path):
    """Starts processes of one thread each, and ends whatever is left of them. With no program, a hasty command."""
    started, threads = [], torch.get_num_threads()
    torch.set_num_threads(1)

    def launch(*arguments, program=None, interpreter=sys.executable, prepare=None, **variables):
        loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
        environment = os.environ | {"OMP_NUM_THREADS": "1"} | loopback | variables
        environment = {name: value for name, value in environment.items() if value is not None}
        if program is None:
            started.append(Forked(arguments, environment, tmp_path / f"output{len(started)}.txt", prepare))
        else:
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
            command = [interpreter, *program, *arguments]
            started.append(subprocess.Popen(command, env=environment, start_new_session=True, **pipes))
        return started[-1]

    yield launch
    torch.set_num_threads(threads)
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()
