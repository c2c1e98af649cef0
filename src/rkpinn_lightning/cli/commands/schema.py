"""`schema`: printing or writing the JSON Schema that ships with the examples."""

from argparse import Namespace

from ...io.config import shipped_folder
from ...io.files import write_bytes
from .examples import SCHEMA


def run(options: Namespace) -> None:
    """Print or write the schema."""
    text = (shipped_folder() / SCHEMA).read_bytes()
    if options.output is not None:
        write_bytes(options.output, text)
    print(text.decode().rstrip() if options.output is None else f"Wrote {options.output}.")
