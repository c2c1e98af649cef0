"""Error against wall time: both of our ways, DeepXDE, PINA, scikit-fem and py-pde, with equal threads and time.

pip install ".[peers]"
python benchmarks/race.py [--seconds 60] [--threads 1] [--jobs 2]

The clock starts after imports, and stops while an error is measured. Results go to benchmarks/results/;
a contestant whose result is there already is not run again.
"""

import argparse
import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import race_meshes
import race_peers
from common import from_config, isolated, quiet_trainer
from lightning.pytorch import Callback, seed_everything
from matplotlib.figure import Figure
from race_problems import TASKS, Race, Task

RESULTS = Path(__file__).parent / "results"


def _ours(config: str, race: Race, **changes: Any) -> None:
    class Watch(Callback):
        def on_train_epoch_end(self, trainer: Any, model: Any) -> None:
            race.report(lambda: model.solution(race.x[:, None], race.t))

    model, data = from_config(config, **changes)
    race.start()
    quiet_trainer(callbacks=[Watch()]).fit(model, data)


def direct(task: Task, race: Race) -> None:
    _ours(task.direct_config, race, time_budget=race.seconds, tolerance=task.goal / 10)


def dgm(task: Task, race: Race) -> None:
    _ours(task.dgm_config, race, network="dgm", time_budget=race.seconds, tolerance=1e-6)


CONTESTANTS = {
    "RK-PINN, direct": direct,
    "RK-PINN, DGM": dgm,
    "DeepXDE": race_peers.deepxde,
    "PINA": race_peers.pina,
    "scikit-fem, plain": race_meshes.scikit_fem,
    "scikit-fem, tuned": race_meshes.scikit_fem_tuned,
    "py-pde": race_meshes.py_pde,
}


def _run(name: str, contestant: str, seconds: float) -> list[tuple[float, float]]:
    seed_everything(0, verbose=False)
    CONTESTANTS[contestant](TASKS[name], race := Race(name, seconds))
    return race.record


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for option, default in (("--seconds", 60), ("--threads", 1), ("--jobs", 2)):
        parser.add_argument(option, type=int, default=default)
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = str(options.threads)
    RESULTS.mkdir(exist_ok=True)

    def result(key: tuple[str, str]) -> list[list[float]]:
        path = RESULTS / f"{key[0]}_{CONTESTANTS[key[1]].__name__}_{options.seconds}s_{options.threads}t.json"
        if not path.exists():
            path.write_text(json.dumps(isolated(_run, *key, options.seconds)))
        return json.loads(path.read_text())

    keys = [(name, contestant) for name in TASKS for contestant in CONTESTANTS]
    with ThreadPoolExecutor(options.jobs) as pool:
        futures = {key: pool.submit(result, key) for key in keys}
    records = {key: future.result() for key, future in futures.items()}
    figure = Figure(figsize=(13, 3.4), layout="constrained")
    print(f"| Problem | {' | '.join(CONTESTANTS)} |\n" + "|---" * (len(CONTESTANTS) + 1) + "|")
    for name, axes in zip(TASKS, figure.subplots(1, len(TASKS), sharey=True), strict=True):
        for contestant in CONTESTANTS:
            axes.loglog(*zip(*records[name, contestant], strict=True), ".-", label=contestant)
        axes.set(title=name, xlabel="seconds")
        print(f"| {name} |", *("{1:.1e} in {0:.2g} s |".format(*records[name, c][-1]) for c in CONTESTANTS))
    figure.axes[0].set_ylabel("relative error")
    figure.axes[0].legend(fontsize=8)
    figure.savefig(RESULTS / "race.png", dpi=90)


if __name__ == "__main__":
    main()
