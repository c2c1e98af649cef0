"""`predict --points` reads a table of any size, a piece at a time."""

from pathlib import Path

import numpy as np
import pytest
import xarray
from helpers import LAST, QUICK, rod, write_config

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.problem.sections.data import points_in_pieces
from rkpinn_lightning.tables import Source, reader, source as limits

T, X = np.arange(1000) / 1000, np.arange(1000) % 8 / 8
TEXT = "t,x,note\n" + "".join(f'{t},{x},"é\nb"\n' for t, x in zip(T, X, strict=True))
PLAIN = TEXT.replace('"é\nb"', "é")
FORMS = {
    "quoted line ends": TEXT.encode(),
    "windows": ("Meßwerte\n" + PLAIN).replace("\n", "\r\n").encode("cp1252"),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf16": PLAIN.replace(",", "\t").encode("utf-16"),
    "old mac": PLAIN.replace("\n", "\r").encode(),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ",").encode(),
    "long rows": PLAIN.replace(",", " " * 30).encode(),
    "cut off": PLAIN.rstrip().encode() + bytes(9),
}


@pytest.fixture(autouse=True)
def _small_limits(monkeypatch):
    monkeypatch.setattr(reader, "BLOCK_BYTES", 4999)
    monkeypatch.setattr(reader, "PIECE_CELLS", 600)
    monkeypatch.setattr(limits, "MAX_BYTES", 6000)
    monkeypatch.setattr(limits, "MAX_ROWS", 600)


def in_pieces(name):
    problem = rod()
    return points_in_pieces(Source(Path(name)), problem.domain, problem.variables, problem.fields, ())


@pytest.mark.parametrize("form", [*FORMS, "npz"])
def test_the_pieces_of_a_file_past_the_limits_make_up_its_table(form):
    if form == "npz":
        np.savez(name := "points.npz", t=np.asfortranarray(T.reshape(10, 100)), x=X.reshape(10, 100))
    else:
        Path(name := "points.csv").write_bytes(FORMS[form])
    tables = list(in_pieces(name))
    assert [np.concatenate([table.columns[n] for table in tables]).tolist() for n in "tx"] == [T.tolist(), X.tolist()]
    assert len(tables) > 1 and (np.diff(np.concatenate([table.rows for table in tables])) > 0).all()


@pytest.mark.parametrize(
    ("row", "message"), [("s,m,", "row 1002, column 't': 's' is not a number"), ("2,0,", r"row 1002 \(t = 2.*outside")]
)
def test_a_late_fault_is_met_only_after_the_first_pieces_and_named_by_its_row(row, message):
    Path("points.csv").write_text(PLAIN + row, "utf-8")
    tables = in_pieces("points.csv")
    assert len(next(tables).rows) == 200
    with pytest.raises(rk.InputError, match=f"^points.csv: {message}"):
        list(tables)


def test_a_warning_is_given_once_for_all_pieces():
    Path("points.csv").write_text(PLAIN.replace("t,x", "t,x [mm]"), "utf-8")
    with pytest.warns(rk.RunWarning, match="mm for column") as caught:
        assert len(list(in_pieces("points.csv"))) == 5
    assert len(caught) == 1


def test_clock_times_count_from_one_origin(monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10**6)
    Path("points.csv").write_text("t,x\n" + "".join(f"12:00:{t:06.3f},0.5\n" for t in T[:500]))
    (table,) = in_pieces("points.csv")
    assert table.columns["t"].tolist() == T[:500].tolist()


@pytest.mark.slow
def test_predict_writes_every_row_of_a_file_past_the_limits_or_none(hasty):
    Path("points.csv").write_text(PLAIN, "utf-8")
    assert main(["fit", "--config", write_config(model=QUICK)]) == 0
    command = ["predict", "--ckpt_path", LAST, "--points", "points.csv", "--output"]
    assert main([*command, "u.csv"]) == main([*command, "u.nc"]) == 0
    t, x, u = np.loadtxt("u.csv", delimiter=",", skiprows=1).T
    assert (t == T).all() and (x == X).all() and u == pytest.approx(rk.load(LAST)(X, T)[:, 0])
    assert xarray.load_dataset("u.nc")["u"].values == pytest.approx(u)
    Path("points.csv").write_text(PLAIN + "2,0,\n", "utf-8")
    assert main([*command, "v.csv"]) == 2 and not list(Path().glob("*v.csv*"))
