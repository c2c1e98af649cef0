"""`scheme`: a time scheme's tableau, order and stability."""

from argparse import Namespace

from ...language import Scope
from ...schemes import scheme_facts
from ...text_files import parse_yaml


def scheme_in(word: str) -> str | list[float]:
    """A scheme's name, or its nodes as in `[1/3, 1]`."""
    nodes = parse_yaml(word)
    return [Scope().number(node) for node in nodes] if isinstance(nodes, list) else word


def run(options: Namespace) -> None:
    """Print the scheme's facts."""
    print(scheme_facts(scheme_in(options.scheme), options.stages))
