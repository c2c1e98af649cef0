"""Show a time scheme's tableau, order, stability function and kinds of stability."""

from collections.abc import Sequence
from typing import Any

from ..language.expressions import Scope
from ..schemes import scheme_facts
from ..text_files import parse_yaml
from .parser import Parser


def read_scheme(word: str) -> Any:
    """A scheme's name, or its nodes as in `[1/3, 1]`."""
    if not isinstance(nodes := parse_yaml(word), list):
        return word
    return [Scope().number(node) for node in nodes]


def run(arguments: Sequence[str]) -> None:
    """Print the facts."""
    parser = Parser(arguments[0], __doc__)
    parser.add_argument("scheme", help="radau, gauss, lobatto, cg, dg, or collocation nodes as in '[1/3, 1]'.")
    parser.add_argument("--stages", type=int, default=3, help="The number of stages of a named scheme.")
    options = parser.parse_args(arguments[1:])
    print(scheme_facts(read_scheme(options.scheme), options.stages))
