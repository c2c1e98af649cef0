from pathlib import Path

import numpy as np
import pytest
from helpers import rod

from rkpinn_lightning.errors import InputError

CLEAN = "t,x,u\n0.5,0.25,-1.5\n1,0.75,2e-3\n"
FORMS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "legacy": ("Meßwerte in °C\n" + CLEAN).encode("cp1252"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "title": ("Values of u over t and x\n\n# made today\n" + CLEAN).encode(),
    "comments that name columns": ("# u at x and time t\n" + CLEAN.replace("u\n", "u\n# t and x in SI\n")).encode(),
    "title and date": ("Readings of u against x and t\n2024-05-01\n" + CLEAN).encode(),
    "units": b"t [s]  x (m)  u [deg C]\n0.5 0.25 -1.5\n1 0.75 2e-3\n",
    "a row of units": CLEAN.replace("u\n", "u\ns,[m],°C\n").encode(),
    "aligning tabs": b"t\t\tx\t\tu\n0.5\t\t0.25000000\t-1.5\n1\t\t0.75\t\t2e-3\n",
    "numbered probes": b"probe,t,x,u\n#1,0.5,0.25,-1.5\n# swapped\n#2,1,0.75,2e-3\n",
    "blank rows": CLEAN.replace("\n", "\n,,\n\n").encode(),
    "spaces": CLEAN.replace(",", " ,  ").encode(),
    "savetxt": ("# " + CLEAN.replace(",", "  ")).encode(),
    "two-line note": b't,x,note,u\n0.5,0.25,"first\n\n# second",-1.5\n1,0.75,,2e-3\n',
    "fortran": b"  t    x    u\n 5.0D-1 2.5D-1 -1.5D0\n 1.0D0 7.5D-1 2.0D-3\n",
    "tabs and commas": b"t\tx\tu\n0,500\t0,250\t-1,500\n1,000\t0,750\t0,002\n",
    "extra": b'note,X,U (K),"Time"\n"a, b",0.25,-1.5,0.5\nc,0.75,2e-3,1\n',
}


@pytest.mark.parametrize("form", [*FORMS, "npz"])
def test_every_form_reads_the_same(form):
    path = Path("table.npz" if form == "npz" else "table.csv")
    if form == "npz":
        np.savez(path, x=[0.25, 0.75], t=[0.5, 1], u=[-1.5, 2e-3])
    else:
        path.write_bytes(FORMS[form])
    columns = rod().read_points(path, ["u"]).columns
    assert {k: v.tolist() for k, v in columns.items()} == {"t": [0.5, 1], "x": [0.25, 0.75], "u": [-1.5, 2e-3]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,y\n0,0\n", "no column 'x'"),
        ("T,x\n0,0\n", "no column 't'"),
        ("t,x,x\n0,0,1\n", "column 3, 'x', is repeated"),
        ("t,x\n", "no rows"),
        ("t,x\n0,0\n\n0,abc\n", "row 4, column 'x': 'abc' is not a number"),
        ("t,x\n0,0\n#DIV/0!,1\n", "row 3, column 't': '#DIV/0!' is not a number"),
        ('t,x\n0,"1,020.25"\n', "row 2, column 'x': '1,020.25' is not a plain number.*thousands"),
        ("t,x\n0,1 200\n", "row 2, column 'x': '1 200' is not a plain number.*thousands"),
        ("t,x\n0,\n", "row 2, column 'x': give a finite number"),
        ("t,x\n0,5,0,25\n", "row 2 has 4 cells"),
        ('t,x\n0,"1,234"\n', "can be read two ways"),
        ("t;x\n0,5;1.000\n", "row 2, column 'x': '1.000' can be read two ways"),
        ('t,x,note\n0,0,"open\n1,1,\n', "row 2 opens a quote"),
        ("t,x\n0,0.5\n0,1.5\n2,0\n", r"row 3 \(t = 0, x = 1.5\) is outside.*2 such"),
    ],
)
def test_a_bad_table_names_the_row_and_column(text, message):
    Path("table.csv").write_text(text)
    with pytest.raises(InputError, match=f"table.csv: .*{message}"):
        rod().read_points(Path("table.csv"), ["T"])


def test_a_field_t_is_never_taken_for_the_time():
    problem = rod(fields=["T"], equations="T_t = T_xx", initial={"T": 0}, boundary={"all": "T = 0"}, exact=None)
    Path("table.csv").write_text("x,T\n0.5,0.2\n")
    with pytest.raises(InputError, match="no column 't'"):
        problem.read_points(Path("table.csv"))
    Path("table.csv").write_text("Time,x,T\n1,0.5,hot\n")
    assert {k: v.tolist() for k, v in problem.read_points(Path("table.csv")).columns.items()} == {"t": [1], "x": [0.5]}
