"""Equations by region, and conditions on the interfaces between regions."""

import pytest
from helpers import error_in, quietly

import rkpinn_lightning as rk

WALL = {
    "fields": ["T"],
    "domain": {"box": [[0, 1]]},
    "regions": {"steel": {"box": [[0, 0.4]]}},
    "define": {"k": "where(steel, 2, 6)"},
    "equations": "div(k*grad(T)) = 0",
    "boundary": {"x_min": "T = 1", "x_max": "T = 0"},
}
IN_SERIES = {"T": "where(steel, 1 - x/0.6, (1 - x)/1.8)"}
APART = {
    "fields": ["a", "b"],
    "equations": {"steel": "2*a_xx = 0", "rest": "6*b_xx = 0"},
    "boundary": {"x_min": "a = 1", "x_max": "b = 0"},
}
SOLVED = {
    "an equation for each": {"equations": {"steel": "2*T_xx = 0", "rest": "div(6*grad(T)) = 0"}, "exact": IN_SERIES},
    "with opposite signs": {"equations": {"rest": "0 = 6*T_xx", "steel": "2*T_xx = 0"}, "exact": IN_SERIES},
    "a source in one": {
        "equations": {"steel": "2*T_xx + 30 = 0", "rest": "6*T_xx = 0"},
        "boundary": {"x_min": "T_n = 0", "x_max": "T = 0"},
        "exact": {"T": "where(steel, 2.4 - 7.5*x^2, 2*(1 - x))"},
    },
    "a conductivity that is negative at other temperatures": {
        "equations": {"steel": "div((T - 200)*grad(T)) = 0", "rest": "0 = 105*T_xx"},
        "boundary": {"x_min": "T = 310", "x_max": "T = 285"},
        "exact": {"T": "where(steel, 200 + sqrt(12100 - 5250*x), 310 - 25*x)"},
    },
    "a conductivity that is negative outside its region": {
        "equations": {"steel": "div((0.5 - x)*grad(T)) = 0", "rest": "0.1*T_xx = 0"},
        "boundary": {"x_min": "T = log(5)", "x_max": "T = -6"},
        "exact": {"T": "where(steel, log(5 - 10*x), 4 - 10*x)"},
    },
    "a flux as a field": {
        "fields": ["T", "q"],
        "equations": {"steel": ["q = -2*T_x", "div([q]) = 0"], "rest": ["q = -6*T_x", "0 = div([q])"]},
        "exact": IN_SERIES,
    },
    "a slope as a source": {
        "fields": ["T", "c"],
        "equations": {"steel": ["T_xx = 0", "c_xx = 0"], "rest": ["T_xx + c_x = 1", "c_xx = 0"]},
        "boundary": {"all": ["T = x", "c = x"]},
        "exact": {"T": "x"},
    },
    "a flux of transport at unit speed": {
        "equations": {"steel": "div([1]*T) = T_xx", "rest": "div([5]*T) = T_xx"},
        "boundary": {"x_min": "T = 1 - 0.8*exp(-0.4)", "x_max": "T = 0.2"},
        "exact": {"T": "where(steel, 1 - 0.8*exp(x - 0.4), 0.2)"},
    },
    "a resistance at one of two interfaces": {
        "regions": WALL["regions"] | {"foam": {"box": [[0.4, 0.7]]}},
        "equations": "T_xx = 0",
        "interfaces": {"rest to foam": "-T_n = T - other(T)"},
        "exact": {"T": "where(x < 0.7, 1, 0.5) - x/2"},
    },
    "a flux that is written out": {
        "equations": "T_xx = 0",
        "interfaces": {"steel to rest": "2*T_n = 6*other(T_n)"},
        "exact": IN_SERIES,
    },
    "a source on the interface": {
        "equations": "T_xx = 0",
        "interfaces": {"x == 0.4": ["T = other(T)", "T_x - other(T_x) = 5"]},
        "exact": {"T": "where(steel, 1 + 2*x, 3 - 3*x)"},
    },
    "no contact at all": {
        "interfaces": {"steel to rest": "-k*T_n = 0*(T - other(T))"},
        "exact": {"T": "steel"},
    },
    "a contact resistance": {
        "interfaces": {"steel to rest": "-k*T_n = (T - other(T))/0.2"},
        "exact": {"T": "where(steel, 1 - x, (1 - x)/3)"},
    },
    "the same from the other side": {
        "interfaces": {"rest to steel": "-k*T_n = (T - other(T))/0.2"},
        "exact": {"T": "where(steel, 1 - x, (1 - x)/3)"},
    },
    "a partition coefficient": {
        "interfaces": {"steel to rest": "T = 3*other(T)"},
        "exact": {"T": "where(steel, 1 - x, (1 - x)/3)"},
    },
    "a value that is held inside": {
        "interfaces": {"x == 0.4": "T = 2"},
        "exact": {"T": "where(steel, 1 + x/0.4, (1 - x)/0.3)"},
    },
}


@pytest.mark.parametrize("name", SOLVED)
def test_two_layers_are_joined_as_written(name):
    solution = rk.solve(rk.Problem(**WALL | SOLVED[name]))
    assert solution.result.trusted and error_in(solution) < 1e-5


def test_equations_that_are_switched_by_hand_are_not_trusted():
    result = quietly(rk.Problem(**WALL | {"equations": ["steel*2*T_xx = 0", "(1 - steel)*6*T_xx = 0"]})).result
    assert not result.trusted and "by region" in " ".join(result.faults)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"equations": {"steel": "T_xx = 0"}}, r"problem\.equations.*Add 'rest'"),
        ({"equations": {"stele": "T_xx = 0", "rest": "T_xx = 0"}}, r"problem\.equations.*steel"),
        ({"equations": {"steel": "(1 + x)*T_xx = 0", "rest": "T_xx = 0"}}, "as a flux"),
        ({"fields": ["T", "c"], "equations": {"steel": "T_xx = c", "rest": ["T_xx = 0", "c_xx = 0"]}}, "each field"),
        ({"interfaces": {"steel": "T = 1"}}, r"problem\.interfaces\.steel.*steel to rest"),
        ({"interfaces": {"x == 3": "T = 1"}}, "no such interface"),
        ({"interfaces": {"steel to rest": ["T = 1", "T_n = 0"]}}, "too many conditions"),
        ({"interfaces": {"steel to rest": "T = other(other(T))"}}, r"problem\.interfaces.*inside another"),
        ({"equations": {"steel": [], "rest": "T_xx = 0"}}, r"problem\.equations.*steel"),
        ({"equations": {"steel": "4*T_xxxx = 0", "rest": "T_xxxx = 0"}}, "order 2 at most"),
        (APART | {"interfaces": {"steel to rest": "a_n = other(b) - a"}}, "Give it a condition too"),
        (APART | {"boundary": {"x_min": ["a = 1", "b = 5"], "x_max": "b = 0"}}, r"boundary\.x_min.*no equation there"),
        ({"boundary": {"all": "T = other(T)"}}, r"problem\.boundary\.all.*other"),
    ],
)
def test_a_mistake_names_its_key_and_the_fix(changes, words):
    with pytest.raises(rk.InputError, match=words):
        rk.Problem(**WALL | changes)


CHANNEL = {
    "fields": ["T", "u", "p"],
    "vectors": ["u"],
    "domain": {"box": [[0, 1], [0, 2]]},
    "regions": {"wall": {"box": [[0, 1], [0, 1]]}},
    "equations": {
        "wall": "5*laplace(T) = 0",
        "rest": ["laplace(T) + 12*u[1] = 0", "laplace(u) + [2, 0] = grad(p)", "div(u) = 0"],
    },
    "interfaces": {"rest to wall": "u = 0"},
    "boundary": {"x": "periodic", "y_min": "T = 0", "y_max": ["T_n = 0", "u = 0", "p = 0"]},
    "exact": {"u": "[(y - 1)*(2 - y), 0]", "T": "where(wall, 0.4*y, 0.4 + 2*(y - 1) - 2*(y - 1)^3 + (y - 1)^4)"},
}
IN_ONE_REGION = {
    "held in by default": WALL
    | {
        "fields": ["T", "c"],
        "time": [0, 1e3],
        "equations": {"steel": "T_t = T_xx", "rest": ["T_t = T_xx", "c_t = 1e-5*c_xx"]},
        "initial": {"T": "1 - x", "c": "2 + cos(pi*(x - 0.4)/0.6)"},
        "boundary": {"all": ["T = 1 - x", "c_n = 0"]},
        "exact": {"c": "2 + cos(pi*(x - 0.4)/0.6)*exp(-1e-5*(pi/0.6)^2*t)"},
    },
    "given at its edge": WALL
    | {
        "fields": ["T", "c"],
        "equations": {"steel": "2*T_xx = 0", "rest": ["6*T_xx = 0", "1e-9*c_xx = 0"]},
        "interfaces": {"rest to steel": "3*other(T) = c"},
        "boundary": {"all": ["T = 1 - x", "c = 2"]},
        "exact": IN_SERIES | {"c": "1 + (x - 0.4)/0.6"},
    },
    "one on each side": WALL
    | APART
    | {
        "interfaces": {"steel to rest": "-2*a_n = (a - other(b))/0.2", "rest to steel": "-6*b_n = (b - other(a))/0.2"},
        "exact": {"a": "1 - x", "b": "(1 - x)/3"},
    },
    "one field under two names": WALL
    | APART
    | {
        "interfaces": {"steel to rest": ["2*a_n = 6*other(b_n)", "a = other(b)"]},
        "exact": {"a": "1 - x/0.6", "b": "(1 - x)/1.8"},
    },
    "a formula": WALL
    | {
        "fields": ["T", "c"],
        "equations": {"steel": "T_xx = 0", "rest": ["T_xx = 0", "c = T^2"]},
        "exact": {"T": "1 - x", "c": "(1 - x)^2"},
    },
    "carried in at its edge": WALL
    | {
        "fields": ["T", "c"],
        "time": [0, 1],
        "equations": {"steel": "T_t = T_xx", "rest": ["T_t = T_xx", "c_t + c_x = 0"]},
        "initial": {"T": "1 - x", "c": "sin(x)"},
        "interfaces": {"rest to steel": "c = sin(0.4 - t)"},
        "exact": {"c": "sin(x - t)"},
    },
    "a flow beside a wall": CHANNEL,
}


@pytest.mark.parametrize("spec", IN_ONE_REGION.values(), ids=IN_ONE_REGION)
def test_a_field_lives_where_it_has_an_equation_and_is_zero_elsewhere(spec):
    solution = rk.solve(rk.Problem(**spec))
    assert solution.result.trusted and error_in(solution) < 1e-4
