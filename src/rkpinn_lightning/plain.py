"""Users' values as plain Python data, which is all that a checkpoint may hold."""

import datetime
import numbers
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from .errors import InputError, check_names

_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
_WORDS |= {list: "a list of numbers", dict: "names with numbers"}


def plain(value: Any) -> Any:
    """Arrays, tensors, fractions, paths, dates and any mapping or sequence as the types that YAML gives."""
    if hasattr(value, "tolist") and not callable(value):
        value = value.tolist()
    if value is None or isinstance(value, bool) or callable(value):
        return value
    if isinstance(value, str | os.PathLike):
        return "".join(os.fsdecode(value))  # a subclass of str is not plain
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, complex):
        return f"({value.real!r} + {value.imag!r}*i)"
    if isinstance(value, Mapping):
        return {str(plain(key)): plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, Sequence) else value


def keys_that_require_grad(value: Any, key: str) -> list[str]:
    """Where some nested values, which stand under a key, hold a tensor whose gradient `plain` would lose."""
    if isinstance(value, Mapping):
        return [found for name, item in value.items() for found in keys_that_require_grad(item, f"{key}.{name}")]
    if isinstance(value, list | tuple):
        return [found for item in value for found in keys_that_require_grad(item, key)][:1]
    return [key] if getattr(value, "requires_grad", False) else []


def conform(value: Any, hint: Any) -> Any:
    """`value` as plain data of the type that an annotation names."""
    value = plain(value)
    options = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    for option in options:
        with suppress(TypeError, ValueError, OverflowError):
            return _converted(value, option)
    if choices := [choice for option in options if get_origin(option) is Literal for choice in get_args(option)]:
        check_names([value], choices, "choice")
    wanted = [_WORDS[get_origin(option) or option] for option in options if option is not NoneType]
    raise InputError(f"{str(value)[:40]} is of the wrong kind. Give {', or '.join(wanted)}.")


def _converted(value: Any, hint: Any) -> Any:
    kind = get_origin(hint) or hint
    if kind is float:
        return float(value)  # from text too, which is how YAML reads 1e-3
    if kind in (int, bool) and isinstance(value, int | float) and kind(value) == value:
        return kind(value)
    if kind is list and isinstance(value, list):
        return [_converted(item, get_args(hint)[0]) for item in value]
    if kind is dict and isinstance(value, dict):
        return {key: _converted(item, get_args(hint)[1]) for key, item in value.items()}
    if value in get_args(hint) if kind is Literal else isinstance(value, kind):
        return value
    raise TypeError
