"""Write the JSON Schema of a config, from the keys, types, ranges, choices and docstrings that the readers use.

python docs/tools/config_schema.py configs/rkpinn.schema.json

It checks a config's form. What its expressions mean is checked only as the problem is read.
"""

import json
import math
import sys
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, fields
from pathlib import Path
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from rkpinn_lightning.cli.options import GENERAL_HELP, TRAINER_HELP, documented
from rkpinn_lightning.cli.request import TOP_LEVEL, TRAINER_NAMES
from rkpinn_lightning.dispatch import optimizer_names
from rkpinn_lightning.geometry import domain
from rkpinn_lightning.language import interpolants
from rkpinn_lightning.problem.problem import KEYS
from rkpinn_lightning.problem.sections import families, functions, inverse
from rkpinn_lightning.schemes.scheme import NAMES
from rkpinn_lightning.solvers import settings
from rkpinn_lightning.spaces import BASES, Conforming
from rkpinn_lightning.tables import source

Schema = dict[str, Any]

_TYPES = {bool: "boolean", int: "integer", float: "number", str: "string", type(None): "null"}
_TEXT: Schema = {"type": "string"}
_SCALAR: Schema = {"type": ["string", "number"]}
_SHAPE: Schema = {"$ref": "#/definitions/shape"}
_EXPONENT: Schema = {"type": "string", "pattern": r"^[-+]?[0-9.]+[eE][-+]?[0-9]+$"}  # YAML 1.1 reads 1e-3 as text


def _either(*options: Schema) -> Schema:
    flat = [inner for option in options for inner in option.get("anyOf", [option])]
    return flat[0] if len(flat) == 1 else {"anyOf": flat}


def _choice(names: Iterable[str]) -> Schema:
    return {"enum": list(names)}


def _list(item: Schema, length: int | None = None) -> Schema:
    return {"type": "array", "items": item} | ({"minItems": length, "maxItems": length} if length else {})


def _one_or_more(item: Schema) -> Schema:
    return _either(item, _list(item))


def _named(value: Schema) -> Schema:
    return {"type": ["object", "null"], "additionalProperties": value}


def _keys(names: Iterable[str], forms: Mapping[str, Schema], texts: Mapping[str, str] | None = None) -> Schema:
    """A mapping with no keys but `names`. Each must have a form, so that none that a reader gains is forgotten."""
    described = {name: {"description": text} for name, text in (texts or {}).items()}
    properties = {name: described.get(name, {}) | forms[name] for name in names}
    return {"type": ["object", "null"], "properties": properties, "additionalProperties": False}


def _of_type(hint: Any, choices: Iterable[str], span: tuple[float, float] | None) -> Schema:
    """The schema of a type annotation. Text is one of any `choices`, and a number lies in any `span`."""
    kind, inner = get_origin(hint), get_args(hint)
    if kind in (Union, UnionType):
        return _either(*(_of_type(option, choices, span) for option in inner))
    if kind is Literal or (hint is str and choices):
        return _choice(inner or choices)
    if kind in (list, dict):
        return (_list if kind is list else _named)(_of_type(inner[-1], (), None))
    form: Schema = {"type": _TYPES[hint]}
    if span and hint in (int, float):
        form |= {key: end for key, end in zip(("minimum", "maximum"), span, strict=True) if math.isfinite(end)}
    return _either(form, _EXPONENT) if hint is float else form


def _settings(kind: type, ranges: Mapping[str, Any], choices: Mapping[str, Iterable[str]]) -> dict[str, Schema]:
    hints = get_type_hints(kind)
    return {
        each.name: _of_type(hints[each.name] | None, choices.get(each.name, ()), ranges.get(each.name))
        | ({} if each.default in (None, MISSING) else {"default": each.default})
        for each in fields(kind)
    }


def _shape(*more: str) -> Schema:
    pair = _list(_SCALAR, 2)
    forms = {"box": _either(_list(pair), pair), "polygon": _list(pair), "holes": _named(_SHAPE)}
    forms["cube"] = _keys(domain.OPTIONS["cube"], {"dim": _SCALAR, "bounds": pair})
    forms["ball"] = _keys(domain.OPTIONS["ball"], {"center": _list(_SCALAR), "radius": _SCALAR})
    return _keys([*domain.SHAPES, *more], forms)


def _table(*more: str) -> Schema:
    sensor = {"type": "object", "properties": {"field": _TEXT}, "required": ["field"], "additionalProperties": _SCALAR}
    forms = {"file": _TEXT, "sheet": _SCALAR, "columns": _named(_one_or_more(_SCALAR)), "sensors": _named(sensor)}
    forms |= {"axes": _list(_TEXT), "date_order": _choice(source.DATE_ORDERS), "start": _TEXT}
    forms |= {"time_unit": _choice(source.SECONDS), "interpolation": _choice(interpolants.DEGREES)}
    return _either(_TEXT, _keys([*source.KEYS, *more], forms, documented("tables/source.py", "Source")))


def _problem() -> Schema:
    pair, bounds = _list(_SCALAR, 2), _list({"type": ["string", "number", "null"]}, 2)
    unknown = {"guess": _SCALAR, "bounds": bounds, "cells": _one_or_more(_SCALAR), "range": _named(pair)}
    forms = dict.fromkeys(("initial", "terminal", "guess", "exact"), _named(_one_or_more(_SCALAR)))
    forms |= dict.fromkeys(("parameters", "monitor"), _named(_SCALAR))
    forms |= dict.fromkeys(("fields", "complex", "vectors"), _one_or_more(_TEXT))
    forms |= dict.fromkeys(("boundary", "interfaces"), _named(_one_or_more(_TEXT)))
    forms |= {
        "domain": _shape("holes"),
        "time": pair,
        "axisymmetric": {"type": "boolean"},
        "equations": _either(_one_or_more(_TEXT), forms["boundary"]),
        "define": _named(_either(_SCALAR, _list(_one_or_more(_SCALAR)))),
        "regions": _named(_SHAPE),
        "vary": _named(_either(pair, _keys(families.OPTIONS, {"range": pair, "scale": _choice(families.SCALES)}))),
        "unknowns": _named(_either(_SCALAR, _keys(dict.fromkeys([*inverse.OPTIONS, *functions.OPTIONS]), unknown))),
        "tables": _named(_table("interpolation")),
        "reference": _table(),
        "observations": _table(),
    }
    # A config that is laid over another may have only some of the keys.
    return _keys(KEYS, forms, documented("problem/problem.py", "Problem")) | {"dependencies": {"fields": ["equations"]}}


def config_schema() -> Schema:
    """The schema, in draft 7, which is the one that editors know best."""
    bases = [name for name in BASES if name != Conforming.name]  # which the setting `form` chooses
    choices: dict[str, Iterable[str]] = {"scheme": NAMES, "optimizer": optimizer_names(), "basis": bases}
    model = _settings(settings.Settings, settings.RANGES, choices | {"auxiliary_nodes": ["paper"]})
    imported = {"type": "object", "required": ["class_path"]}
    model["network"] = _either(_choice(settings.NETWORKS), imported, {"type": ["string", "null"], "pattern": r"\."})
    model["start"] = {"type": ["string", "null"]}
    data = _settings(settings.Sampling, settings.DATA_RANGES, {})
    trainer: dict[str, Schema] = {name: {} for name in TRAINER_NAMES} | {"precision": {"examples": settings.PRECISIONS}}
    texts = {flag.rpartition(".")[2].lstrip("-"): text for flag, text in (GENERAL_HELP | TRAINER_HELP).items()}
    sections = {
        "problem": _problem(),
        "model": _keys(model, model, documented("solvers/settings.py", "Settings") | texts),
        "data": _keys(data, data, documented("training/data.py", "SobolDataModule")),
        "trainer": _keys(trainer, trainer, texts),
        "seed_everything": {"type": ["integer", "boolean", "null"]},
        "ckpt_path": {"type": ["string", "null"]},
        **dict.fromkeys(("weights_only", "verbose"), {"type": ["boolean", "null"]}),  # noqa: RUF024
    }
    heading = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "A config of rkpinn_lightning"}
    return heading | _keys(TOP_LEVEL, sections, texts) | {"type": "object", "definitions": {"shape": _shape()}}


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(config_schema(), indent=1) + "\n", "utf-8", newline="\n")
