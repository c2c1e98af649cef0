"""The C++ source of a kernel, and its compiled library, loaded through a cache that only its owner can write to."""

import ctypes
import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from ..jets import Plan

Terms = Sequence[tuple[int, int, int]]
"""A sum of products, each given as (multiplicity, left channel, right channel)."""

_FLAGS = ("-x", "c++", "-std=c++17", "-O2", "-ffp-contract=fast", "-fno-signed-zeros", "-fno-strict-aliasing", "-fPIC")
_TARGETS = (("-march=native",), ("-mcpu=native",), ())  # a compiler knows one of the first two, as a rule
_TIMEOUT = 300  # seconds; a kernel in 100 dimensions takes about ten

_SYSTEMS = ("linux", "darwin")
"""Where the kernel is built. On Windows GCC does not align the stack for AVX (its bug 54412), so it could crash."""


class BuildError(Exception):
    """The system is not supported, there is no compiler, or the compiler has failed."""


def _calls(macro: str, rows: Iterable[Sequence[int]]) -> str:
    return "".join(f" {macro}({', '.join(f'{number:d}' for number in row)})" for row in rows)


def _sum(macro: str, channel: int, terms: Terms) -> str:
    return _calls(macro, ((channel, *term) for term in terms))


def kernel_source(plan: Plan, terms: Terms, inputs: int, outputs: int, gated: bool, double: bool) -> str:
    """The source for a network of any width and depth: tables of a plan's terms, and then `kernel.cpp`.

    `terms` give the jet of the inputs. Every table is formatted as integers, so nothing that a user wrote can reach
    the compiler.
    """
    leibniz = [[(count, left, right) for (left, right), count in terms.items()] for terms in plan.terms(2)]
    # f(a)_x = f'(a) a_x, and Leibniz's rule takes the remaining derivatives of that product.
    chain, channels = [], plan.indices
    for index in channels:
        rest = leibniz[channels.index(index[:-1])]
        chain.append([(count, left, channels.index(channels[right] + index[-1:])) for count, left, right in rest])
    if plan.gradient:
        chain.append([(1, 0, len(plan.indices)), *((1, k, k) for k in plan.gradient)])
    tanh = (_sum("CHAIN", k, chain[k] if k else ()) + _sum("PRIME", k, leibniz[k]) for k in range(len(chain)))
    macros = {
        "REAL": "double" if double else "float",
        "GATED": f"{gated:d}",
        "INPUTS": f"{inputs:d}",
        "OUTPUTS": f"{outputs:d}",
        "CHANNELS": f"{len(leibniz):d}",
        "PRODUCT(T)": "".join(_sum("T", k, row) for k, row in enumerate(leibniz)),
        "TANH(CHAIN, PRIME)": "".join(tanh),
        "INPUT(T)": _calls("T", ((k, *term) for k, term in enumerate(terms))),
    }
    header = "".join(f"#define {name} {text}\n" for name, text in macros.items())
    return header + Path(__file__).with_name("kernel.cpp").read_text(encoding="utf-8")


def _run(command: list[str], source: str) -> bytes:
    try:
        return subprocess.run(command, input=source.encode(), capture_output=True, check=True, timeout=_TIMEOUT).stdout
    except (OSError, subprocess.SubprocessError) as error:
        raise BuildError(f"The C++ compiler ({command[0]}) failed") from error


@lru_cache(maxsize=4)
def _compiler(chosen: str | None) -> tuple[list[str], bytes]:
    """The command that compiles for this processor, and its macros, which tell its version and the instruction set."""
    candidates = [[chosen]] if chosen else [["c++"], ["g++"], ["clang++"]]
    if chosen and not shutil.which(chosen):  # a command with options, and not a path that may have spaces
        with suppress(ValueError):
            candidates = [shlex.split(chosen)]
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
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def _processor() -> bytes:
    """The instruction sets of this processor as Linux lists them for x86 and ARM, or nothing if they are unknown."""
    with suppress(OSError):
        if found := re.search(rb"^(flags|Features)\s*:.*", Path("/proc/cpuinfo").read_bytes(), re.MULTILINE):
            return found[0]
    return b""


def _cache() -> Path | None:
    """The folder of the cache, unless it cannot be made or trusted."""
    with suppress(OSError, RuntimeError):  # no home, or a full disk
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        folder = (base if base.is_absolute() else Path.home() / ".cache") / "rkpinn_lightning"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _private(folder) else None
    return None


def _cached(key: str, folder: Path) -> ctypes.CDLL | None:
    """A library whose name starts with `key`. A name ends with the digest of the contents, so damage shows."""
    for path in sorted(folder.glob(f"{key}-*.so")):
        with suppress(OSError):
            if _private(path) and path.stem.endswith(f"-{_digest(path.read_bytes())}"):
                return ctypes.CDLL(str(path))
    return None


def _build(command: list[str], source: str, key: str, folder: Path) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(dir=folder) as scratch:  # other ranks may be doing the same
        built = Path(scratch, "kernel.so")
        _run([*command, "-shared", "-o", str(built), "-"], source)
        built.chmod(0o700)
        return ctypes.CDLL(str(built.replace(folder / f"{key}-{_digest(built.read_bytes())}.so")))


def _compiled(source: str, prefix: str, cache: Path | None) -> ctypes.CDLL:
    """The library that the present compiler makes. If the cache cannot be used, it is compiled afresh."""
    command, macros = _compiler(os.environ.get("CXX", "").strip())
    key = f"{prefix}-{_digest(' '.join(command).encode(), *sorted(macros.splitlines()))}"
    with suppress(OSError, BuildError):  # a full disk, or a folder from which nothing may run
        if cache:
            return _cached(key, cache) or _build(command, source, key, cache)
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            return _build(command, source, key, Path(scratch))
    except OSError as error:
        raise BuildError("The compiled kernel could not be loaded") from error


def load_library(source: str) -> ctypes.CDLL:
    """The library that some source compiles to. Failing a compiler, one that was cached for this kind of processor."""
    if sys.platform not in _SYSTEMS:
        raise BuildError("The fused kernel is built only on Linux and macOS")
    processor, cache = _processor(), _cache()
    prefix = _digest(source.encode(), processor)
    try:
        return _compiled(source, prefix, cache)
    except BuildError:
        if processor and cache and (library := _cached(prefix, cache)):
            return library
        raise
