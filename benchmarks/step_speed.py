"""A whole training step of paper/heat.yaml with the fused kernel, against plain PyTorch and nested autograd.

python benchmarks/step_speed.py
"""

import statistics
import tempfile

from common import StepTimer, from_config, peak_megabytes, quiet_trainer
from lightning.pytorch.loggers import TensorBoardLogger

WAYS = {"fused": (50, {}), "uncompiled": (8, {"compile": False}), "autograd": (8, {"derivatives": "autograd"})}
ROUNDS = 5  # the ways take turns, since a shared machine's speed drifts


def measure(steps: int, changes: dict[str, object]) -> StepTimer:
    timer = StepTimer()
    with tempfile.TemporaryDirectory() as folder:
        trainer = quiet_trainer(
            max_steps=steps, callbacks=[timer], logger=TensorBoardLogger(folder), log_every_n_steps=10
        )
        trainer.fit(*from_config("paper/heat.yaml", **changes))
    return timer


if __name__ == "__main__":
    fast = measure(*WAYS["fused"])
    memory = peak_megabytes()
    rounds = [{name: measure(*way).step for name, way in WAYS.items()} for _ in range(ROUNDS)]
    for name in WAYS:
        step, ratios = statistics.median(r[name] for r in rounds), sorted(r["autograd"] / r[name] for r in rounds)
        spread = f"{ratios[0]:.1f} to {ratios[-1]:.1f}"
        print(f"{name:<11} {step:.3f} s a step, {statistics.median(ratios):.1f} times autograd's speed ({spread})")
    print(f"Lightning and the data stream: {1 - statistics.median(fast.work[2:]) / fast.step:.1%} of a fused step")
    print(f"Peak memory with the fused kernel: {memory:.0f} MB")
