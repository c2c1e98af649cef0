"""`examples`: listing the shipped examples, or copying one out with its tables."""

import re
from argparse import Namespace
from pathlib import Path

from ...console import command_line
from ...errors import InputError, suggest
from ...io.config import shipped_configs, shipped_folder
from ...io.files import write_bytes
from ...tables.source import table_files
from ...text_files import read_yaml
from ..options import PROGRAM

SCHEMA = "rkpinn.schema.json"


def examples() -> dict[str, Path]:
    """The shipped configs that state a problem, by the name that `--config` takes. The others are laid over these."""
    stating = {name: path for name, path in shipped_configs().items() if "problem" in read_yaml(path)}
    return dict(sorted((name.removeprefix("gallery/").removesuffix(".yaml"), path) for name, path in stating.items()))


def description(path: Path) -> str:
    """The comment at the top of a config."""
    comment = re.match(r"(#.*\n)*", path.read_text("utf-8"))
    return " ".join(line.lstrip("# ") for line in (comment[0] if comment else "").splitlines())


def copy_example(name: str, folder: Path) -> list[Path]:
    """Copy a config, its tables, and the schema that editors check it by. Gives the copies, the config's first.

    A file of the user's is never replaced. If one is in the way, nothing is written.
    """
    known, bare = examples(), name.removeprefix("configs/").removeprefix("gallery/").removesuffix(".yaml")
    if (config := known.get(bare)) is None:
        raise InputError(f"there is no example '{name}'. {suggest(bare, known)}")
    contents = {folder / config.name: f"# yaml-language-server: $schema={SCHEMA}\n".encode() + config.read_bytes()}
    for table in table_files(read_yaml(config)["problem"]):
        contents[folder / table] = (config.parent / table).read_bytes()
    for path, content in contents.items():
        if path.exists() and (not path.is_file() or path.read_bytes() != content):
            raise InputError(f"{path} is there already, and differs. Move it, or choose another folder with --output.")
    contents[folder / SCHEMA] = (shipped_folder() / SCHEMA).read_bytes()
    for path, content in contents.items():
        if not path.exists():
            write_bytes(path, content)
    return list(contents)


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
