import re
from pathlib import Path

import numpy as np
import pytest
from helpers import ROD, rod, shipped

from rkpinn_lightning.errors import InputError
from rkpinn_lightning.io.config import find_config, shipped_configs
from rkpinn_lightning.problem import Problem
from rkpinn_lightning.problem.scales import Scales
from rkpinn_lightning.training.module import RKPINN

BAD = [
    ({"equation": "u_t = u"}, "problem: unknown key 'equation'. Did you mean 'equations'?"),
    ({"time": None}, "'time' is missing"),
    ({"time": [1, 0]}, "problem.time: the end, 0, must come after"),
    ({"parameters": {"kappa": 1}, "equations": ["u_t = kapa*u_xx"]}, "Did you mean 'kappa'?"),
    ({"equations": ["u_t = u_yy"]}, "problem.equations[1]: 'u_yy' names a coordinate that the domain lacks"),
    ({"equations": ["u_t - u_xx"]}, "needs exactly one '='"),
    ({"equations": ["u_xx = 1"]}, "no equation has a time derivative"),
    ({"equations": ["u_t = div(where(x < t, 1, 4)*grad(u))"]}, "A moving interface is not supported"),
    ({"equations": ["u_t = u_n"]}, "only on the boundary"),
    ({"equations": ["u_t = sqrt(x - 2)*u_xx"]}, "problem.equations[1]: this is NaN"),
    ({"equations": ["u_tt = u_xx"]}, "'u_t' has no initial value"),
    ({"fields": ["u", "v"]}, "no equation holds 'v'"),
    ({"fields": ["u_1"]}, "underscore"),
    ({"fields": ["x"]}, "already in use"),
    ({"initial": {}}, "'u' has no initial value"),
    ({"initial": {"u": "y"}}, "problem.initial.u: the domain has no coordinate 'y'"),
    ({"initial": {"u": "log(x - 0.5)"}}, "problem.initial.u: this is NaN or infinite at x ="),
    ({"initial": {"u": "u + 1"}}, "cannot depend on a field"),
    ({"boundary": {"x_min": "u = 0"}}, "'x_max' has no condition"),
    ({"boundary": {"xmin": "u = 0", "all": "u = 0"}}, "Did you mean 'x_min'?"),
    ({"boundary": {"all": 0}}, "problem.boundary.all: expected an equation"),
    ({"boundary": {"all": "u = 1/x"}}, "problem.boundary.all: this is NaN or infinite at x = 0"),
    ({"boundary": {"x": "periodic", "x_min": "u = 0"}}, "covers this part already"),
    ({"boundary": {"x_min": "periodic", "x_max": "u = 0"}}, "two opposite faces"),
    ({"domain": {"box": [[1, 1]]}}, "problem.domain: box: the box is empty"),
    ({"domain": {"box": [[0, 1]], "holes": {"h": {"box": [[-1, 2]]}}}}, "leave the domain empty"),
    ({"domain": {"polygon": [[0, 0], [1, 1], [1, 0], [0, 1]]}}, "crosses itself"),
    ({"domain": {"cube": {"dim": 10**9, "bounds": [0, 1]}}}, "from 1 to 200"),
    ({"parameters": {"k": "9^9^9^9"}}, "problem.parameters.k: '9^9^9^9' is NaN or infinite"),
    ({"exact": None, "reference": "missing.csv"}, "problem.reference: missing.csv: cannot read the file"),
]


@pytest.mark.parametrize(("changes", "message"), BAD)
def test_mistakes_are_named(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Problem.from_dict(ROD | changes)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\n    u: 1", " {u: where(x < 0.5, 1, 0)}", r"bad.yaml: problem.initial: an expression was cut.*quotes"),
        ("\n    - u_t = u_xx", " [u_t = max(u, 0)]", r"bad.yaml: problem.equations\[1\]: the brackets.*quotes"),
        ("    x_max", "    x_min", "bad.yaml: line 13: 'x_min' is given twice"),
        ("  fields", "\tfields", "bad.yaml: line 3: not valid YAML"),
        ("u: 1", "u: !!python/object/apply:os.mkdir [ran]", "not valid YAML"),
        ("u: 1", "u: &a [*a, *a]", "over 100000 values or 30 levels"),
    ],
)
def test_mistakes_in_the_yaml_are_named(old, new, message):
    Path("bad.yaml").write_text(find_config("rod_robin").read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        Problem.from_file("bad.yaml")
    assert not Path("ran").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_way_of_saving_reads_the_same(encoding, newline):
    Path("saved.yaml").write_text(find_config("schrodinger").read_text("utf-8"), encoding, newline=newline)
    assert Problem.from_file("saved.yaml").spec == shipped("schrodinger").spec


def test_second_order_in_time_becomes_a_first_order_system():
    problem = shipped("string_struck")
    assert (problem.fields, problem.states, len(problem.equations)) == (["u"], ["u", "u_t"], 2)
    assert max(leaf.derivative.time for equation in problem.equations for leaf in equation.fields) == 1


@pytest.mark.parametrize(
    ("name", "amplitudes"),
    [
        ("steel_plate", [300]),
        ("rod_ramp", [0.05]),
        ("rod_robin", [0.5]),
        ("schrodinger", [1.4, 1.4]),
        ("beam", [0.6, 10]),
    ],
)
def test_amplitudes_are_of_the_solutions_size(name, amplitudes):
    assert np.abs(np.log(Scales(shipped(name)).amplitudes / amplitudes)).max() < np.log(6)


WAVES = {"beam", "schrodinger", "string_struck", "kdv", "fast_transport", "inflow", "wave_packet", "room_3d"}
WAVES |= {"two_strings", "soliton", "flow_speed"}
IN_TIME = [
    name for name, path in shipped_configs().items() if name.startswith("gallery/") and "time:" in path.read_text()
]


def test_the_scheme_follows_from_whether_short_waves_are_damped():
    for name in IN_TIME:
        assert Scales(shipped(name)).conservative == (Path(name).stem in WAVES), name
    assert [RKPINN(shipped(name)).settings.scheme for name in ("beam", "rod_robin")] == ["gauss", "radau"]


@pytest.mark.slow
@pytest.mark.parametrize("name", IN_TIME)
def test_every_gallery_problem_gets_its_scheme(name):
    assert RKPINN(shipped(name)).settings.scheme == ("gauss" if Path(name).stem in WAVES else "radau")


def test_what_the_user_sets_is_kept():
    settings = RKPINN(rod(), scheme="lobatto", stages=2, intervals=7).settings
    assert (settings.scheme, settings.stages, settings.intervals, settings.optimizer) == (
        "lobatto",
        2,
        7,
        "gauss_newton",
    )
    assert RKPINN(rod(), scheme="uniform").settings.optimizer == "soap"
    with pytest.raises(InputError, match="model: network: this choice needs training by gradients"):
        RKPINN(rod(), "dgm", optimizer="gauss_newton")
