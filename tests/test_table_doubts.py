"""Files that could be misread are read rightly, warned of or refused, and their innocent neighbours stay silent."""

import re
import struct
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io
from helpers import QUICK, quietly, rod

import rkpinn_lightning as rk

INVERSE = {"time": [0, 10], "unknowns": {"k": 0.2}, "equations": ["u_t = k*u_xx"], "exact": None}


def read(content, **options):
    """The table of measurements in some text or at a path, and the warnings that reading it gave."""
    path = content if isinstance(content, Path) else Path("log.csv")
    if isinstance(content, str):
        path.write_text(content.replace("|", "\n") + "\n", "utf-8")
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = rod(**INVERSE, observations={"file": str(path), **options}).tables["observations"]
    assert [str(each.message) for each in caught] == list(table.doubts)
    return table, " ".join(table.doubts)


DOUBTFUL = [
    ("id,t,x,u|A,0.1,0.2,20|B,0.2,0.3,21|Total,0.3,0.5,41", [20, 21], "row 4 holds the totals .* left out"),
    ("t,x,u,note|0.1,0.2,20,|0.3,0.4,22,||0.2,0.3,21,Average", [20, 22], "row 5 holds the totals or the means"),
    (";t;x;u|Mittelwert:;2;0,5;20,33|;1;0,5;10|;2;0,5;20|;3;0,5;31", [10, 20, 31], "row 2 holds the totals"),
    ("id,t,x,u|A,1,0,20|B,3,0,22|Mean,2,0,21|SD,1,0,1", [20, 22, 1], "row 4 holds .* row 5 seems to sum up"),
    ("id,t,x,u|A,1,0,20|B,2,0,25|C,3,0,21|Max,3,0,25", [20, 25, 21, 25], "row 5 seems to sum up other rows"),
    ("t,x,u|1,0,20|2,0,25|3,1,21|4,1,22|2.5,0.5,22", [20, 25, 21, 22, 22], "row 6 seems to sum up other rows"),
    ("t;x;u|1;0;950|2;0;1.000|3;0;1.050", [950, 1, 1.05], r"row 3 \(and 1 more\), column 'u': '1.000' .* point"),
    ("t;x;u|1;0;1.200|2;0;1.350", [1.2, 1.35], "row 2 .* groups thousands"),
    ("t\tx\tu|1\t0.5\t950|2\t0.5\t1.050", [950, 1.05], "row 3, column 'u': '1.050'"),
    ("t;x;u|1;0;950|2;0;1,050", [950, 1.05], "row 3, column 'u': '1,050' is read with a decimal comma"),
    ("t,x,u,RH|1,0,20,55|2,0,56|3,0,22,57", [20, 56, 22], "row 3 has fewer cells"),
    ("t,x,u,RH,|1,0,20,55,|2,0,56,|3,0,22,57,", [20, 56, 22], "row 3 has fewer cells"),
    ("t,x,u,RH,state|1,0,20,55,ok|2,0,56,ok", [20, 56], "row 3 has fewer cells"),
    ("id,t,x,u|#A1,1,0,20|A2,2,0,21|#3,3,0,22", [21, 22], "row 2 starts with '#', and is left out.*row 4 .* is read"),
    ("id t x u|A1 1 0 20|#A2 2 0 21", [20], "row 3 starts with '#', and is left out"),
    ("power,t,x,u|10,1,0,20|10,2,0,21|50,1,0,60|50,2,0,65", [20, 21, 60, 65], "rows 3 and 5 .* column 'power'"),
    ("t,x,u,oil|1,0,10,A|1,0,11,B|2,0,30,A|2,0,31,B", [10, 11, 30, 31], "rows 2 and 3 .* column 'oil'"),
    ("t,x,u|1,0,20|2,0,-9999|3,0,22", [20, -9999, 22], "row 3, column 'u': -9999 seems to stand for a missing"),
    ("t,x,u|1,0,20|2,0,-999.25|3,0,900", [20, -999.25, 900], "row 3, column 'u': -999.25"),
    ("t,x,u|1,0,-5|2,0,+9.9E+37|3,0,9.9e37", [-5, 9.9e37, 9.9e37], r"row 3 \(and 1 more\), column 'u': 9.9e\+37"),
    ("t [min],x [mm],u [degC]|1,0,20", [20], "min for column 't .*mm for column 'x .*degC for .*not converted"),
    ("t,x,u|h,m,kPa|1,0,20", [20], "states units: h for column 't', kPa for column 'u', m for column 'x'"),
    ("t,x (in),u|1,0,20", [20], "inch for column 'x"),
    ("% Length unit:  mm|% x  u (K) @ t=1|0  20", [20], "mm for the coordinates"),
    ("% x,u (K) @ t=1 min,u (K) @ t=2 min|0,20,21", [20, 21], "min for 't' in the titles"),
]


@pytest.mark.parametrize(("content", "values", "message"), DOUBTFUL)
def test_a_doubt_names_its_row_or_column(content, values, message):
    table, warned = read(content)
    assert table.columns["u"].tolist() == values
    assert re.match(f"log.csv: .*{message}", warned)


INNOCENT = [
    "kind,t,x,u|mean,1,0,20|mean,2,0,21|mean,3,0,20.5",
    "t,x,u,note|1,0,20,|2,0,21,maximum of the flame reached",
    "t,x,u|0,0,0|1,0,1|2,0,2|3,0,3",
    "t,x,u|0,0,100|1,0,36.788|2,0,13.534|3,0,4.979|4,0,1.832",
    "t\tx\tu|1\t0\t20.125|2\t0\t21.250",
    "t;x;u|1;0.5;1.000|2;0.5;1.050",
    "t;x;u|1;0,5;1,000|2;0,5;1,050",
    "t,x,u,note|1,0,20|2,0,21,door opened|3,0,22",
    "t,x,u,|1,0,20|2,0,21",
    "id,t,x,u|#1,1,0,20|#swapped the probes|# 2,2,0,21|#3,3,0,22",
    "t,x,u|1,0,20|#2,0,21",
    "power,t,x,u|10,1,0,20|10,2,0,21|50,3,0,60|50,4,0,65",
    "t,x,u|0,0,999|1,0,700|2,0,10",
    "t,x,u|0,0,-127|1,0,-90|2,0,40",
    "t [s],x (m),u [°C],RH [%]|1,0,20,55",
    "t,x,u (kg/m^3)|1,0,20",
    "t,x,u [W/mK]|1,0,20",
    "t,x,u (in)|1,0,20",
]


@pytest.mark.parametrize("content", INNOCENT)
def test_an_ordinary_file_gives_no_warning(content):
    assert read(content)[1] == ""


def test_a_unit_may_end_a_title():
    warned = read("time_min,x/L,u_min|1,0,20", columns={"t": "time_min", "x": "x/L", "u": "u_min"})[1]
    assert "states units: min for column 'time_min'. The" in warned


def test_repeats_are_warned_of_only_if_they_differ_by_more_than_noise():
    random, t = np.random.default_rng(0), np.tile(np.linspace(0, 10, 40), 3)
    run = np.repeat([1, 2, 3], 40)
    u = np.sin(t) + random.normal(0, 0.03, len(t))
    for gain, warned in ((0, False), (0.1, True)):
        rows = np.column_stack([run, t, 0 * t, u + gain * run * np.sin(t)])
        np.savetxt("log.csv", random.permutation(rows), delimiter=",", header="run,t,x,u")
        np.savez("log.npz", **dict(zip(("run", "t", "x", "u"), rows.T, strict=True)))
        assert ["column 'run'" in read(Path(name))[1] for name in ("log.csv", "log.npz")] == [warned] * 2


def test_rows_that_all_look_like_comments_are_named():
    with pytest.raises(rk.InputError, match=r"no rows: row 2 \(and 1 more\) starts with '#'"):
        read("id,t,x,u|#A1,1,0,20|#A2,2,0,21")


def test_a_complex_cell_is_called_so_and_its_parts_can_be_given():
    with pytest.raises(rk.InputError, match=r"row 2, column 'u \(V\) @ t=1': '1.5-2.5E-3i' is complex.*u.re and u.im"):
        read("% x  u (V) @ t=1|0.5  1.5-2.5E-3i")
    Path("log.csv").write_text("% x  real(u) (V) @ t=1  imag(u) (V) @ t=1\n0.5  1.5  -2.5E-3\n")
    entry = {"file": "log.csv", "columns": {"u.re": "real(u)", "u.im": "imag(u)"}}
    columns = rod(complex=["u"], exact=None, reference=entry).reference.columns
    assert (columns["u.re"], columns["u.im"]) == (1.5, -2.5e-3)


def workbook(rows, stored=(), by_script=True):
    """A workbook whose formulas hold some `stored` values, in order."""
    book, values = openpyxl.Workbook(), iter(stored)
    for row in rows:
        book.active.append(row)
    book.save("draft.xlsx")
    with zipfile.ZipFile("draft.xlsx") as draft, zipfile.ZipFile("log.xlsx", "w") as archive:
        for name in draft.namelist():
            text = re.sub(r"</f><v ?(/>|></v>)", lambda _: f"</f><v>{next(values)}</v>", draft.read(name).decode())
            archive.writestr(name, text if by_script else text.replace('fullCalcOnLoad="1"', ""))
    return Path("log.xlsx")


def test_formulas_that_were_never_computed_are_not_taken_for_zeros():
    rows = [("t", "x", "u"), (0, 0, "=2*A2"), (1, 0, "=2*A3")]
    with pytest.raises(rk.InputError, match=r"row 2, column 'u': every formula .* holds 0.*save it again"):
        read(workbook(rows, [0, 0]))
    assert "row 2, column 'u': every formula" in read(workbook(rows, [0, 0], by_script=False))[1]
    for by_script in (True, False):
        table, warned = read(workbook(rows, [0, 2], by_script))
        assert (table.columns["u"].tolist(), warned) == ([0, 2], "")
    assert "row 3, column 'u': every formula" in read(workbook([rows[0], (0, 0, 5), ("=A2+1", 0, "=A3")], [1, 0]))[1]


def test_a_workbook_has_its_summaries_and_comments_judged_as_text_has():
    rows = [("id", "t", "x", "u", "RH"), ("A", 1, 0, 20), ("#B", 2, 0, 9), ("C", 3, 0, 22, 50), ("Sum", 4, 0, "=D2+D4")]
    table, warned = read(workbook(rows, [42]))
    assert table.columns["u"].tolist() == [20, 22]
    assert re.fullmatch(r"log.xlsx: row 5 holds the totals.* row 3 starts with '#'.*remove the #\.", warned)


def test_a_mat_file_that_would_crash_its_reader_is_refused():
    scipy.io.savemat("log.mat", {"t": [1.0, 2], "x": [0.0, 1], "u": [3.0, 4]})
    doubles = struct.pack("=II", 9, 16)  # the tag of two doubles. SciPy looks its type up in a table, unchecked
    Path("log.mat").write_bytes(Path("log.mat").read_bytes().replace(doubles, struct.pack("=II", 0, 16)))
    with pytest.raises(rk.InputError, match=r"log.mat: this is not a MAT-file, or it is damaged"):
        read(Path("log.mat"))


@pytest.mark.parametrize("entry", [["a.csv", "b.csv"], "absent.csv", None])
def test_a_fault_in_the_measurements_is_not_blamed_on_an_unknown_function(entry):
    with pytest.raises(rk.InputError, match=r"^problem.observations: "):
        rod(unknowns={"f(u)": 1}, equations="u_t = u_xx + f", exact=None, observations=entry)


@pytest.mark.slow
def test_doubts_and_units_reach_the_result():
    rows = "".join(f"#{t},{t},0.5,{np.exp(-0.1 * np.pi**2 * t)}\n" for t in (0.2, 0.4, 0.6))
    Path("log.csv").write_text(f"id,t [s],x,u\nstart,0,0.5,1\n{rows}")
    with pytest.warns(rk.RunWarning, match="starts with '#'"):
        problem = rod(**INVERSE | {"time": [0, 1]}, observations="log.csv")
    result = quietly(problem, **QUICK).result
    assert sum("log.csv: row 3 (and 2 more) starts with '#'" in warning for warning in result.warnings) == 1
    assert sum("log.csv: the file states units: s for column 't [s]'" in note for note in result.notes) == 1
