"""Reading users' text files, however they were saved."""

import codecs
import io
import json
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import yaml

from .errors import InputError

MAX_CONFIG_BYTES = 2**20
MAX_CONFIG_VALUES = 100_000
PADDING = "\x1a\0"  # what some programs put at the end of a file


def read_bytes(path: Path, most: int) -> bytes:
    """A file's bytes, or the first `most` of them."""
    try:
        with path.open("rb") as stream:
            return stream.read(most)
    except OSError as error:
        raise InputError(f"cannot read the file ({error.strerror}). Check the path.") from None


def decoded(head: bytes, rest: Iterable[bytes] = ()) -> Iterator[str]:
    """Each block of a text, with plain line ends. The first shows if it is UTF-8, UTF-16, UTF-32 or a legacy code."""
    encoding: str = json.detect_encoding(head)  # by a byte order mark, or by zero bytes in the first letters
    if encoding == "utf-8" and 8 * (top := head[:200].rstrip(b"\0")).count(0) > len(top):
        encoding = "utf-16-le" if head[1:200:2].count(0) > head[:200:2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder(encoding)().decode(head)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8"):
            raise InputError("this is not a text file. Save it as UTF-8.") from None
        encoding = "cp1252"  # numbers and built-in names are ASCII, on which all legacy code pages agree
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("replace"), translate=True)
    return (decoder.decode(block).replace("\u00a0", " ") for block in chain([head], rest))


class _Loader(yaml.SafeLoader):
    """A loader that refuses a repeated key, where YAML would silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, value in node.value:
            # A key without a value is the tail of an expression cut at a comma, reported elsewhere.
            if isinstance(key, yaml.ScalarNode) and value.value != "":
                if key.value in seen:
                    raise InputError(f"line {key.start_mark.line + 1}: '{key.value}' is given twice. Keep one.")
                seen.add(key.value)
                if key.tag != "tag:yaml.org,2002:merge":
                    key.tag = "tag:yaml.org,2002:str"  # a constant may be called `on` or `NO`
        return super().construct_mapping(node, deep)


def _integer(loader: yaml.SafeLoader, node: yaml.ScalarNode) -> int | str:
    """A decimal integer, or else text. YAML 1.1 would read 010 as eight and 1:30 as ninety."""
    return int(node.value) if node.value.lstrip("+-").isdigit() and len(node.value) < 100 else str(node.value)


_Loader.add_constructor("tag:yaml.org,2002:int", _integer)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda loader, node: str(node.value))


def parse_yaml(text: str) -> Any:
    """YAML text as plain data."""
    try:
        data = yaml.load(text, _Loader)
    except RecursionError:
        raise InputError("the file is nested too deeply. Flatten it.") from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        reason = getattr(error, "problem", None) or getattr(error, "reason", "")
        raise InputError(
            f"{f'line {mark.line + 1}: ' if mark else ''}not valid YAML ({reason}). Indent with spaces, and put"
            " quotes round an expression that holds brackets, a comma or a colon."
        ) from None
    # Aliases can make a short file stand for an endless one.
    pending, count = [(data, 0)], 0
    while pending:
        value, depth = pending.pop()
        count += 1
        if count > MAX_CONFIG_VALUES or depth > 30:
            raise InputError(f"the file holds over {MAX_CONFIG_VALUES} values or 30 levels. Shorten it.")
        if isinstance(value, dict | list):
            pending += [(item, depth + 1) for item in (value.values() if isinstance(value, dict) else value)]
    return data


def read_yaml(path: Path) -> dict[str, Any]:
    """A config file as plain data."""
    if len(raw := read_bytes(path, MAX_CONFIG_BYTES + 1)) > MAX_CONFIG_BYTES:
        raise InputError(f"a config may hold at most {MAX_CONFIG_BYTES} bytes. Is this the right file?")
    data = parse_yaml(next(decoded(raw)).rstrip(PADDING))
    if not isinstance(data, dict):
        raise InputError("expected keys and values, starting with 'problem:'.")
    return data
