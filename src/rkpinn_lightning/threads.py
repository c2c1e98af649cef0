"""Sharing the processor with other programs.

PyTorch's OpenMP threads spin while they wait for each other. That is fastest on a quiet machine. On a busy one they
spend their turns waiting for a thread that is not running, and a step takes ten times as long. Threads that always
sleep instead cost half as much again when the machine is quiet. So they spin only while they have their cores to
themselves. Their number never changes, and therefore neither does any result.
"""

import ctypes
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple, Self

from threadpoolctl import ThreadpoolController

_WAIT_SETTINGS = ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT")
_BLAS_SETTINGS = ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS", "OMP_NUM_THREADS")  # as OpenBLAS ranks them

_LOOK_SECONDS = 0.25
"""How often the load is read. The kernel counts in hundredths of a second, so this gives it to 4% of a core."""

_CROWDED = 0.3
"""The share of one core that other programs may take from our threads before these stop spinning.

An idle desktop stays below it, and one busy process takes at least 0.5.
"""

_watching = threading.Lock()


@lru_cache(maxsize=1)
def _libraries(modules: tuple[bool, ...]) -> ThreadpoolController:
    """The loaded thread pools. The search takes milliseconds, so it is repeated only once new `modules` are loaded."""
    return ThreadpoolController()


def _loaded() -> ThreadpoolController:
    return _libraries(tuple(name in sys.modules for name in ("numpy", "scipy.linalg", "torch")))


class Load(NamedTuple):
    """The seconds so far: on the clock, of work on the cores that this process may use, and of its own work."""

    clock: float
    everyone: float
    own: float

    @classmethod
    def now(cls, cores: set[int]) -> Self:
        """The present load on some `cores`, from Linux's /proc/stat."""
        names, ticks = {f"cpu{core}" for core in cores}, 0
        for name, *counts in map(str.split, Path("/proc/stat").read_text().splitlines()):
            if name in names:  # all but idle and waiting for a disk
                ticks += sum(map(int, counts[:3] + counts[5:8]))
        return cls(time.monotonic(), ticks / os.sysconf("SC_CLK_TCK"), time.process_time())

    def others_since(self, earlier: Self) -> float:
        """How many cores other programs have kept busy."""
        return (self.everyone - earlier.everyone - (self.own - earlier.own)) / (self.clock - earlier.clock)


def _quota() -> float:
    """How many cores' worth of time a container allows."""
    with suppress(OSError, ValueError):
        allowed, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return int(allowed) / int(period)
    return float("inf")


@contextmanager
def _in_background(name: str, work: Callable[[threading.Event], None]) -> Iterator[None]:
    """Do some work in a thread that ends with the block. The work is given the event that tells it to stop."""
    stop = threading.Event()
    thread = threading.Thread(target=work, args=(stop,), name=name, daemon=True)
    try:
        thread.start()
        yield
    finally:
        stop.set()
        thread.join()


@contextmanager
def sleeping_waits(runtimes: list[Any], cores: int) -> Iterator[None]:
    """Make GNU OpenMP's threads sleep as they wait.

    It reads its policy only as it is loaded. But it all but stops spinning while it has more threads than there are
    cores (see GOMP_SPINCOUNT in its manual), so a second team, which is started here and does nothing, is the switch.
    """
    started = threading.Event()

    def hold(stop: threading.Event) -> None:
        try:
            for runtime in runtimes:
                harmless = ctypes.cast(runtime.dynlib.omp_get_thread_num, ctypes.c_void_p)
                runtime.dynlib.GOMP_parallel(harmless, None, cores + 1, 0)
        finally:
            started.set()
        stop.wait()  # a team lasts as long as the thread that started it

    with _in_background("rkpinn idle team", hold):
        started.wait()
        yield


def _watch(runtimes: list[Any], threads: int, stop: threading.Event) -> None:
    """Switch between spinning and sleeping as the load changes. Until it is known, sleep."""
    cores, over_quota = os.sched_getaffinity(0), threads > _quota()
    with ExitStack() as asleep, suppress(OSError):
        asleep.enter_context(sleeping_waits(runtimes, len(cores)))
        before, was_crowded = Load.now(cores), True
        while not stop.wait(_LOOK_SECONDS):
            load = Load.now(cores)
            crowded = over_quota or threads + load.others_since(before) > len(cores) + _CROWDED
            if not crowded:
                asleep.close()
            elif not was_crowded:
                asleep.enter_context(sleeping_waits(runtimes, len(cores)))
            before, was_crowded = load, crowded


def share_out(work: Callable[..., object], tasks: Iterable[tuple[Any, ...]], threads: int) -> None:
    """Call a function of NumPy's arrays for each task, in threads that do not spin afterwards as OpenBLAS's would."""
    with _loaded().select(internal_api="openblas").limit(limits=1), ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda task: work(*task), tasks))


@contextmanager
def shared_cores() -> Iterator[None]:
    """Compute at a fair speed whatever else the machine is doing, and leave all settings as they were.

    NumPy and SciPy each bring a BLAS with threads of its own, which would fight PyTorch's, so they get one each.
    Whatever the user has set in the environment stands.
    """
    libraries = _loaded()
    with ExitStack() as stack:
        # Lightning sets OMP_NUM_THREADS as it starts the ranks, which is too late for the first rank's BLAS to see.
        asked = next((os.environ[name] for name in _BLAS_SETTINGS if name in os.environ), "1")
        if asked.isdecimal() and int(asked):
            stack.enter_context(libraries.select(internal_api="openblas").limit(limits=int(asked)))
        runtimes = libraries.select(prefix="libgomp").lib_controllers
        threads = max((runtime.num_threads for runtime in runtimes), default=1)
        spinning = threads > 1 and sys.platform == "linux" and not any(name in os.environ for name in _WAIT_SETTINGS)
        if spinning and _watching.acquire(blocking=False):  # an outer call may be watching already
            stack.callback(_watching.release)
            stack.enter_context(_in_background("rkpinn load", partial(_watch, runtimes, threads)))
        yield
