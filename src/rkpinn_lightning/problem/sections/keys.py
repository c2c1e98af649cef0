"""The keys of a problem, and which of them go together."""

from collections.abc import Mapping
from typing import Any

from ...errors import InputError

_EXAMPLES = {
    "fields": "[u]",
    "domain": "{box: [[0, 1]]}",
    "time": "[0, 1]",
    "equations": "[u_t = u_xx]",
    "initial": "{u: sin(pi*x)}",
    "boundary": "{all: u = 0}",
}
KEYS = (
    *_EXAMPLES,
    *("terminal", "guess", "parameters", "vary", "define", "complex", "vectors", "regions", "tables"),
    *("axisymmetric", "interfaces", "monitor", "exact", "reference", "unknowns", "observations"),
)
_NEEDS = {"initial": "time", "terminal": "time", "boundary": "domain", "domain": "boundary"}


def check_keys(spec: Mapping[str, Any]) -> None:
    """Refuse a problem that lacks a key which its others call for, or that has two which clash."""
    needed = {"fields": "", "equations": ""}
    needed |= {other: f" Without it there can be no '{key}'." for key, other in _NEEDS.items() if key in spec}
    if "time" not in spec and "domain" not in spec:
        needed |= {"time": " Or, for a steady problem, add 'domain'."}
    if "time" in spec and "terminal" not in spec:
        needed |= {"initial": " For a steady problem, leave out 'time'."}
    for key, example in _EXAMPLES.items():
        if key in needed and key not in spec:
            raise InputError(f"'{key}' is missing. Add it, as in '{key}: {example}'.{needed[key]}")
    if "initial" in spec and "terminal" in spec:
        raise InputError(
            "values at both ends of the time span are not supported. Keep 'initial' or 'terminal', or write the"
            " problem as a steady one with time as a coordinate."
        )
    if spec.get("vary") and spec.get("unknowns"):
        raise InputError("a family cannot have unknowns. Learn them first, then give them under 'parameters'.")
    if "guess" in spec and "time" in spec:
        raise InputError("'guess' is for a steady problem. Remove it, or leave out 'time' and 'initial'.")
