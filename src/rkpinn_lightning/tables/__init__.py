"""Users' tables of points, reference values, measurements and tabulated functions.

`read_tables` is the one reader. An adapter for each format finds the header and gives the cells below it. What the
titles mean, and what the cells hold, is then the same for all formats.
"""

from .reader import Table, read_tables
from .source import SERIES, Sensor, Source, long_form, resolve_paths, with_tables
from .titles import MissingColumn, Wanted
