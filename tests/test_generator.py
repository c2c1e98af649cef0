"""The truths of the random problems, against their own text. Python evaluates the text, and differences the truth."""

import math
import re
from functools import cache

import numpy as np
import pytest
from generator import SHARES, error, generate

import rkpinn_lightning as rk

SEEDS = range(24)
FUNCTIONS = vars(math) | {"mod": lambda a, b: a % b}
OFFSETS = np.arange(5)  # one-sided, to serve on the boundary too
DIFFERENCES = np.linalg.inv(np.vander(OFFSETS, increasing=True)) * [[1], [1], [2], [6], [24]]  # a row for each order


@cache
def compiled(text):
    return compile(text.replace("^", "**"), "<text>", "eval")


def spans(case):
    box = case.spec["domain"]["box"]
    return [*"xy"[: len(box)], "t"], np.array([*box, case.spec["time"]])


def names_near(case, places, step=5e-5):
    """For each place in unit variables, the value of every name there, with derivatives along each axis."""
    axes, bounds = spans(case)
    lengths = bounds[:, 1] - bounds[:, 0]
    stencils = places[:, None, None] + step * np.eye(len(axes))[:, None] * OFFSETS[:, None]
    points = (bounds[:, 0] + lengths * stencils).reshape(-1, len(axes))
    table = []
    for point, u in zip(points.tolist(), case.exact(points[:, :-1], points[:, -1]).tolist(), strict=True):
        table.append(dict(zip(axes, point, strict=True)) | {"u": u})
        for name, text in case.spec["define"].items():
            table[-1][name] = eval(compiled(text), FUNCTIONS, table[-1])
    for stencil in np.reshape(table, stencils.shape[:-1]):
        names = dict(stencil[0, 0])
        for axis, length, line in zip(axes, lengths, stencil, strict=True):
            for field, order in [("u", 1), ("u", 2), ("w", 1), ("w", 2)]:
                values = np.array([near[field] - names[field] for near in line])
                names[f"{field}_{axis * order}"] = DIFFERENCES[order] @ values / (step * length) ** order
        yield names


def sides(equation, names):
    return [eval(compiled(side), FUNCTIONS, names) for side in equation.split(" = ")]


def places(case, count, **fixed):
    axes, _ = spans(case)
    unit = np.random.default_rng(0).uniform(0.02, 0.98, (count, len(axes)))
    for axis, value in fixed.items():
        unit[:, axes.index(axis)] = value
    return unit


def truth(case, unit):
    _, bounds = spans(case)
    points = bounds[:, 0] + (bounds[:, 1] - bounds[:, 0]) * unit
    return case.exact(points[:, :-1], points[:, -1])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_seed_gives_one_valid_problem(seed):
    case, again = generate(seed), generate(seed)
    assert rk.Problem(**case.spec).fields == ["u"]
    assert case[:2] == again[:2]
    assert np.array_equal(truth(case, places(case, 3)), truth(again, places(case, 3)))


def test_the_seeds_cover_the_families():
    labels = [generate(seed).label for seed in SEEDS]
    assert {label.split()[0] for label in labels} == set(SHARES)
    assert {re.search(r"\d-D", label)[0] for label in labels} == {"1-D", "2-D"}


@pytest.mark.parametrize("seed", SEEDS)
def test_the_truth_meets_the_equation(seed):
    """The pulses are wide, so that some points fall inside them."""
    case = generate(seed, width=0.1)
    left, right = np.transpose([sides(*case.spec["equations"], names) for names in names_near(case, places(case, 12))])
    assert np.abs(left - right).max() < 1e-3 * np.abs(left).max()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_truth_meets_the_initial_value(seed):
    case = generate(seed, width=0.1)
    spread = truth(case, places(case, 8)).std()
    for names in names_near(case, places(case, 4, t=0)):
        assert abs(names["u"] - eval(compiled(case.spec["initial"]["u"]), FUNCTIONS, names)) < 1e-7 * spread


@pytest.mark.parametrize("seed", SEEDS)
def test_the_truth_meets_the_boundary_conditions(seed):
    case = generate(seed, width=0.1)
    scale = np.ptp(truth(case, places(case, 8)))
    for part, condition in case.spec["boundary"].items():
        axis = "x" if part == "all" else part[0]
        low, high = (names_near(case, places(case, 3, **{axis: end}), 5e-5 * (1 - 2 * end)) for end in (0, 1))
        for names in high if part.endswith("max") else low:
            if condition == "periodic":
                left, right = names["u"], next(high)["u"]
            else:
                left, right = sides(condition, names | {"w_n": names[f"w_{axis}"] * (1 if "max" in part else -1)})
            assert abs(left - right) < 1e-3 * scale


@pytest.mark.parametrize("seed", SEEDS)
def test_a_pulse_keeps_its_effect_as_it_narrows(seed):
    unit = places(generate(seed), 8)
    wide, narrow = (truth(generate(seed, width), unit) for width in (1e-5, 1e-6))
    assert np.abs(wide - narrow).max() < 1e-3 * narrow.std()


def test_the_error_is_relative_to_the_spread():
    case = next(case for case in map(generate, SEEDS) if case.label.startswith("Burgers"))
    assert error(case, lambda x, t: case.exact(x, t)[:, None]) == 0
    assert error(case, lambda x, t: np.full((len(t), 1), case.exact(x, t).mean())) == pytest.approx(1)
