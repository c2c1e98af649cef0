"""`compare`: runs of one problem with several time schemes, their table and their figures."""

import hashlib
import json
import math
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...analysis.histories import histories
from ...analysis.reference import Reference
from ...analysis.solution import Solution, shown
from ...errors import InputError, RunError, located
from ...io.checkpoints.loading import load
from ...io.files import csv_text, file_name, write_bytes
from ...io.pictures import history_figure, misfit_figure, profile_figure, write_figure
from ...io.runs import LAST, LOGS, SUMMARY
from ...schemes import BASELINES
from ...solvers import DIRECT
from ...threads import shared_cores
from ..options import COMPARED_SCHEMES
from ..request import read_request
from .scheme import scheme_in

_COLUMNS = ("error", "final_relative_l2", "estimated_error", "estimated_error/time", "estimated_error/fit", "loss")
_DONE = "compared.json"


@dataclass(frozen=True)
class _Run:
    """A scheme and a seed, the command line that trains them, and where it writes."""

    label: str
    seed: int
    arguments: list[str]
    folder: Path

    def result(self) -> dict[str, Any]:
        """The run's summary, or its failure, after training it if that is still to do."""
        from ..lightning_cli import CommandLine

        done, last = self.folder / _DONE, self.folder / LAST
        print(f"== {self.label}, seed {self.seed}{': done already' if done.is_file() else ''}", flush=True)
        if not done.is_file():
            resume = ["--ckpt_path", str(last)] if last.is_file() else []
            try:
                CommandLine(read_request(self.arguments + resume), self.folder).execute()
            except RunError as error:
                print(f"failed: {error}")
                return {"failed": str(error)}
            write_bytes(done, json.dumps(self.arguments).encode())
        return dict(json.loads((self.folder / SUMMARY).read_text("utf-8")))


def _plan(shared: list[str], schemes: list[str] | None, seeds: list[int], output: Path) -> list[_Run]:
    """The runs, each of which adds to a `shared` command line of fit. All are checked before any is trained."""
    (request := read_request(shared)).check_for_training()

    from ..lightning_cli import CommandLine  # only now, so that mistakes are reported without waiting for Lightning

    if request.checkpoint:
        raise InputError("--ckpt_path: compare resumes its own runs. Leave it out.")
    first = CommandLine(request)
    if first.model.problem.steady:
        raise InputError("problem.time: compare is for time schemes, and this problem is steady. Use fit.")
    if first.trainer.world_size > 1:
        raise InputError("trainer.devices: compare runs in one process. Use one device.")
    if not first.trainer.checkpoint_callbacks:
        raise InputError("trainer.enable_checkpointing: compare draws from the checkpoints. Remove the setting.")
    if first.model.settings.optimizer == DIRECT:
        schemes = schemes or [scheme for scheme in COMPARED_SCHEMES if scheme not in BASELINES]
        if set(schemes) & set(BASELINES):
            print("A plain PINN has no direct solve, so every scheme is trained by gradients.")
            shared = [*shared, "--model.optimizer", "soap"]
    runs = []
    for word in dict.fromkeys(schemes or COMPARED_SCHEMES):
        with located("--schemes"):
            scheme = scheme_in(word)
        label = word if isinstance(scheme, str) else "nodes " + " ".join(f"{node:.4g}" for node in scheme)
        for seed in dict.fromkeys(seeds):
            arguments = [*shared, "--model.scheme", json.dumps(scheme).strip('"'), "--seed_everything", str(seed)]
            line = CommandLine(read_request(arguments))
            # Whatever changes a run gives it another folder, so that no stale result is reported and none is lost.
            stamp = hashlib.sha256(line.fingerprint()).hexdigest()[:8]
            runs.append(_Run(label, seed, arguments, output / f"{file_name(label)}_seed{seed}_{stamp}"))
    return runs


def _table(runs: Sequence[_Run], results: Sequence[dict[str, Any]]) -> list[list[Any]]:
    keys = dict.fromkeys(key for result in results for key in result)
    drifts = [key for key in keys if key.startswith("drift/")]
    columns = [key for key in (*_COLUMNS, *drifts, "steps", "seconds") if key in keys]
    unknowns = list(next((result["unknowns"] for result in results if "unknowns" in result), {}))
    rows = [["scheme", "seed", *columns, *unknowns, "status", "folder"]]
    for run, result in zip(runs, results, strict=True):
        status = "failed" if "failed" in result else "ok" if result["trusted"] else "untrusted"
        numbers = [result.get(key) for key in columns] + [result.get("unknowns", {}).get(name) for name in unknowns]
        rows.append([run.label, run.seed, *numbers, status, run.folder.name])
    return rows


def _cell(value: Any, spec: str) -> str:
    return format(value, spec) if isinstance(value, float) else "-" if value is None else str(value)


def _aligned(rows: list[list[Any]]) -> str:
    short = {"final_relative_l2": "at the end", "estimated_error": "estimate"}
    cells = [[short.get(title, title.replace("estimated_error/", "from ")) for title in rows[0][:-1]]]
    formats = [".0f" if title == "seconds" else ".2e" for title in rows[0]]
    cells += [list(map(_cell, row[:-1], formats)) for row in rows[1:]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(cell.ljust(w) for cell, w in zip(row, widths, strict=True)).rstrip() for row in cells)


def _draw(solutions: dict[str, Solution], best: str, output: Path) -> None:
    """Compare with the exact solution where it is known everywhere, and otherwise with the `best` solution."""
    problem = solutions[best].problem
    reference = Reference(problem)
    for index, name in enumerate(problem.fields if problem.dim else ()):
        stem = file_name(name, problem.fields)
        write_figure(output / f"misfit_{stem}.png", misfit_figure(solutions, index, reference, best))
        write_figure(output / f"early_{stem}.png", profile_figure(solutions, index, reference))
    curves = {label: histories(solution) for label, solution in solutions.items()}
    for name in problem.monitors:
        figure = history_figure(name, {label: found[name] for label, found in curves.items()})
        write_figure(output / f"{file_name(name, problem.monitors)}_history.png", figure)


def run(options: Namespace) -> None:
    """Train what is missing, and report."""
    shared = ["fit", *(word for config in options.config for word in ("--config", config)), *options.arguments[1:]]
    name = "_".join(file_name(Path(config).stem) for config in options.config)
    output = options.output or Path(LOGS, f"compare_{name}")
    runs = _plan(shared, options.schemes, options.seeds, output)
    with shared_cores():
        results = [run.result() for run in runs]
        rows = _table(runs, results)
        write_bytes(output / "comparison.csv", csv_text(rows))
        print(f"\n{_aligned(rows)}")
        pairs = zip(runs, results, strict=True)
        drawn = [(run, result) for run, result in pairs if run.seed == runs[0].seed and "failed" not in result]
        if not drawn:
            raise RunError("every scheme failed. See the messages above.")
        best = min(drawn, key=lambda pair: pair[1]["estimated_error"] or math.inf)[0].label
        _draw({run.label: shown(load(run.folder / LAST)) for run, _ in drawn}, best, output)
        print(f"\nThe table and the figures are in {output}.")
