"""Names that differ only in letter case get files of their own, as Windows and macOS need."""

from pathlib import Path

import numpy as np
import pytest
from hasty import STAND_INS
from helpers import SMALL, write_config

from rkpinn_lightning.cli import main

TWINS = {
    "fields": ["u", "U"],
    "equations": ["u_t = 0.1*u_xx", "U_t = 0.1*U_xx"],
    "initial": {"u": "sin(pi*x)", "U": "sin(pi*x)"},
    "boundary": {"all": ["u = 0", "U = 0"]},
    "exact": None,
    "monitor": {"e": "1 + 0*u", "E": "2 + 0*u", "mass": "u"},
}
HISTORIES = {"E_history.png", "e~2_history.png", "mass_history.png"}
TINY = SMALL | {"steps": 1}


def names(folder, pattern="*"):
    return {path.name for path in Path(folder).glob(pattern)}


@pytest.fixture(autouse=True)
def _no_estimate(monkeypatch):
    monkeypatch.setattr(target := "rkpinn_lightning.analysis.estimate.assess", STAND_INS[target])


@pytest.mark.slow
def test_fit_plot_and_compare_keep_fields_and_monitors_apart():
    assert main(["compare", "--config", write_config(problem=TWINS, model=TINY), "--schemes", "radau"]) == 0
    (run,) = (compared := Path("lightning_logs/compare_rod")).glob("radau*")
    assert names(compared, "*.png") == HISTORIES | {f"{k}_{u}.png" for k in ("misfit", "early") for u in ("U", "u~2")}
    assert names(run / "figures") == HISTORIES | {"solution_U.png", "solution_u~2.png"}
    for stem, title, value in (("E", "E", 2), ("e~2", "e", 1)):
        assert np.genfromtxt(run / f"histories/{stem}.csv", delimiter=",", names=True)[title] == pytest.approx(value)
    assert main(["plot", "--ckpt_path", str(run / "checkpoints/last.ckpt"), "--fields", "u", "--output", "u"]) == 0
    assert names("u") == HISTORIES | {"solution_u~2.png"}


def test_unknown_functions_are_kept_apart():
    Path("sensors.csv").write_text("t,x,u\n1,0.5,0.37\n0.5,0.3,0.5\n")
    unknowns = {name: {"guess": 0.1, "cells": 1} for name in ("k(x)", "K(x)")}
    problem = {"equations": "u_t = k*u_xx + K", "unknowns": unknowns, "observations": "sensors.csv"}
    assert main(["fit", "--config", write_config(problem=problem, model=TINY)]) == 0
    assert main(["plot", "--ckpt_path", "last", "--output", "plotted"]) == 0
    pictures = {"solution_u.png", "solution_K.png", "solution_k~2.png"}
    assert names("lightning_logs/version_0/figures") == names("plotted") == pictures
    assert names("lightning_logs/version_0/functions") == {"K.csv", "k~2.csv"}


def test_the_members_of_a_family_are_kept_apart(hasty):
    problem = {"equations": "u_t = k*u_xx + K", "vary": {"k": [0.1, 2], "K": [0.1, 2]}}
    assert main(["fit", "--config", write_config(problem=problem, model=TINY)]) == 0
    for name in "kK":
        assert main(["plot", "--ckpt_path", "last", "--set", f"{name}=1", "--output", "plotted"]) == 0
    assert names("plotted") == {"solution_u_K=1.png", "solution_u_k~2=1.png"}
