"""Runs on disk: giving each a folder that is its alone, and finding one again. No Lightning."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..results.files import atomic, writing
from . import record

LOGS = "lightning_logs"
LAST = Path("checkpoints", "last.ckpt")
NEWEST, AUTO = "last", "auto"
"""The words for a checkpoint: the newest run's, and the same but with a fresh start if there is none."""

_CONFIG = "config.yaml"
_RESULTS = (_CONFIG, "summary.json", "figures", "histories")
_MARK = ".rkpinn_run"
"""Says that a run has taken the folder, and holds the checksum of the config that it wrote."""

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


def claim(folder: Path, resumed: str | os.PathLike[str] | None = None) -> bool:
    """Take a folder, unless a run has done so or a file is in the way. The checkpoint that is `resumed` is not."""
    paths = [folder / name for name in (*_RESULTS, LAST)]
    if any(os.path.lexists(path) and not (resumed and path == Path(resumed).resolve()) for path in paths):
        return False
    with writing(folder / _MARK), suppress(FileExistsError):
        (folder / _MARK).touch(exist_ok=False)
        return True
    return False


def folder_of(checkpoint: str | os.PathLike[str] | None) -> Path | None:
    """The folder of the run that wrote a checkpoint, if it still lies there and the folder can be written."""
    if not checkpoint or (path := Path(checkpoint).resolve()).parent.name != LAST.parent.name:
        return None
    folder = path.parents[1]
    # A folder with no mark may be a user's own, into which the checkpoint was copied.
    ours = (folder / _MARK).exists() or re.fullmatch(r"version_\d+", folder.name)
    return folder if ours and os.access(folder, os.W_OK) else None


def continued_by(checkpoint: str | os.PathLike[str] | None) -> Path | None:
    """The folder in which training from a checkpoint goes on. An earlier checkpoint starts a run of its own."""
    return folder_of(checkpoint) if Path(checkpoint or "").name == LAST.name else None


def write_config(folder: Path, text: bytes) -> None:
    """Write or update a run's config. One that someone has changed since is theirs, and stays."""
    path, mark = folder / _CONFIG, folder / _MARK

    def checksum(content: bytes) -> bytes:
        return hashlib.sha256(content).hexdigest().encode()

    if not path.exists() or (mark.exists() and mark.read_bytes() == checksum(path.read_bytes())):
        for target, content in ((path, text), (mark, checksum(text))):
            with atomic(target) as stream:
                stream.write(content)


def _listed(root: Path) -> list[Path]:
    with suppress(OSError):
        return [root / os.fsdecode(line) for line in (root / _INDEX).read_bytes().splitlines()]
    return []


def register(root: Path, folder: Path) -> None:
    """See to it that a search from `root` finds a run's folder."""
    root, folder = root.resolve(), folder.resolve()
    usual = folder.parent.parent == root and folder.name.startswith("version_")
    if not usual and folder not in _listed(root):
        with suppress(OSError), (root / _INDEX).open("ab") as index:
            index.write(os.fsencode(folder.relative_to(root) if folder.is_relative_to(root) else folder) + b"\n")


def checkpoints(root: Path, more: Iterable[Path] = ()) -> list[Path]:
    """The last checkpoint of each run that was started from `root`, and of any in `more` folders, newest first."""
    folders = [*root.glob("*/version_*"), *_listed(root), *more]
    found = {(folder / LAST).resolve(): folder / LAST for folder in folders if (folder / LAST).is_file()}
    return sorted(found.values(), key=lambda path: -path.stat().st_mtime_ns)


class NoSuchRun(InputError):
    """No checkpoint answers to `last`."""


def newest(root: Path, candidates: list[Path], run: Mapping[str, Any] | None = None) -> Path:
    """The first of some checkpoints, or the first whose record agrees with each part of `run`."""
    if not candidates:
        raise NoSuchRun(f"--ckpt_path last: there is no run in {root / LOGS}. Start one with fit.")
    reasons = []
    for path in candidates:
        try:
            changes = run and record.differences(record.read_checkpoint(path)[record.KEY], run, tuple(run))
        except InputError as error:
            changes = [str(error).rstrip(".")]
        if not changes:
            return path
        reasons.append(f"In the newest, {path.parent.parent}, {changes[0]}")
    raise NoSuchRun(f"--ckpt_path last: no run in {root / LOGS} has this config. {reasons[0]}.")
