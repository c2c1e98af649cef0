"""From the text of an expression to its syntax tree, within limits. Python only parses it: nothing is ever executed."""

import ast
import keyword
import re
import warnings

from ..errors import InputError
from .algebra import MAX_NODES, Expr

MAX_CHARACTERS = 10_000
MAX_NESTING = 60
MAX_DEPTH = 200
MAX_ORDER = 4

_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00d7": "*", "·": "*", "π": "pi", "²": "^2", "³": "^3"})
# Python's keywords make good names for constants (`lambda`), so the parser sees them disguised.
_KEYWORDS = re.compile(rf"\b({'|'.join(sorted(set(keyword.kwlist) - {'and', 'or', 'not'}))})\b")
DISGUISE = "__word_"
COMMA_ADVICE = "Inside YAML's { } or [ ] a comma ends the value: put the expression in quotes."


def short(source: object) -> str:
    """As much of some text as a message has room for."""
    text = " ".join(str(source).split())
    return text if len(text) <= 60 else text[:57] + "..."


def check_brackets(text: str) -> None:
    """Refuse text whose brackets do not match."""
    if text.count("(") != text.count(")") or text.count("[") != text.count("]"):
        raise InputError(f"the brackets in '{short(text)}' do not match. {COMMA_ADVICE}")


def check_size(expr: Expr) -> Expr:
    """Refuse an expression that is too large, or of too high an order."""
    if expr.depth > MAX_DEPTH or len(expr.nodes) > MAX_NODES:
        raise InputError(f"written out, it has over {MAX_NODES} operations or {MAX_DEPTH} levels. Simplify it.")
    if any(leaf.derivative.order > MAX_ORDER or leaf.derivative.time > 2 for leaf in expr.fields):
        raise InputError(f"derivatives go up to order {MAX_ORDER} in space and 2 in time. Add a field for the rest.")
    return expr


def parse(source: str) -> ast.expr:
    """The syntax tree of some text. A name that is one of Python's keywords starts with the `DISGUISE`."""
    if len(source) > MAX_CHARACTERS:
        raise InputError(f"the expression is over {MAX_CHARACTERS} characters long. Name its parts under 'define'.")
    check_brackets(source)
    text = " ".join(source.translate(_TYPOGRAPHY).replace("^", "**").split())
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(_KEYWORDS.sub(rf"{DISGUISE}\1", text), mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError(f"the expression is nested over {MAX_NESTING} deep. Simplify it.") from None
    except (SyntaxError, ValueError):
        raise InputError(
            f"cannot read '{short(source)}'. Write every product with *, as in 2*x, and nest at most"
            f" {MAX_NESTING} deep."
        ) from None
