"""Ending a rank's process cleanly."""

import atexit
from functools import cache

from lightning.fabric.utilities.distributed import _destroy_dist_connection


@cache
def close_group_at_exit() -> None:
    """Have the ranks' process group closed before Python shuts down, as Lightning does for NCCL alone.

    A thread of gloo's that frees a tensor any later aborts the process, although its run has succeeded.
    """
    atexit.register(_destroy_dist_connection)
