"""What the titles in a header mean: which column holds which of our names, and at which place or time."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ..errors import InputError, check_names, located, suggest
from .source import Source

COMPANION = "the date or clock time beside t"
"""The name of a column that holds the other half of a time."""

UNIT = r"\s*(?:\[[^]]*]|\((?:[^()]|\([^()]*\))*\))"  # one pair of brackets, as in [K] or (W/(m*K))
_BRACKETED = re.compile(r"\s*[(\[].*[)\]]$")
_SETTING = re.compile(r"([^\W\d][\w.]*)\s*(?:\([^=]*\))?\s*=\s*([^\s,;]+)")  # after COMSOL's @


class MissingColumn(InputError):
    """A table lacks a column that is called for."""


class Group(NamedTuple):
    """The values at one place: the position of each name's column, and the names that are constant."""

    columns: dict[str, int]
    constants: dict[str, float]


@dataclass(frozen=True)
class Layout:
    """Each row of the file gives a row of the table for each of the `groups`. A plain table has one.

    `lacking` holds the titles that were called for and not found.
    """

    titles: Sequence[str]
    groups: list[Group]
    lacking: list[str]

    @cached_property
    def names(self) -> dict[int, str]:
        """The name that each column in use holds, by position."""
        return {position: name for group in self.groups for name, position in group.columns.items()}


class Wanted:
    """The columns that a reader asks for, under the titles that a `source` may give them.

    Args:
        required: Each name that needs a value in every row, with its spellings.
        optional: Each name that may be left out, with its spellings or without.
        reserved: Fields that are not asked for. Their columns are never taken for others in another letter case.
        source: The user's description of the table.
    """

    def __init__(
        self,
        required: Mapping[str, Sequence[str]],
        optional: Sequence[str] | Mapping[str, Sequence[str]],
        reserved: Sequence[str],
        source: Source,
    ) -> None:
        self.source, self.required = source, list(required)
        self.spellings = {**required, **(optional if isinstance(optional, Mapping) else {n: [n] for n in optional})}
        self.reserved = [name for name in reserved if name not in self.spellings]
        self._names = {name: name for name in self.reserved}
        self._names |= {spelling: name for name, options in self.spellings.items() for spelling in options}
        with located("columns"):
            self._titled = self._given_titles()
        self._sensors = {title: self._sensor(title) for title in source.sensors}

    def name_of(self, spelling: str) -> str:
        """Our name, from any of its spellings in the config."""
        check_names([spelling], self._names, "name")
        return self._names[spelling]

    def _given_titles(self) -> dict[str, str]:
        titled: dict[str, str] = {}
        for spelling, (title, *other) in self.source.columns.items():
            parts = (".re", ".im") if f"{spelling}.re" in self._names else ("",)
            titled |= {self.name_of(spelling + part): title + part for part in parts}
            titled |= dict.fromkeys([COMPANION] * len(other), "".join(other))
        return {name: title for name, title in titled.items() if name not in self.reserved}

    def _sensor(self, title: str) -> tuple[str, dict[str, float]]:
        field, constants = self.source.sensors[title]
        with located(f"sensors.{title}"):
            if (name := self.name_of(field)) in self.required:
                raise InputError(f"'{field}' is not a field. Name what the sensor measures.")
            constants = {self.name_of(key): value for key, value in constants.items()}
            if name in constants:
                raise InputError(f"'{name}' is what it measures, and cannot have a value here. Remove it.")
            if twice := [key for key in (name, *constants) if key in self._titled]:
                raise InputError(f"'{twice[0]}' is given under 'columns' too. Keep one.")
        return name, {key: value for key, value in constants.items() if key not in self.reserved}

    @cached_property
    def given_titles(self) -> list[str]:
        """The titles that the config names."""
        return [*self._titled.values(), *self._sensors]

    def layout(self, titles: Sequence[str]) -> Layout:
        """The layout that a header's titles give. Raises an InputError if it can be read two ways."""
        titles = [title.strip().lstrip("#%").strip() for title in titles]
        spread, lacking = self._at_sensors(titles) if self._sensors else ([], [])
        taken = {position for group in spread for position in group.columns.values()}
        others = {k: title for k, title in enumerate(titles) if k not in taken}
        settings = {k: title for k, title in others.items() if "@" in title and title not in self.given_titles}
        shared = self._shared({k: title for k, title in others.items() if k not in settings})
        spread = spread if self._sensors else self._at_settings(settings, shared)
        groups = [
            Group({name: k for name, k in (shared | columns).items() if name not in constants}, constants)
            for columns, constants in _merged(spread) or [Group({}, {})]
        ]
        for name in dict.fromkeys([*self.required, *self._titled]):
            held = [name in group.columns or name in group.constants for group in groups]
            if name in self._asked and not (all if name in self.required else any)(held):
                lacking.append(self._titled.get(name, name))
        return Layout(titles, groups, lacking)

    @cached_property
    def _asked(self) -> dict[str, list[str]]:
        """The titles that each name may have, but for those that the sensors give. A given title serves no other."""
        sensors, given = self._sensors.values(), self.given_titles
        known = {name for name, _ in sensors}
        known |= {name for name in self.spellings if sensors and all(name in constants for _, constants in sensors)}
        usual = {
            name: [s for s in each if s not in given] for name, each in self.spellings.items() if name not in known
        }
        return usual | {name: [title] for name, title in self._titled.items()}

    def _shared(self, titles: Mapping[int, str]) -> dict[str, int]:
        """The position of each name whose column serves every group. Columns called Date and Time go together."""
        found = _match(titles, self._asked, self.reserved)
        halves = {k for k, title in titles.items() if _bare(title).lower() in ("date", "time")}
        if len(halves) == 2 and found.get("t") in halves:
            found.setdefault(COMPANION, *halves - {found["t"]})
        return found

    def _at_sensors(self, titles: Sequence[str]) -> tuple[list[Group], list[str]]:
        """A group for each sensor that has a column, and the titles of the others."""
        found = _match(dict(enumerate(titles)), {title: [title] for title in self._sensors}, self._titled.values())
        groups = [
            Group({} if name in self.reserved else {name: found[title]}, constants)
            for title, (name, constants) in self._sensors.items()
            if title in found
        ]
        return groups, [title for title in self._sensors if title not in found]

    def _at_settings(self, titles: Mapping[int, str], shared: Collection[str]) -> list[Group]:
        """A group for each time, or other setting, in titles such as COMSOL's `u (1) @ t=0.1`."""
        by_setting: dict[str, dict[int, str]] = {}
        for position, title in titles.items():
            name, _, setting = map(str.strip, title.partition("@"))
            keys = {key for key, _ in _SETTING.findall(setting)}
            if keys and not keys & {*self.required} & {*shared}:  # a variable cannot have a column too
                by_setting.setdefault(setting, {})[position] = name
        absent = {name: options for name, options in self._asked.items() if name not in shared}
        # Here letter case counts, since t and T are both common.
        variables = {s: name for name in self.required if name not in shared for s in self.spellings[name]}
        variables |= {"Time": "t"} if "t" in variables else {}
        groups, rests = [], dict[str, None]()
        for setting, columns in by_setting.items():
            found = [each for each in _SETTING.finditer(setting) if each[1] in variables]
            constants = {variables[each[1]]: _constant(each[2], setting) for each in found}
            groups.append(Group(_match(columns, absent, self.reserved), constants))
            rest = _SETTING.sub(lambda each: f"{each[1]}=..." if each[1] in variables else each[0], setting)
            rests[re.sub(r"^\d+:\s*", "", rest)] = None
        if not any(group.columns for group in groups):  # then only the places can be of use
            return groups if any(name in self.required for name in absent) else []
        if len(rests) > 1:
            first, second, *_ = rests
            raise InputError(
                f"the titles '@ {first[:60]}' and '@ {second[:60]}' differ in more than this problem's variables."
                " Export just one of them."
            )
        return [group for group in groups if group.columns]

    def missing(self, layout: Layout) -> MissingColumn:
        """The error for the columns that the nearest thing to a header lacks."""
        first, titles = layout.lacking[0], [title[:40] for title in layout.titles if title]
        text = "no column " + ", ".join(f"'{title}'" for title in layout.lacking[:8])
        if first in self.given_titles:
            return MissingColumn(f"{text}. {suggest(first, titles) if titles else 'Check the file.'}")
        if self._sensors and first != "t":
            return MissingColumn(f"{text}. Give each sensor its '{first}', or that column's title under 'columns'.")
        seen = f" among {', '.join(map(repr, titles[:8]))}{', ...' if titles[8:] else ''}" if titles else ""
        return MissingColumn(
            f"{text}{seen}. The header must name {', '.join(self.required)}. Or give the titles that it has, as in"
            f" '{{file: FILE, columns: {{{first}: TITLE}}}}'."
        )


def _bare(title: str) -> str:
    return _BRACKETED.sub("", title)


def _constant(text: str, setting: str) -> float:
    with suppress(ValueError):
        return float(text)
    raise InputError(f"'{text}' in the title '... @ {setting[:40]}' is not a number. Fix the header.")


def _match(
    titles: Mapping[int, str], spellings: Mapping[str, Sequence[str]], reserved: Collection[str]
) -> dict[str, int]:
    """The position of each name. A title's unit, and then its letter case, count only where they tell two apart."""
    exact = dict.fromkeys(reserved, "") | {s: name for name, options in spellings.items() for s in options}
    stems = {k: (title, re.sub(f"{UNIT}$", "", title)) for k, title in titles.items()}  # as real(u) in real(u) (V)
    words = {k: next((stem for stem in stems[k] if stem in exact), _bare(title)) for k, title in titles.items()}
    present, loose = {exact[word] for word in words.values() if word in exact}, dict[str, set[str]]()
    for spelling, name in exact.items():
        loose.setdefault(_folded(spelling), set()).update({name} - present)
    found: dict[str, int] = {}
    for position, word in words.items():
        near = loose.get(_folded(titles[position])) or loose.get(_folded(word), set())
        names = ({exact[word]} if word in exact else near) - {""}
        if len(names) > 1 or names & found.keys():
            raise InputError(f"column {position + 1}, '{word}', is repeated or ambiguous. Rename or remove it.")
        found.update(dict.fromkeys(names, position))
    return found


def _folded(title: str) -> str:
    return " ".join(title.lower().split())


def _merged(groups: Sequence[Group]) -> list[Group]:
    """Some groups, with those at one place joined into one unless they measure the same field."""
    places: dict[frozenset[tuple[str, float]], list[Group]] = {}
    for group in groups:
        there = places.setdefault(frozenset(group.constants.items()), [])
        if free := [other for other in there if not other.columns.keys() & group.columns.keys()]:
            free[0].columns.update(group.columns)
        else:
            there.append(group)
    return [group for there in places.values() for group in there]
