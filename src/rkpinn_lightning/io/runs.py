"""Runs on disk: giving each a folder that is its alone, and finding one again. No Lightning."""

import hashlib
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError, warn
from .checkpoints import record
from .files import write_bytes, writing

LOGS = "lightning_logs"
LAST = Path("checkpoints", "last.ckpt")
NEWEST, AUTO = "last", "auto"
"""The words for the newest run's checkpoint. With the second, a run starts afresh if there is none."""

CONFIG, SUMMARY = "config.yaml", "summary.json"
PICTURES, HISTORIES = ("figures/solution_*.png", "functions/*.csv"), ("histories/*.csv", "figures/*_history.png")
RESULTS = (CONFIG, SUMMARY, LAST.as_posix(), *PICTURES, *HISTORIES)
"""The patterns of all the files that a run may write."""

_MARK = ".rkpinn_run"
"""Says that a run has taken the folder. Each line is a pattern of its files, or the checksum of a config of its."""

_INDEX = ".rkpinn_runs"
"""Lists the folders of the runs that a logger put out of the way."""


def new_folder(parent: Path) -> Path:
    """Make the next `version_N`. Jobs that start at the same moment get different ones."""
    with writing(parent / "version_0"):
        while True:
            taken = [int(found[1]) for name in os.listdir(parent) if (found := re.fullmatch(r"version_(\d+)", name))]
            with suppress(FileExistsError):
                (folder := parent / f"version_{max(taken, default=-1) + 1}").mkdir()
                return folder


def _marked(folder: Path) -> list[str] | None:
    """The lines of a folder's mark. A `version_N` with a checkpoint and no mark is from before there were marks."""
    with suppress(OSError):
        return (folder / _MARK).read_text("ascii").split()
    return list(RESULTS) if re.fullmatch(r"version_\d+", folder.name) and (folder / LAST).exists() else None


def _holds(folder: Path, patterns: Iterable[str]) -> bool:
    return any(any(folder.glob(pattern)) for pattern in patterns)


def occupied(folder: Path) -> bool:
    """Whether a new run might not be able to take a folder."""
    return (folder / _MARK).exists() or _holds(folder, RESULTS)


def claim(folder: Path, patterns: Sequence[str], mine: bool = False, held: Sequence[str] = ()) -> bool:
    """Take a folder for the files that match some patterns, unless one is there already or another run has it.

    If the folder is `mine`, so are the files that its mark lists, and those that are `held`.
    """
    if (marked := _marked(folder)) is not None and not mine:
        return False
    new = [pattern for pattern in (*patterns, *held) if pattern not in (marked or ())]
    if _holds(folder, set(new) - set(held)):
        return False
    if marked is not None and not new:
        return True
    with writing(folder / _MARK), suppress(FileExistsError), (folder / _MARK).open("a" if mine else "x") as mark:
        mark.writelines(f"{line}\n" for line in (new if mark.tell() else [*(marked or ()), *new]))
        return True
    return False


def folder_of(checkpoint: str | os.PathLike[str] | None) -> Path | None:
    """The folder of the run that wrote a checkpoint, if it still lies there and the folder can be written."""
    if not checkpoint or (path := Path(checkpoint).resolve()).parent.name != LAST.parent.name:
        return None
    folder = path.parents[1]  # with no mark it may be a user's own, into which the checkpoint was copied
    return folder if _marked(folder) is not None and os.access(folder, os.W_OK) else None


def evaluation_folder(checkpoint: str | os.PathLike[str] | None, stage: str) -> Path | None:
    """Take `test/` or `validate/` in the folder of a checkpoint's run, unless a user's files are in the way."""
    if (run := folder_of(checkpoint)) is None:
        return None
    held = RESULTS if run.name.startswith("version_") else ()
    return run / stage if claim(run / stage, RESULTS, True, held) else None


def continued_by(checkpoint: str | os.PathLike[str] | None) -> Path | None:
    """The folder in which training from a checkpoint goes on. An earlier checkpoint starts a run of its own."""
    return folder_of(checkpoint) if Path(checkpoint or "").name == LAST.name else None


def write_config(folder: Path, text: bytes) -> None:
    """Write or update a run's config. One that someone has changed since is theirs, and stays."""
    path, marked = folder / CONFIG, _marked(folder) or []
    if not path.exists() or hashlib.sha256(path.read_bytes()).hexdigest() in marked:
        write_bytes(path, text)
        claim(folder, [], mine=True, held=[hashlib.sha256(text).hexdigest()])


def _listed(root: Path) -> list[Path]:
    with suppress(OSError):
        return [root / os.fsdecode(line) for line in (root / _INDEX).read_bytes().splitlines()]
    return []


def register(root: Path, folder: Path) -> None:
    """List a run's folder in the index, unless a search from `root` would find it anyway."""
    root, folder = root.resolve(), folder.resolve()
    usual = folder == root or (folder.parent.parent == root and folder.name.startswith("version_"))
    if not usual and folder not in _listed(root):
        with suppress(OSError), (root / _INDEX).open("ab") as index:
            index.write(os.fsencode(folder.relative_to(root) if folder.is_relative_to(root) else folder) + b"\n")


def checkpoints_in(folders: Iterable[Path]) -> list[Path]:
    """The last checkpoints of the runs in some folders, newest first."""
    found = {(folder / LAST).resolve(): folder / LAST for folder in folders if (folder / LAST).is_file()}
    return sorted(found.values(), key=lambda path: -path.stat().st_mtime_ns)


def checkpoints(root: Path, more: Iterable[Path] = ()) -> list[Path]:
    """The last checkpoints of the runs that were started from `root` or lie in `more` folders, newest first."""
    own = [root] if (root / _MARK).exists() else []
    return checkpoints_in([*root.glob("*/version_*"), *own, *_listed(root), *more])


def newest(root: Path, wanted: Sequence[Mapping[str, Any]] = (), candidates: list[Path] | None = None) -> Path:
    """The newest checkpoint under `root`, or the first of some `candidates`.

    If any records are `wanted`, the checkpoint's must agree with each part of one of them.
    """
    candidates = checkpoints(root) if candidates is None else candidates
    if not candidates:
        raise InputError(f"--ckpt_path last: there is no run in {root / LOGS}. Start one with fit.")
    reasons = []
    for path in candidates:
        try:
            saved = record.read_checkpoint(path)[record.KEY] if wanted else {}
            changes = min((record.differences(saved, run, tuple(run)) for run in wanted), key=len, default=[])
        except InputError as error:
            changes = [str(error).rstrip(".")]
            warn(f"a checkpoint was passed over. {error}")
        if not changes:
            return path
        reasons.append(f"In the newest, {path.parent.parent}, {changes[0]}")
    raise InputError(f"--ckpt_path last: no run in {root / LOGS} has this config. {reasons[0]}.")
