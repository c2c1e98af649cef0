"""What a checkpoint says about its run: plain data, with a format version."""

import copy
import itertools
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor, nn

from ...errors import InputError, check_names, located
from ...plain import conform, plain
from ...problem import Problem
from ...solvers import DATA_NAMES, NETWORKS, OWN_NETWORK, SETTING_NAMES, Result, Settings
from ...solvers.safeguards import PROBES, called_values
from ...tables import Table
from ...tables.source import TABLES, with_tables
from .migrations import MIGRATIONS

FORMAT = 4
KEY = "rkpinn"
CALLABLE = "<Python callable>"
SOLUTION, TRAINING = ("problem", "model"), ("problem", "model", "data", "losses")
"""The sections of a record that must agree for a checkpoint to be evaluated, and to be trained further."""

_MAY_CHANGE = {
    "problem": ("monitor", "exact", "reference"),
    "model": ("steps", "tolerance", "effort", "time_budget", "work_schedule", "compile", "derivatives"),
    "trainer": ("max_steps", "max_epochs"),
}
TRAINER = {"precision": str, "max_steps": int, "max_epochs": int | None}
"""The Trainer's settings that a record keeps, with their types."""

Source = str | os.PathLike[str] | IO[bytes]


def _without_code(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_code(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_code(item) for item in value]
    return CALLABLE if callable(value) else value


def holds_code(spec: Mapping[str, Any]) -> bool:
    """Whether a described problem had callables in it."""
    return CALLABLE in repr(spec)


def describe(problem: Problem, network: str, settings: Settings) -> dict[str, Any]:
    """The sections of a record that define the function that is trained.

    Tables go in whole, so that their files are not needed again.
    """

    def stored(key: str, _: object) -> dict[str, Any]:
        table = problem.tables[key]
        columns = {name: torch.tensor(column) for name, column in table.columns.items()}
        return {"columns": columns, "rows": torch.tensor(table.rows), "path": table.path, "doubts": list(table.doubts)}

    spec = with_tables(_without_code(problem.spec) | {key: key for key in TABLES if key in problem.tables}, stored)
    return {"problem": spec, "model": {"network": network, **asdict(settings)}}


@torch.no_grad()
def probe(problem: Problem, network: object) -> list[float]:
    """The values of a problem's callables and of a user's own network, at fixed inputs and with fixed weights.

    They tell apart runs that differ only in Python code, which a checkpoint does not hold.
    """
    random = torch.Generator().manual_seed(0)

    def drawn(*shape: int) -> Tensor:
        return torch.rand(shape, generator=random, dtype=torch.float64, device="cpu")

    results = called_values(problem, random)
    if isinstance(network, nn.Module):
        # A network that cannot be copied, or run in float64, is told from others by its weights' shapes alone.
        with suppress(Exception), torch.random.fork_rng([]):
            twin = copy.deepcopy(network).to("cpu", torch.float64).eval()
            for tensor in itertools.chain(twin.parameters(), twin.buffers()):
                if tensor.is_floating_point():
                    tensor.copy_((2 * drawn(*tensor.shape) - 1) / max(tensor.shape, default=1) ** 0.5)
            results.append(twin(drawn(PROBES, problem.inputs)))
    return [value for result in results for value in result.flatten().tolist()]


def problem_spec(record: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of the `Problem` that a checkpoint was trained on."""
    if holds_code(spec := with_tables(record["problem"], _table)):
        raise InputError("its problem holds Python callables, which are not stored. Use load(path, problem=...).")
    return spec


class _NumpyType:
    """Stands in for a NumPy dtype."""

    def __init__(self, code: str, *flags: bool) -> None:
        self.code = code

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.code = state[1] + self.code  # the order of the bytes

    def read(self, raw: bytes) -> Any:
        return np.frombuffer(raw, self.code)  # which refuses to make objects


class _NumpyArray(list[Any]):
    """Stands in for a NumPy array, as a list."""

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        _, shape, kind, _, raw = state
        self[:] = kind.read(raw).reshape(shape or 1).tolist()


# Format 1 may hold settings as the NumPy values that they were given as. NumPy's own unpicklers are not safe to
# allow, so these read the numbers instead.
_NUMPY: list[Any] = [
    (_NumpyType, "numpy.dtype"),
    (_NumpyArray, "numpy.ndarray"),
    (lambda kind, raw: kind.read(raw).item(), "numpy._core.multiarray.scalar"),
    (lambda *_: _NumpyArray(), "numpy._core.multiarray._reconstruct"),
]


def read_checkpoint(source: Source) -> dict[str, Any]:
    """A checkpoint's contents, as plain data on the CPU. Nothing that it names is imported, opened or run."""
    with located(source):
        if not (hasattr(source, "read") or Path(source).is_file()):
            raise InputError("no such checkpoint. A run keeps one in lightning_logs/version_N/checkpoints/last.ckpt.")
        try:
            with warnings.catch_warnings(action="ignore"), torch.serialization.safe_globals(_NUMPY):
                checkpoint = torch.load(source, map_location="cpu", weights_only=True)
        except Exception:  # a damaged file can fail anywhere in the unpickler
            raise InputError(
                "the file is cut short, damaged or not a checkpoint. Copy it again, or use another."
            ) from None
        upgrade(checkpoint)
    return dict(checkpoint)


def upgrade(checkpoint: Any) -> dict[str, Any]:
    """Bring a checkpoint to the present format, in place, and give its record.

    Refuses one from another program or a later release, or with any setting out of place.
    """
    record = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(record, dict) or not isinstance(record.get("format"), int):
        raise InputError("this checkpoint was not written by rkpinn_lightning. Give one that was.")
    if (saved := record["format"]) > FORMAT:
        raise InputError(f"it has format {saved}, and this release reads up to {FORMAT}. Upgrade rkpinn_lightning.")
    with undamaged():
        if not isinstance(checkpoint["state_dict"], dict) or not isinstance(record["sampling"], dict):
            raise TypeError
        for number in range(saved, FORMAT):
            MIGRATIONS[number](checkpoint, record)
        with_tables(record["problem"], _table)
        Result.restore(record["result"])
        check_names(data := plain(record["data"]), DATA_NAMES)
        trainer = {key: conform(record["trainer"][key], kind) for key, kind in TRAINER.items()}
        record |= {"model": _model(record["model"]), "data": dict(data), "trainer": trainer, "format": FORMAT}
        record["losses"] = conform(record["losses"], dict[str, float])
        record["start"] = conform(record["start"], list[float])
        record["steps_done"] = conform(record["steps_done"], int)
    return record


@contextmanager
def undamaged() -> Iterator[None]:
    """Report any failure to read a record as damage to the checkpoint."""
    try:
        yield
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        detail = f" ({str(error).split('. ')[0]})" if isinstance(error, InputError) else ""
        raise InputError(f"its record of the run is damaged or edited{detail}. Use one that fit wrote.") from None


def _model(stored: Mapping[str, Any]) -> dict[str, Any]:
    values = plain(stored)
    if (network := values.pop("network")) not in (*NETWORKS, OWN_NETWORK):
        raise InputError("model.network names a file or Python code, which is never run")
    check_names(values, SETTING_NAMES, "setting")
    settings = Settings(**values)
    for name in ("scheme", "stages", "optimizer"):
        if getattr(settings, name) is None:
            raise InputError(f"model.{name} is missing")
    return {"network": network, **asdict(settings)}


def _table(key: str, stored: Any) -> Table:
    """A table from a record, which stores it whole. A path in its place is refused, since it would be opened."""
    if not isinstance(stored, dict):
        raise InputError(f"problem.{key} names a file, which is never opened")
    columns, rows = {name: column.numpy() for name, column in stored["columns"].items()}, stored["rows"].numpy()
    if len(columns) < 2 or {column.shape for column in columns.values()} != {rows.shape}:
        raise InputError(f"problem.{key} is not a whole table")
    return Table(columns, rows, str(stored.get("path", "")), doubts=tuple(map(str, stored.get("doubts", ()))))


def _same_table(old: Any, new: Any) -> bool:
    if not (old and new and old["columns"].keys() == new["columns"].keys()):
        return False
    return all(np.array_equal(column, new["columns"][name], equal_nan=True) for name, column in old["columns"].items())


def _same_code(old: Any, new: list[float], callables: bool) -> bool:
    if not isinstance(old, list):  # a record from before there were probes
        return not callables
    return len(old) == len(new) and np.allclose(old, new, rtol=1e-9, atol=1e-300, equal_nan=True)


def differences(saved: Mapping[str, Any], present: Mapping[str, Any], sections: tuple[str, ...]) -> list[str]:
    """Each way in which a run's record differs from a checkpoint's, apart from those that do no harm."""

    def walk(key: str, old: Any, new: Any, skip: tuple[str, ...] = ()) -> Iterator[str]:
        if key == "problem.observations" or (key.startswith("problem.tables.") and key.endswith(".file")):
            if not _same_table(old, new):
                yield f"{key} holds other {'values' if key.endswith('.file') else 'measurements'} than the checkpoint"
        elif key.startswith("problem.tables") and (old is None) != (new is None) and not key.endswith("tion"):
            yield f"{key} is given {'in the checkpoint' if old else 'here'} only"
        elif key in ("problem.unknowns", "problem.vary") and list(old or ()) != list(new or ()):
            yield f"{key} lists {list(old or ())} in the checkpoint and {list(new or ())} here"
        elif key == "probe":
            if not _same_code(old, new, holds_code(present["problem"])):
                yield "a callable or the network's code computes something else"
        elif key == "start":
            if not _same_code(old, new, True):
                yield "the run had another start"
        elif key.startswith("losses.") and None in (old, new):
            yield f"{key} is given {'here' if old is None else 'in the checkpoint'} only"
        elif key == "trainer.precision" and "64-true" not in (old, new):
            return  # the weights are float32 in all the others
        elif isinstance(old, dict) and isinstance(new, dict):
            for name in {**old, **new}:
                if name not in skip:
                    yield from walk(f"{key}.{name}", old.get(name), new.get(name))
        elif old != new:
            yield f"{key} is {old!r} in the checkpoint and {new!r} here"

    return [line for s in sections for line in walk(s, saved.get(s), present.get(s), _MAY_CHANGE.get(s, ()))]


def check_same_run(saved: Mapping[str, Any], present: Mapping[str, Any], sections: tuple[str, ...]) -> None:
    """Refuse a checkpoint from a different run."""
    if changes := differences(saved, present, sections):
        raise InputError(
            f"the checkpoint does not fit this run: {'; '.join(changes[:3])}. Use the settings that it was"
            " trained with, or begin a new run from it with 'start' (--model.start)."
        )
