"""`examples`: listing the shipped examples, or copying one out."""

import re
from argparse import Namespace

from ...console import command_line
from ...io.examples import copy_example, description, examples
from ..options import PROGRAM


def run(options: Namespace) -> None:
    """List the examples, or copy the one that is named."""
    if options.name is None:
        width = max(map(len, found := examples()))
        for name, path in found.items():
            first_sentence = re.split(r"(?<=\.) ", description(path))[0]
            print(f"{name:<{width}}  {first_sentence}")
        print(f"\nTo copy one into this folder: {PROGRAM} examples cooling_fin")
    else:
        print("Wrote", *(copies := copy_example(options.name, options.output.expanduser())), sep="\n  ")
        print(f"To solve it: {PROGRAM} {command_line(['fit', '--config', str(copies[0])])}")
