"""Signs that a file does not mean what was read from it. Each may be innocent, so it gives a warning and no refusal."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..language import Array, Mask
from .cells import GROUPED, Sheet, is_number
from .titles import UNIT

Values = Mapping[int, Array]
"""Columns of numbers, by their position in the file."""

_SUMMARY = re.compile(
    r"\W*(\w+ total|(sub-?)?total|sum|mean|average|avg|median|min(imum)?|max(imum)?|sd|std|std?\.? ?dev\w*"
    r"|standard deviation|summe|gesamt|mittelwert|durchschnitt|moyenne|somme|promedio)s?( of \w+| value)?\W*",
    re.IGNORECASE,
)
_CODE = re.compile(
    r"-?(9{3,}(\.9+|\.25)?|6999|7777|7999|8888|3276[78]|1e\+3[08]|9\.91?e\+37|9\.96921e\+36|3\.4\d*e\+38)"
    r"|-99(\.9+)?|-127|65535"
)
"""Codes for no reading: runs of nines, those of loggers, SCPI and NetCDF, and the ends of 16 or 32 bits."""
_SCALED_UNIT = re.compile(
    r"(?<![^\W\d_])(?!kg|mK)([nuµμmcdhkMG](m|s|g|l|L|M|Pa|W|J|N|V|A|K|mol|Hz|bar)|[ghdlLy%]|(°|deg ?)F|ft|inch(es)?"
    r"|(?i:min(ute)?|hr|hour|day|week|yr|year|(milli|centi|micro|kilo)\w+|bar|psi|atm|pp[mb]|btu|lb))s?(?![^\W\d_])"
)
"""Common units that are a multiple of SI's own, in which most problems are written. mK is mostly m*K."""
_SETTING = re.compile(r"(\w+) ?(?:\((.*?)\))?=[^\s,;]+(?: ([^\s=,;]+)(?![^,;]))?")  # COMSOL's t=2 min, or t (min)=2


@dataclass(frozen=True)
class DoubtsPolicy:
    """The thresholds of the warnings. No tuning is recorded unless a field says so."""

    # How far a sum or a mean may be off for having been rounded, as a share of its column's range.
    rounding: float = 0.01
    # The fewest rows that an unlabelled last row may sum. With fewer, 0, 1, 2, 3 ends in its own sum.
    fewest_summed: int = 4
    # A code for a missing value is so many times the size of every other value, or the only negative one.
    code_ratio: float = 3
    agreeing: float = 0.01  # runs that differ by less than this share of their column's standard deviation are one
    differing: float = 0.25  # runs with few points in common are distinct if they differ by more than this share of it
    # Runs are distinct if the serial correlation of their n differences is over significance/√n. For noise its standard
    # deviation is 1/√n.
    significance: float = 3
    correlation: float = 0.9  # the serial correlation that is asked for where the differences are too few for that test


POLICY = DoubtsPolicy()


def _rows(numbers: Sequence[float] | Array) -> str:
    return f"row {numbers[0]:.0f}" + (f" (and {len(numbers) - 1} more)" if len(numbers) > 1 else "")


def summary_rows(sheet: Sheet, values: Values) -> tuple[Mask, list[str]]:
    """Which rows are labelled as totals or means of the others and do hold them, and a warning of any likely ones."""
    labelled = np.zeros(len(sheet.rows), dtype=bool)
    for column in sheet.unused.values():
        counts = Counter(cell for cell in column if isinstance(cell, str))
        labels = {cell for cell, count in counts.items() if 2 * count <= len(column) and _SUMMARY.fullmatch(cell)}
        labelled |= np.array([cell in labels for cell in column])
    suspects = labelled.copy()
    suspects[-1] |= len(labelled) > POLICY.fewest_summed and not labelled.any()
    summed = suspects.copy()
    for column in values.values():
        if len(rest := column[~suspects & np.isfinite(column)]):
            gaps = np.minimum(abs(column[suspects] - rest.sum()), abs(column[suspects] - rest.mean()))
            summed[suspects] &= ~(gaps > POLICY.rounding * np.ptp(rest) + np.spacing(abs(rest).sum()))
    summed &= np.isfinite(list(values.values())).any(axis=0) & ~suspects.all()
    verdicts = {
        "holds the totals or the means of the others, and is left out.": summed & labelled,
        "seems to sum up other rows, but is taken as a measurement. If it is none, remove it.": summed ^ labelled,
    }
    return summed & labelled, [f"{_rows(sheet.rows[rows])} {text}" for text, rows in verdicts.items() if rows.any()]


def marked_rows(sheet: Sheet) -> Iterator[str]:
    """Warnings of rows of values that start with #, which may be part of a label or may comment the row out."""
    marked = np.array(sheet.marked)
    kept = np.isin(marked, sheet.rows)
    if not kept.all():
        yield f"{_rows(marked[~kept])} starts with '#', and is left out as a comment. If that is a label, remove the #."
    if 0 < kept.sum() < len(sheet.rows):
        yield f"{_rows(marked[kept])} starts with '#', and is read, as a label. To comment it out, put a space after #."


def short_rows(sheet: Sheet) -> Iterator[str]:
    """A warning of rows with fewer cells than others, unless all that they lack is a remark at the end."""
    if not len(short := np.flatnonzero(sheet.lengths < sheet.lengths.max(initial=0))):
        return
    last = max((k for k, column in sheet.columns.items() if any(map(is_number, column))), default=min(sheet.columns))
    if shifted := [sheet.rows[k] for k in short.tolist() if not is_number(sheet.columns[last][k])]:
        yield (
            f"{_rows(shifted)} has fewer cells than the others, and is read as if the last were missing. If another is,"
            " values are in the wrong columns. Leave an empty cell for each missing value."
        )


def grouped_digits(sheet: Sheet, values: Values, decimal_commas: bool) -> Iterator[str]:
    """Warnings of columns whose decimal mark always has three digits after it, and so may group thousands."""
    mark, name = (",", "comma") if decimal_commas else (".", "point")
    texts = {k: column for k, column in sheet.columns.items() if not isinstance(column, np.ndarray)}

    def only_groups(column: Sequence[object]) -> bool:
        marked = (cell for cell in column if isinstance(cell, str) and mark in cell and is_number(cell))
        return all(map(GROUPED[mark].fullmatch, marked))

    foreign = sheet.decimal_commas and not decimal_commas and all(map(only_groups, texts.values()))
    for k in (k for k in values if k in texts and only_groups(texts[k])):
        grouped, sizes = np.array([isinstance(cell, str) and mark in cell for cell in texts[k]]), abs(values[k])
        if grouped.any():
            as_read, as_grouped = (np.log(each[sizes > 0]) for each in (sizes, np.where(grouped, 1000 * sizes, sizes)))
            if foreign or 2 * np.ptp(as_grouped) < np.ptp(as_read):
                yield (
                    f"{_rows(sheet.rows[grouped])}, column '{sheet.title(k)}': '{texts[k][int(grouped.argmax())]}'"
                    f" is read with a decimal {name}. If that groups thousands, save the numbers without it."
                )


def missing_codes(sheet: Sheet, measured: Values) -> Iterator[str]:
    """Warnings of values such as -9999 that lie far from the rest of their column."""
    for k, column in measured.items():
        known = column[np.isfinite(column)]
        ends = {known.min(), known.max()} if len(known) else set()
        codes = sorted(end for end in ends if _CODE.fullmatch(f"{end:.7g}"))
        rest = known[~np.isin(known, codes)]
        for code in codes:
            if abs(code) > POLICY.code_ratio * abs(rest).max(initial=0) or code < 0 <= rest.min(initial=0):
                yield (
                    f"{_rows(sheet.rows[column == code])}, column '{sheet.title(k)}': {code:.7g} seems to stand for a"
                    " missing value, but is taken as it stands. If so, empty the cell or write NaN."
                )


def merged_runs(sheet: Sheet, points: Sequence[Array], measured: Values) -> Iterator[str]:
    """A warning of an unread column that tells apart rows whose values at one point differ by more than noise."""
    if not (sheet.unused and points and measured):
        return
    place = np.unique(np.column_stack(points), axis=0, return_inverse=True)[1].ravel()
    for position, cells in sheet.unused.items() if place.max() + 1 < len(place) else ():
        settings, run = np.unique([str(cell).strip() for cell in cells], return_inverse=True)
        order = np.lexsort((run, place))
        pairs = np.array([order[:-1], order[1:]])[:, (np.diff(place[order]) == 0) & (np.diff(run[order]) != 0)]
        first, second = pairs[:, np.argsort(run[pairs[0]], kind="stable")]
        for k, column in measured.items() if 2 * len(settings) <= len(run) else ():
            if _beyond_noise(gaps := column[second] - column[first], column):
                a, b = sorted(sheet.rows[each[np.nanargmax(abs(gaps))]] for each in (first, second))
                yield (
                    f"rows {a:.0f} and {b:.0f} give '{sheet.title(k)}' at the same point, and differ in column"
                    f" '{sheet.title(position) or position + 1}', which is not read. If these are different"
                    " experiments, keep only one."
                )
                return


def _beyond_noise(gaps: Array, column: Array) -> bool:
    """Whether differences between runs carry over from point to point as noise does not, or are few and large."""
    gaps = gaps[np.isfinite(gaps)]
    if len(gaps) < 2 or (size := np.sqrt(np.mean(gaps**2))) <= POLICY.agreeing * np.nanstd(column):
        return False
    correlation = 2 * (gaps[1:] @ gaps[:-1]) / (gaps[1:] @ gaps[1:] + gaps[:-1] @ gaps[:-1])
    if (bound := POLICY.significance / np.sqrt(len(gaps))) < POLICY.correlation:
        return bool(correlation > bound)
    return bool(correlation > POLICY.correlation or size > POLICY.differing * np.nanstd(column))


def stated_units(sheet: Sheet, positions: Iterable[int], measured: Values) -> tuple[list[str], list[str]]:
    """A sentence on the units that a file states: as a warning if one is a multiple of SI's, and else as a note."""
    units = dict(sheet.units)
    for k in sorted(positions):
        title, _, setting = map(str.strip, sheet.layout.titles[k].partition("@"))
        unit = found[0].strip()[1:-1] if (found := re.search(f"{UNIT}$", title)) else ""
        if k not in measured:  # of a field, T_min and T (in) would mean something else
            suffix = re.search(r"[ _/](\w\w+)$", title)
            unit = "inch" if unit == "in" else suffix[1] if suffix and _SCALED_UNIT.fullmatch(suffix[1]) else unit
        units.setdefault(f"column '{title[:40]}'", unit)
        for name, before, after in _SETTING.findall(setting):
            if name.replace("Time", "t") in sheet.layout.groups[0].constants:
                units[f"'{name}' in the titles"] = before or after
    stated = {place: unit for place, unit in units.items() if unit.strip("[]() ") not in ("", "1", "-")}
    scaled = [place for place, unit in stated.items() if _SCALED_UNIT.search(unit)]
    listed = [f"{stated[place][:20]} for {place}" for place in dict.fromkeys([*scaled, *stated])]
    sentence = (
        f"the file states units: {', '.join(listed[:6])}{', ...' if listed[6:] else ''}. The numbers are taken as they"
        " stand and are not converted, so the problem must be written in the same units."
    )
    return ([sentence], []) if scaled else ([], [sentence] if stated else [])
