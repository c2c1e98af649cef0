"""What a checkpoint says about its run: plain data, with a format version."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..errors import InputError, located
from ..problem import Problem
from ..problem.problem import TABLES
from ..problem.tables import Table

FORMAT = 1
KEY = "rkpinn"
CALLABLE = "<Python callable>"
_MAY_CHANGE = {
    "problem": ("monitor", "exact", "reference"),
    "model": ("steps", "tolerance", "time_budget", "compile", "derivatives"),
    "trainer": ("max_steps", "max_epochs"),
}


def _without_code(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_code(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_code(item) for item in value]
    return CALLABLE if callable(value) else value


def describe_problem(problem: Problem) -> dict[str, Any]:
    """A problem as plain data. Tables go in whole, so that their files are not needed again."""
    spec: dict[str, Any] = _without_code(problem.spec)
    for key, table in problem.tables.items():
        columns = {name: torch.tensor(column) for name, column in table.columns.items()}
        spec[key] = {"columns": columns, "rows": torch.tensor(table.rows), "path": table.path}
    return spec


def problem_spec(record: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of the `Problem` that a checkpoint was trained on."""
    spec = dict(record["problem"])
    for key in TABLES:
        if isinstance(stored := spec.get(key), dict):
            columns = {name: column.numpy() for name, column in stored["columns"].items()}
            spec[key] = Table(columns, stored["rows"].numpy(), str(stored.get("path", "")))
    if CALLABLE in repr(spec):
        raise InputError("its problem holds Python callables, which are not stored. Use load(path, problem=...).")
    return spec


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A checkpoint's contents. Nothing that it names is imported or run."""
    with located(path):
        if not Path(path).is_file():
            raise InputError("no such checkpoint. A run keeps one in lightning_logs/version_N/checkpoints/last.ckpt.")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        except Exception:  # a damaged file can fail anywhere in the unpickler
            raise InputError(
                "the file is cut short, damaged or not a checkpoint. Copy it again, or use another."
            ) from None
        check_format(checkpoint)
    return dict(checkpoint)


def check_format(checkpoint: object) -> None:
    """Refuse a checkpoint from another program or a later release."""
    record = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(record, dict) or not isinstance(record.get("format"), int):
        raise InputError("this checkpoint was not written by rkpinn_lightning. Give one that was.")
    # LightningCLI would import a class_path, so none may reach it from a checkpoint.
    if "class_path" in repr([record.get(section) for section in ("model", "data", "trainer")]):
        raise InputError("the checkpoint names Python code, which is never run. Use one that fit wrote.")
    if record["format"] > FORMAT:
        raise InputError(
            f"it has format {record['format']}, and this release reads up to {FORMAT}. Upgrade rkpinn_lightning."
        )


def _same_table(old: Any, new: Any) -> bool:
    if not (old and new and old["columns"].keys() == new["columns"].keys()):
        return False
    return all(np.array_equal(column, new["columns"][name], equal_nan=True) for name, column in old["columns"].items())


def differences(saved: Mapping[str, Any], present: Mapping[str, Any], sections: tuple[str, ...]) -> list[str]:
    """Each way in which a run's record differs from a checkpoint's, apart from those that do no harm."""

    def walk(key: str, old: Any, new: Any, skip: tuple[str, ...] = ()) -> Iterator[str]:
        if key == "problem.observations":
            if not _same_table(old, new):
                yield f"{key} holds other measurements than the checkpoint"
        elif key == "problem.unknowns" and list(old or ()) != list(new or ()):
            yield f"{key} lists {list(old or ())} in the checkpoint and {list(new or ())} here"
        elif isinstance(old, dict) and isinstance(new, dict):
            for name in {**old, **new}:
                if name not in skip:
                    yield from walk(f"{key}.{name}", old.get(name), new.get(name))
        elif old != new:
            yield f"{key} is {old!r} in the checkpoint and {new!r} here"

    return [line for s in sections for line in walk(s, saved.get(s), present.get(s), _MAY_CHANGE.get(s, ()))]
