"""Compiling C++ source to a loaded library, through a cache that only its owner can write to."""

import ctypes
import hashlib
import os
import shlex
import shutil
import subprocess
import tempfile
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

_FLAGS = ("-x", "c++", "-std=c++17", "-O2", "-ffp-contract=fast", "-fno-signed-zeros", "-fno-strict-aliasing", "-fPIC")
_TARGETS = (("-march=native",), ("-mcpu=native",), ())  # a compiler knows one of the first two, as a rule
_PATIENCE = 300  # seconds; a kernel in 100 dimensions takes about ten


class BuildError(Exception):
    """There is no compiler, or it has failed."""


def _run(command: list[str], source: str) -> bytes:
    try:
        return subprocess.run(command, input=source.encode(), capture_output=True, check=True, timeout=_PATIENCE).stdout
    except (OSError, subprocess.SubprocessError) as error:
        raise BuildError(f"The C++ compiler ({command[0]}) failed") from error


@lru_cache(maxsize=4)
def _compiler(chosen: str | None) -> tuple[list[str], bytes]:
    """The command that compiles for this processor, and its macros, which tell its version and the instruction set."""
    candidates = [shlex.split(chosen)] if chosen else [["c++"], ["g++"], ["clang++"]]
    if not (found := [words for words in candidates if shutil.which(words[0])]):
        raise BuildError(f"No C++ compiler ({candidates[0][0]}) was found")
    for target in _TARGETS:
        with suppress(BuildError):
            return (command := [*found[0], *_FLAGS, *target]), _run([*command, "-dM", "-E", "-"], "")
    raise BuildError(f"The C++ compiler ({found[0][0]}) failed")


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:32]


def _private(path: Path) -> bool:
    status = path.stat()
    return not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def _load(command: list[str], source: str, key: str, folder: Path) -> ctypes.CDLL:
    """A file's name ends with the digest of its contents, so one that is cut short or damaged is never loaded."""
    for path in folder.glob(f"{key}-*.so"):
        with suppress(OSError):
            if _private(path) and path.stem == f"{key}-{_digest(path.read_bytes())}":
                return ctypes.CDLL(str(path))
    with tempfile.TemporaryDirectory(dir=folder) as scratch:  # other ranks may be doing the same
        built = Path(scratch, "kernel.so")
        _run([*command, "-shared", "-o", str(built), "-"], source)
        built.chmod(0o700)
        return ctypes.CDLL(str(built.replace(folder / f"{key}-{_digest(built.read_bytes())}.so")))


def load_library(source: str) -> ctypes.CDLL:
    """The library that some source compiles to. If the cache cannot be used or trusted, it is compiled afresh."""
    command, macros = _compiler(os.environ.get("CXX", "").strip())
    key = _digest(source.encode(), " ".join(command).encode(), *sorted(macros.splitlines()))
    with suppress(OSError, RuntimeError, BuildError):  # no home, a full disk, or a folder from which nothing may run
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        folder = (base if base.is_absolute() else Path.home() / ".cache") / "rkpinn_lightning"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _private(folder):
            return _load(command, source, key, folder)
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            return _load(command, source, key, Path(scratch))
    except OSError as error:
        raise BuildError("The compiled kernel could not be loaded") from error
