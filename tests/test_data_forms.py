"""Tables as instruments and other programs write them. Each form must give what its clean table gives."""

import datetime as dt
import struct
import zipfile
import zlib
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io
import yaml
from helpers import LAST, QUICK, rod, summary, write_config
from hypothesis import given, strategies as st

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.tables import Source, source as limits
from rkpinn_lightning.tables.times import elapsed

TIMES, PLACES = np.array([0.0, 30, 90.5, 120]), np.array([0.25, 0.5, 0.75])
VALUES = np.round(np.sin(np.pi * PLACES) * np.exp(-0.001 * np.pi**2 * TIMES[:, None]) + PLACES / 100, 4)
CLEAN = sorted((t, x, VALUES[i, j]) for i, t in enumerate(TIMES) for j, x in enumerate(PLACES))
SENSORS = {f"TC{k + 1}": {"field": "u", "x": x} for k, x in enumerate(PLACES.tolist())}
WIDE = {"columns": {"t": "Stamp"}, "sensors": SENSORS}
INVERSE = {"time": [0, 120], "unknowns": {"k": 0.003}, "equations": ["u_t = k*u_xx"], "exact": None}


def stamps(form=None, start=dt.datetime(2023, 12, 31, 23, 59)):
    moments = [start + dt.timedelta(seconds=t) for t in TIMES]
    return [moment.strftime(form) for moment in moments] if form else moments


def wide(times, header=("Stamp", *SENSORS)):
    return [
        list(header),
        *([*np.atleast_1d(np.array(t, object)), *row] for t, row in zip(times, VALUES.tolist(), strict=True)),
    ]


def text(rows, delimiter=",", name="log.csv", above=""):
    Path(name).write_text(above + "".join(delimiter.join(map(str, row)) + "\n" for row in rows), "utf-8")
    return {"file": name}


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save("log.xlsx")
    return {"file": "log.xlsx"}


def mat(compressed=True, **arrays):
    scipy.io.savemat("run.mat", arrays, do_compression=compressed, oned_as="column")
    return {"file": "run.mat"}


def npz(**arrays):
    np.savez("run.npz", **arrays)
    return {"file": "run.npz"}


def comsol(delimiter, title="u (1) @ t={:g}"):
    rows = [["% X", *map(title.format, TIMES)], *np.column_stack([PLACES, VALUES.T]).tolist()]
    above = (
        "% Model:     rod.mph\n% Date:      Mar 28 2023, 18:42\n% Nodes:     3\n% Description: Dependent variable u\n"
    )
    return text(rows, delimiter, "export.txt", above)


def european(rows):
    return [[str(cell).replace(".", ",") if isinstance(cell, float) else cell for cell in row] for row in rows]


def with_rows(rows, *more):
    return [rows[0], *more, *rows[1:]]


SPRING = dt.datetime(2024, 3, 4, 23, 59)
CLOCK = "%H:%M:%S.%f"
FORMS = {
    "clean": lambda: text([("t", "x", "u"), *CLEAN]),
    "other titles": lambda: (
        text([("Zeit [s]", "Tiefe", "Temp (in)", "Temp (out)", "x"), *((*row, 9, 9) for row in CLEAN)])
        | {"columns": {"t": "Zeit", "x": "tiefe", "u": "Temp (in)"}}
    ),
    "a note with a setting": lambda: text([("t", "x", "u", "sd @ t=0"), *((*row, -1) for row in CLEAN)]),
    "places in the titles": lambda: text(wide(TIMES, ("t", *(f"u @ x={x} m" for x in PLACES)))),
    "swapped titles": lambda: text([("x", "t", "u"), *CLEAN]) | {"columns": {"t": "x", "x": "t"}},
    "sensors": lambda: text(wide(TIMES, ("time", *SENSORS))) | {"sensors": SENSORS},
    "sensors with spaces": lambda: (
        text(wide(TIMES, ("t (s)", "Probe 1 [K]", "Probe 10", "Probe 3")), "   ")
        | {"sensors": dict(zip(("Probe 1", "Probe 10", "Probe 3"), SENSORS.values(), strict=True))}
    ),
    "a column a time": lambda: (
        text([["x", *"abcd"], *np.column_stack([PLACES, VALUES.T]).tolist()])
        | {"sensors": {title: {"field": "u", "t": t} for title, t in zip("abcd", TIMES, strict=True)}}
    ),
    "iso dates": lambda: text(wide(stamps(f"%Y-%m-%dT{CLOCK}Z"))) | WIDE,
    "dates between spaces": lambda: text(wide(stamps(f"%Y/%m/%d {CLOCK}")), " ") | WIDE,
    "day first": lambda: text(wide(stamps(f"%d/%m/%Y {CLOCK}"))) | WIDE,
    "month first": lambda: text(wide(stamps("%m/%d/%Y %I:%M:%S.%f %p"))) | WIDE,
    "a stated order": lambda: text(wide(stamps(f"%m/%d/%y {CLOCK}", SPRING))) | WIDE | {"date_order": "mdy"},
    "one day": lambda: text(wide(stamps(f"%m/%d/%Y {CLOCK}", SPRING.replace(hour=9)))) | WIDE,
    "named months": lambda: text(wide(stamps(f"%d-%b-%Y {CLOCK}", SPRING))) | WIDE,
    "german": lambda: text(european(wide(stamps("%d.%m.%Y %H:%M:%S,%f", SPRING))), ";") | WIDE,
    "clock times": lambda: text(wide(stamps(CLOCK))) | WIDE,
    "a change of zone": lambda: (
        text(wide([f"2024-10-27 {s}" for s in ("02:59+02:00", "02:59:30+02", "02:00:30.5+0100", "01:01Z")])) | WIDE
    ),
    "date and time": lambda: (
        text(wide([s.split() for s in stamps(f"%Y-%m-%d {CLOCK}")], ("Date", "Time", *SENSORS))) | {"sensors": SENSORS}
    ),
    "date and time by title": lambda: (
        text(wide([s.split() for s in stamps(f"%d.%m.%y {CLOCK}")], ("Datum", "Zeit", *SENSORS)), "\t", "log.xls")
        | {"sensors": SENSORS, "columns": {"t": ["Datum", "Zeit"]}}
    ),
    "newest first": lambda: text((rows := wide(stamps(f"%Y-%m-%d {CLOCK}")))[:1] + rows[:0:-1]) | WIDE,
    "a logger's rows": lambda: (
        text(with_rows(wide(stamps(CLOCK)), ["TS", *"KKK"], ["", *["Avg"] * 3]), above="Logger 7,12:00,TC1 to TC3\n")
        | WIDE
    ),
    "weekdays and a zone": lambda: text(wide(stamps(f"%a %d %b %Y {CLOCK} CET"))) | WIDE,
    "a timer beside dates": lambda: (
        text(
            wide(
                [(m.date(), f"0:{t // 60:02.0f}:{t % 60:04.1f}") for m, t in zip(stamps(), TIMES, strict=True)],
                ("Date", "Stamp", *SENSORS),
            )
        )
        | WIDE
    ),
    "a unit of 1": lambda: text([("t", "x", "u"), ("s", "m", 1), *CLEAN]),
    "cut off by a power loss": lambda: raw("log.csv", Path(FORMS["clean"]()["file"]).read_bytes() + bytes(64)),
    "xlsx with merged titles": lambda: workbook(Raw=[["Stamp", "Temperature"], *wide(TIMES, (None, *SENSORS))]) | WIDE,
    "xlsx": lambda: workbook(
        Notes=[["Run 4"]], Data=[["Rod"], [], [None, "t", "x", "u"], *([None, *r] for r in CLEAN)]
    ),
    "xlsx dates": lambda: workbook(Old=wide(TIMES + 1), Raw=wide(stamps())) | WIDE | {"sheet": "Raw"},
    "xlsx clock times": lambda: workbook(Raw=wide([moment.time() for moment in stamps()])) | WIDE,
    "xlsx clock times past a day": lambda: (
        workbook(Raw=wide([m if m.year == 1900 else m.time() for m in stamps(None, dt.datetime(1899, 12, 31, 23, 59))]))
        | WIDE
    ),
    "xlsx durations": lambda: workbook(Raw=wide([dt.timedelta(hours=47, minutes=59, seconds=t) for t in TIMES])) | WIDE,
    "xlsx text": lambda: workbook(Raw=european(wide(stamps(f"%d.%m.%Y {CLOCK}")))) | WIDE,
    "comsol": lambda: comsol(" " * 6),
    "comsol, crowded": lambda: comsol(" ", "comp1.T (W/(m*K)) @ t={:g}, nu=2") | {"columns": {"u": "comp1.T"}},
    "comsol csv": lambda: comsol(","),
    "comsol csv, swept": lambda: comsol(",", "u (1) @ 1: nu=2 m, Time={:g} s"),
    "mat vectors": lambda: mat(x=PLACES, t=TIMES, usol=VALUES.T, note="rod") | {"columns": {"u": "usol"}},
    "mat transposed": lambda: mat(False, x=PLACES[None], t=TIMES, u=VALUES + 0j),
    "mat meshgrid": lambda: mat(**dict(zip("XT", np.meshgrid(PLACES, TIMES), strict=True)), U=VALUES),
    "mat flattened": lambda: mat(x=PLACES.repeat(4), t=np.tile(TIMES, 3), u=VALUES),
    "mat struct": lambda: mat(run={"x": PLACES, "t": TIMES, "u": VALUES}) | {"columns": {n: f"run.{n}" for n in "txu"}},
    "mat sensors": lambda: mat(t=TIMES, **dict(zip(SENSORS, VALUES.T, strict=True))) | {"sensors": SENSORS},
    "npz grid": lambda: npz(x=PLACES, t=np.array(stamps(), "datetime64[ms]"), u=VALUES, note=np.array([{}])),
}


def measured(entry, **changes):
    data = rod(**INVERSE | changes, observations=entry).observations
    return sorted(zip(data.t, data.x[:, 0], *data.values.T, strict=True))


@pytest.mark.filterwarnings("error::rkpinn_lightning.RunWarning")
@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_clean_table_wherever_a_table_goes(form):
    entry = FORMS[form]()
    assert measured(entry) == CLEAN
    problem = rod(time=[0, 120], exact=None, reference=entry)
    assert sorted(zip(*(problem.reference.columns[name] for name in "txu"), strict=True)) == CLEAN
    points = problem.read_points(entry).columns
    assert set(points) == {"t", "x"} and sorted(zip(points["t"], points["x"], strict=True)) == [r[:2] for r in CLEAN]
    other = {"fields": ["v"], "equations": "v_t = u", "initial": {"v": 0}, "boundary": {"all": "free"}, "exact": None}
    table = rod(**other, domain={"box": [[0.25, 0.75]]}, time=[0, 120], tables={"u(x, t)": entry}).tables[
        "tables.u(x, t)"
    ]
    assert sorted(zip(*(table.columns[name] for name in "txu"), strict=True)) == CLEAN


@pytest.mark.slow
def test_a_workbook_is_fitted_saved_and_predicted_at_as_its_clean_table_is(hasty):
    Path("in").mkdir()
    for name in ("clean", "xlsx dates"):
        entry = FORMS[name]()
        Path(entry["file"]).rename(Path("in", entry["file"]))
        assert (
            main(["fit", "--config", write_config("in/rod.yaml", INVERSE | {"observations": entry}, model=QUICK)]) == 0
        )
    assert summary(1)["unknowns"] == summary(0)["unknowns"] == pytest.approx({"k": 0.001}, rel=0.05)
    assert rk.Problem.from_file("lightning_logs/version_1/config.yaml").tables["observations"].origin
    for points, output in (
        ("in/log.csv", "a.csv"),
        (yaml.dump(entry | {"file": "in/log.xlsx"}, default_flow_style=True), "b.csv"),
    ):
        assert main(["predict", "--ckpt_path", LAST, "--points", points, "--output", output]) == 0
    assert Path("a.csv").read_text() == Path("b.csv").read_text()
    assert main(["predict", "--ckpt_path", LAST, "--points", points, "--output", "in/log.xlsx"]) == 2
    Path("in/log.xlsx").unlink()
    assert len(rk.load(LAST.replace("_0", "_1")).problem.observations.t) == len(CLEAN)


def test_sensors_have_their_own_fields_noise_and_gaps():
    entry = text([("t", "A", "B", "C", "Tank", "sd"), (0, 1, 2, "", 4, 0.5), (1, "NaN", 6, 7, 8, 0.25)])
    sensors = {"A": {"field": "u", "x": "L/2"}, "B": {"field": "u", "x": 1}, "C": {"field": "u", "x": 1, "sigma": 3}}
    tank = {"fields": ["u", "w(t)"], "equations": ["u_t = k*u_xx", "w_t = -w"], "initial": {"u": 0, "w": 1}}
    entry["sensors"] = sensors | {"Tank": {"field": "w"}}
    data = rod(**INVERSE | tank, parameters={"L": 0.5}, observations=entry).observations
    u, w = data.measured.T
    found = zip(data.t[u], data.x[u, 0], data.values[u, 0], data.deviations[u, 0], strict=True)
    assert list(found) == [(0, 0.25, 1, 0.5), (0, 1, 2, 0.5), (1, 1, 6, 0.25), (1, 1, 7, 3)]
    assert data.values[w, 1].tolist() == [4, 8]


def test_comsol_gives_several_fields_and_the_parameters_of_a_family():
    titles = [f"{name} (1) @ t={t}; k={k}" for k in (0.1, 0.2) for t in (0, 1) for name in "uv"]
    two = {"fields": ["u", "v"], "equations": ["u_t = k*u_xx", "v_t = u"], "initial": {"u": 0, "v": 0}, "exact": None}
    entry = text([["% x", *titles], [0.5, *range(8)]], "  ")
    columns = rod(**two, vary={"k": [0.1, 0.2]}, reference=entry).reference.columns
    assert np.array([columns[n] for n in "ktuv"]).T.tolist() == [
        [0.1, 0, 0, 1],
        [0.1, 1, 2, 3],
        [0.2, 0, 4, 5],
        [0.2, 1, 6, 7],
    ]
    with pytest.raises(rk.InputError, match=r"k=0.1' and .*k=0.2' differ in more than this problem's variables"):
        rod(**two, parameters={"k": 0.1}, reference=entry)


def test_a_setting_is_never_taken_for_a_field():
    steady = {"fields": ["T"], "domain": {"box": [[0, 1]]}, "equations": "T_xx = 0", "boundary": {"all": "T = x"}}
    entry = text([("% X", "T (K) @ t=100, T=5"), (0.1, 293), (0.2, 300)], "  ")
    assert rk.Problem(**steady, reference=entry).reference.columns["T"].tolist() == [293, 300]


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y-%m-%d 00:00:00", "%Y%m%d", "%a %d/%m/%Y"])
def test_dates_beside_clock_times_count_the_days_between(form):
    rows = [(moment.strftime(form), moment.time(), 0.5, 1) for moment in (SPRING, dt.datetime(2024, 3, 14, 0, 1))]
    entry = text([("Date", "Time", "x", "u"), *rows])
    assert [t for t, *_ in measured(entry, time=[0, 1e6])] == [0, 9 * 86400 + 120]


def test_a_logger_that_goes_back_in_time_is_pointed_out():
    with pytest.warns(rk.RunWarning, match="row 4, column 'Stamp' goes back in time"):
        measured(text(wide([f"2024-10-27 02:0{minute}" for minute in (1, 2, 0, 1)])) | WIDE)


@pytest.mark.parametrize(("title", "days"), [("Stamp", TIMES), ("time", TIMES / 86400)])
def test_dates_that_lost_their_format_are_pointed_out(title, days):
    with pytest.warns(rk.RunWarning, match=f"column '{title}' seems to count days"):
        measured(text(wide(45730 + days, (title, *SENSORS))) | WIDE | {"columns": {"t": title}}, time=[0, 86400])


def test_a_square_grid_needs_its_axes_and_a_complex_one_has_two_parts():
    x, t = np.array([0.0, 0.5, 1]), np.array([0.0, 0.1, 0.2])
    entry = mat(x=x, tt=t, uu=x + 1j * t[:, None]) | {"columns": {"t": "tt", "u": "uu"}}
    with pytest.raises(rk.InputError, match=r"3 by 3, so 'x' may run along either.*axes: \["):
        rod(complex=["u"], exact=None, reference=entry)
    columns = rod(complex=["u"], exact=None, reference=entry | {"axes": ["t", "x"]}).reference.columns
    assert (
        (columns["u.re"] == columns["x"]).all() and (columns["u.im"] == columns["t"]).all() and len(columns["t"]) == 9
    )


def test_scattered_points_share_an_axis():
    entry = mat(x=PLACES, y=PLACES**2, t=TIMES / 120, u=PLACES[:, None] ** 3 + TIMES / 120)
    columns = rod(domain={"box": [[0, 1]] * 2}, exact=None, reference=entry).reference.columns
    assert columns["u"] == pytest.approx(columns["x"] * columns["y"] + columns["t"])


def test_the_start_and_the_unit_of_time():
    entry = (
        text(wide(stamps(f"%d/%m/%Y {CLOCK}"))) | WIDE | {"start": dt.datetime(2023, 12, 31, 23), "time_unit": "min"}
    )
    assert measured(entry) == [(pytest.approx(59 + t / 60), x, u) for t, x, u in CLEAN]
    entry = text(wide(stamps(CLOCK, SPRING.replace(hour=0, minute=0)))) | WIDE | {"start": "23:59:50"}
    assert measured(entry, time=[0, 130]) == [(t + 10, x, u) for t, x, u in CLEAN]


def test_two_tables_that_count_from_different_times_are_pointed_out(recwarn):
    air = text([("t", "air"), ("2023-12-31 23:00", 1), ("2024-01-01 01:00", 2)], name="air.csv")
    entry = text(wide(stamps(f"%Y-%m-%d {CLOCK}"))) | WIDE
    measured(entry | {"start": "31 Dec 2023 11:00 PM"}, tables={"air(t)": air}, time=[0, 7200])
    assert not recwarn
    with pytest.warns(
        rk.RunWarning, match=r"in s from 2023-12-31 23:00:00 for tables.air.* and in s from 2023-12-31 23:59"
    ):
        measured(entry, tables={"air(t)": air})


@given(
    st.datetimes(dt.datetime(1970, 1, 1), dt.datetime(2060, 1, 1)),
    st.lists(st.integers(0, 43_199), min_size=1, max_size=9),
    st.sampled_from(["", "%Y-%m-%d ", "%d/%m/%Y ", "%m/%d/%Y ", "%d.%m.%y ", "%y/%m/%d ", "%B %d, %Y, "]),
    st.sampled_from(["%H:%M:%S", "%I:%M:%S %p"]),
)
def test_times_are_read_rightly_or_called_ambiguous(start, steps, date, clock):
    seconds = np.cumsum([0, *steps]).tolist()
    cells = [(start + dt.timedelta(seconds=s)).strftime(date + clock) for s in seconds]
    try:
        assert elapsed(cells, np.arange(len(cells)), "t", Source(Path()), np.empty(0))[0].tolist() == seconds
    except rk.InputError as error:
        assert "/" in date and "ambiguous" in str(error)


def cell(rows, row, column, value):
    rows[row][column] = value
    return rows


def raw(name, content):
    Path(name).write_bytes(content)
    return {"file": name}


def cut(entry):
    return raw(entry["file"], Path(entry["file"]).read_bytes()[:-40])


FAULTS = {
    r"row 4, column 'Stamp': the dates are ambiguous. '05/03/2024' is 1 day.* 'date_order: dmy' or 'date_order: mdy'": (
        lambda: text(wide(stamps(f"%d/%m/%Y {CLOCK}", SPRING))) | WIDE
    ),
    "row 2.*'12/31/2023' is not a date with the day first": lambda: FORMS["month first"]() | {"date_order": "dmy"},
    "row 3.*'2023-02-30' is not a date": lambda: text(wide([f"2023-02-{d}" for d in (28, 30, 30, 30)])) | WIDE,
    "row 4.*clock times are ambiguous. '09:00' follows '10:30'": lambda: (
        text(wide(["10:00", "10:30", "09:00", "09:10"])) | WIDE
    ),
    "row 3.*'59:00' is not a date or a clock time": lambda: text(wide(["00:30", "59:00", "59:30", "59:40"])) | WIDE,
    "row 3.*'' is not a date": lambda: text(cell(wide(stamps(CLOCK)), 2, 0, "")) | WIDE,
    "row 3.*do not give their date alike": lambda: text(cell(wide(stamps(CLOCK)), 2, 0, "2024-01-01 00:00")) | WIDE,
    "row 3.*do not give their time zone alike": lambda: text(cell(wide(stamps(CLOCK)), 2, 0, "23:59:30Z")) | WIDE,
    "start: 'noon' is not a date": lambda: FORMS["clock times"]() | {"start": "noon"},
    "time_unit is for dates and clock times": lambda: FORMS["clean"]() | {"time_unit": "h"},
    "outside the domain or the time span.*t is in s from 23:00": lambda: FORMS["clock times"]() | {"start": "23:00"},
    "row 3, column 'TC2': 'OPEN' is not a number": lambda: text(cell(wide(TIMES), 2, 2, "OPEN")) | WIDE,
    "no column 'TC4'. Did you mean 'TC": lambda: (
        text(wide(TIMES)) | WIDE | {"sensors": SENSORS | {"TC4": SENSORS["TC1"]}}
    ),
    "no column 'Stamp'. Did you mean 'Stamps'": lambda: text(wide(TIMES, ("Stamps", *SENSORS))) | WIDE,
    "no column 't', 'x'.*columns: {t: TITLE}": lambda: text(wide(TIMES)),
    "no column 'x'. Give each sensor its 'x'": lambda: text(wide(TIMES)) | WIDE | {"sensors": {"TC1": {"field": "u"}}},
    "no column 'Sigma'": lambda: FORMS["clean"]() | {"columns": {"sigma": "Sigma"}},
    "column 4, 'TC1', is repeated": lambda: text(wide(TIMES, ("Stamp", "TC1", "TC2", "TC1"))) | WIDE,
    "sensors.TC1: unknown name 'w'": lambda: text(wide(TIMES)) | WIDE | {"sensors": {"TC1": {"field": "w", "x": 0}}},
    "sensors.TC1: unknown name 'y'": lambda: text(wide(TIMES)) | WIDE | {"sensors": {"TC1": {"field": "u", "y": 0}}},
    "sensors.TC1: give its field": lambda: {"file": "a.csv", "sensors": {"TC1": 0.5}},
    "'u' is given under 'columns' too": lambda: text(wide(TIMES)) | WIDE | {"columns": {"u": "TC1"}},
    "Check the places under 'sensors'": lambda: text(wide(TIMES)) | WIDE | {"sensors": {"TC1": {"field": "u", "x": 2}}},
    "columns: unknown name 'Stamp'": lambda: text(wide(TIMES)) | {"columns": {"Stamp": "t"}},
    "unknown key 'sensor'. Did you mean 'sensors'": lambda: {"file": "a.csv", "sensor": {}},
    "give the path of a table": lambda: {"sheet": "Raw"},
    "'sheet' does not apply": lambda: FORMS["clean"]() | {"sheet": "Raw"},
    "several sheets have the columns: Old, Raw": lambda: FORMS["xlsx dates"]() | {"sheet": None},
    "unknown sheet 'raw data'. Choose from: Old, Raw": lambda: FORMS["xlsx dates"]() | {"sheet": "raw data"},
    "sheet 'Raw': no column 'TC3'": lambda: workbook(Notes=[["Run 4"]], Raw=[row[:3] for row in wide(TIMES)]) | WIDE,
    "row 3 has a formula with no value": lambda: workbook(Raw=cell(wide(TIMES), 2, 2, "=B2+1")) | WIDE,
    "row 3, column 'TC2': '#DIV/0!' is not": lambda: workbook(Raw=cell(wide(TIMES), 2, 2, "#DIV/0!")) | WIDE,
    "row 3, column 'TC2': '2024-03-04' is not": lambda: workbook(Raw=cell(wide(TIMES), 2, 2, SPRING.date())) | WIDE,
    "not a workbook, or it is damaged": lambda: cut(FORMS["xlsx"]()),
    "old .xls workbook": lambda: raw("log.xls", bytes.fromhex("d0cf11e0a1b11ae1")),
    "not a MAT-file, or it is damaged": lambda: cut(FORMS["mat meshgrid"]()),
    "version 7.3": lambda: raw("run.mat", b"MATLAB 7.3 MAT-file".ljust(512)),
    "arrays differ in length: .*u is 4 by 3": lambda: mat(x=PLACES[:2], t=TIMES, u=VALUES),
    "arrays differ in length: .*u is 4 by 3\\.": lambda: mat(x=VALUES.T, t=VALUES.T, u=VALUES),
    "arrays differ in length: .*u is 3\\.": lambda: npz(x=PLACES, t=TIMES, u=PLACES, other=VALUES),
    "no variable runs along its axis of 3": lambda: mat(x=0.5, t=TIMES, u=VALUES),
    "axes: 'x' has 3 values, and the grid is 4 by 3": lambda: mat(x=PLACES, t=TIMES, u=VALUES) | {"axes": ["x", "t"]},
    "no column 't', 'x' among 'data'": lambda: mat(data=VALUES),
    "'@ t=... s' and '@ t=... min' differ": lambda: text([("x", "u @ t=30 s", "u @ t=1 min"), (0, 1, 2)]),
    "row 5.*clock times are ambiguous": lambda: text(
        [("t", "x", "u"), *((t, x, 1) for x in (0, 1) for t in ("6:00", "13:00", "20:00"))]
    ),
    "row 2.*'29-Mar 10:00' is not a date": lambda: text(
        [("Date", "Time", "x", "u"), ("29-Mar", "10:00", 0, 1), ("1-Apr", "10:01", 0, 1)]
    ),
    "row 2.*'Sun 23:59:00 2024' is not a date": lambda: text(wide(["Sun 23:59:00 2024"] * 4)) | WIDE,
    "row 3, column 'Stamp': '####' is not": lambda: text(cell(wide(TIMES), 2, 0, "####")) | WIDE,
    "'1,000' can be read two ways": lambda: text([("t", "x", "u"), (0, 0.5, "1,000")], ";"),
    "several sheets have the columns: A, B": lambda: workbook(A=["txu", (0, 0, 1)], B=[(*"txu", "sd"), (0, 0, 1, 1)]),
    "for every measurement of u, or for none": lambda: (
        text(wide(TIMES)) | WIDE | {"sensors": SENSORS | {"TC1": SENSORS["TC1"] | {"sigma": 1}}}
    ),
    "'soon' in the title": lambda: comsol(",", "u @ t=soon"),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message):
    with pytest.raises(rk.InputError, match=f"^problem.observations: .*{message}"):
        measured(FAULTS[message]())


def test_a_file_past_the_limit_is_refused_before_it_is_read(monkeypatch):
    with Path("huge.csv").open("wb") as stream:
        stream.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(rk.InputError, match=r"huge.csv: the file is over the limit of 256 MiB. Thin"):
        measured("huge.csv")
    # Each of these only claims its size, so reading on would fail in another way.
    packed = zlib.compress(struct.pack("<II", 14, limits.MAX_BYTES + 1))
    raw("huge.mat", b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed)
    with zipfile.ZipFile("huge.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.infolist()[0].file_size = limits.MAX_BYTES + 1
    for name in ("huge.mat", "huge.xlsx"):
        with pytest.raises(rk.InputError, match="256 MiB once unpacked"):
            measured(name)
    monkeypatch.setattr(limits, "MAX_ROWS", 11)
    for form in ("sensors", "mat vectors"):
        with pytest.raises(rk.InputError, match="12 points and times, over the limit of 11"):
            measured(FORMS[form]())
