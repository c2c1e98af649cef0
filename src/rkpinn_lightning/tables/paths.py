"""Where a `problem:` section names its tables."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .source import long_form

SERIES = "series"
TABLES = ("reference", "observations")


def with_tables(spec: Mapping[str, Any], change: Callable[[str, Any], Any]) -> dict[str, Any]:
    """A `problem:` section with each table changed, whatever stands for it. `change` is given its key too."""
    result = dict(spec)
    for key in TABLES:
        if spec.get(key) is not None and not (isinstance(spec[key], str) and (key, spec[key]) == ("reference", SERIES)):
            result[key] = change(key, spec[key])
    if isinstance(section := spec.get("tables"), Mapping):
        result["tables"] = entries = dict(section)
        for key, entry in ((key, long_form(entry)) for key, entry in section.items()):
            if entry.get("file") is not None:
                entries[key] = entry | {"file": change(f"tables.{key}", entry["file"])}
    return result


def resolve_paths(spec: Any, folder: Path) -> Any:
    """A `problem:` section whose tables, given relative to `folder`, can be found from anywhere."""
    if not isinstance(spec, dict):
        return spec

    def resolved(key: str, entry: Any) -> Any:
        if isinstance(entry, dict) and "file" in entry:
            return entry | {"file": resolved(key, entry["file"])}
        return str((folder / Path(entry).expanduser()).resolve()) if isinstance(entry, str) else entry

    return with_tables(spec, resolved)


def table_files(spec: Mapping[str, Any]) -> list[str]:
    """The file of each table, as it is written."""
    files: list[str] = []
    with_tables(spec, lambda _, entry: files.append(long_form(entry)["file"]))
    return files
