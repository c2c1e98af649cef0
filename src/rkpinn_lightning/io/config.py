"""Finding and merging configs, before LightningCLI sees them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError, located, suggest
from ..tables import resolve_paths
from ..text_files import read_yaml
from .checkpoints.migrations import drop_idle_weight


def shipped_folder() -> Path:
    """Where the configs are that come with the package: inside it in a wheel, and at the top of a checkout."""
    package = Path(__file__).parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parents[1] / "configs"


def shipped_configs() -> dict[str, Path]:
    """The configs that come with the package, by name."""
    folder = shipped_folder()
    return {path.relative_to(folder).as_posix(): path for path in sorted(folder.rglob("*.yaml"))}


def find_config(name: str) -> Path:
    """The file at a path, or else the shipped config of that name."""
    if (path := Path(name).expanduser()).exists():
        return path
    shipped, bare = shipped_configs(), name.removeprefix("configs/").removesuffix(".yaml") + ".yaml"
    for candidate in (bare, f"gallery/{bare}"):
        if candidate in shipped:
            return shipped[candidate]
    raise InputError(f"{name}: no such file or shipped config. {suggest(name, shipped)}")


def read_config(name: str) -> dict[str, Any]:
    """A config as plain data, with the paths in it made absolute."""
    path = find_config(name)
    with located(name):
        config = read_yaml(path)
    drop_idle_weight(model := config.get("model"))
    if isinstance(model, dict) and isinstance(model.get("start"), str) and model["start"] != "last":
        model["start"] = str(path.parent / Path(model["start"]).expanduser())
    if "problem" in config:
        config["problem"] = resolve_paths(config["problem"], path.parent)
    return config


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, section by section. An empty section changes nothing."""
    result = dict(base)
    for key, value in changes.items():
        if isinstance(result.get(key), dict) and isinstance(value, dict | None):
            value = merged(result[key], value or {})
        result[key] = value
    return result
