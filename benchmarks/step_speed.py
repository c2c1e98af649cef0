"""A whole training step of paper/heat.yaml on the fast path, against nested autograd.

python benchmarks/step_speed.py
"""

import statistics
import tempfile

from common import StepTimer, from_config, peak_megabytes, quiet_trainer
from lightning.pytorch.loggers import TensorBoardLogger


def measure(steps: int, **changes: object) -> StepTimer:
    timer = StepTimer()
    with tempfile.TemporaryDirectory() as folder:
        trainer = quiet_trainer(
            max_steps=steps, callbacks=[timer], logger=TensorBoardLogger(folder), log_every_n_steps=10
        )
        trainer.fit(*from_config("paper/heat.yaml", **changes))
    return timer


if __name__ == "__main__":
    fast = measure(40)
    memory = peak_megabytes()
    timers = {
        "forward, compiled": fast,
        "forward": measure(10, compile=False),
        "autograd": measure(10, derivatives="autograd"),
    }
    for name, timer in timers.items():
        print(
            f"{name:<18} {timer.step:.3f} s a step, {timers['autograd'].step / timer.step:.1f} times autograd's speed"
        )
    print(f"Lightning and the data stream: {1 - statistics.median(fast.work[2:]) / fast.step:.1%} of a fast step")
    print(f"Peak memory of the fast path: {memory:.0f} MB")
