"""The truths of the hard problems, against their own text. Python evaluates the text, and differences the truth."""

import math
import re

import generator
import numpy as np
import pytest
from hard_problems import FAMILIES, ILL_POSED, SHARES, cell_centres, errors, generate

import rkpinn_lightning as rk

CASES = [generate(seed) for seed in range(600)]
FUNCTIONS = vars(math) | {"where": lambda test, a, b: a if test else b}
OFFSETS = np.arange(7)  # one-sided, to serve on the boundary too
DIFFERENCES = np.linalg.inv(np.vander(OFFSETS, increasing=True))[:3] * [[1], [1], [2]]  # a row for each order


def family(case):
    return case.label.split()[0]


def kind(case):
    return case.label.split(": ")[1].split(",")[0]


def variant(case):
    """The label without its drawn sizes."""
    return re.sub(r" \de[+-]\d+", "", case.label)


VARIANTS = {variant(case): case for case in CASES if family(case) != "pulse"}
KNOWN = {name: case for name, case in VARIANTS.items() if case.exact}
each_truth = pytest.mark.parametrize("case", KNOWN.values(), ids=KNOWN)


def evaluate(text, names):
    return eval(text.replace("^", "**"), FUNCTIONS, names)


def inside(case, count):
    places = cell_centres(case.spec.get("domain"))
    return places[np.random.default_rng(0).integers(len(places), size=count)]


def middle_and_breadth(case):
    domain = case.spec.get("domain", {"box": np.empty((0, 2))})
    if "ball" in domain:
        return np.array(domain["ball"]["center"]), domain["ball"]["radius"]
    return np.mean(domain["box"], axis=1), np.diff(domain["box"]).min(initial=np.inf)


def times(case):
    """Some of the instants, and some later times."""
    if "time" not in case.spec:
        return [0.0]
    start, end = case.spec["time"]
    return [*case.instants[:-1:3], *(start + (end - start) * np.array([0.1234, 0.7777, 0.9123]))]


def names_at(case, x, t, normal=None):
    """The value of every name at a point, and how far the fields and their differences may be from the truth's."""
    (middle, breadth), (start, end) = middle_and_breadth(case), case.spec.get("time", (-1, 1))
    axes, point = [*"xy"[: len(x)], "t"], np.r_[x, t]
    steps = [*np.copysign(2e-3 * breadth, middle - x), min(5e-3 * (t - start), 2e-4 * (end - start))]
    names, doubts = dict(zip(axes, point, strict=True)), {}
    sizes = dict(zip(case.spec["fields"], np.abs(case.exact(x[None], np.array([start]))[0]), strict=True))
    for axis, step, direction in zip(axes, steps, np.eye(len(axes)), strict=True):
        line = point + step * np.outer(OFFSETS, direction)
        for field, values in zip(case.spec["fields"], case.exact(line[:, :-1], line[:, -1]).T, strict=True):
            size = max(np.abs(values).max(), sizes[field])  # what has died away is too steep to difference
            rounding = 2e-15 * (size + abs(line[0] @ direction / step) * np.ptp(values))
            names[field], doubts[field] = values[0], 10 * rounding
            for order in (1, 2):
                name = f"{field}_{axis * order}"
                names[name] = DIFFERENCES[order] @ (values - values[0]) / step**order
                doubts[name] = (1e-6 * np.ptp(values) / 100 ** (order - 1) + 100 * rounding) / abs(step) ** order
    if normal is not None:
        for field in case.spec["fields"]:
            names[f"{field}_n"] = normal @ [names[f"{field}_{axis}"] for axis in axes[:-1]]
            doubts[f"{field}_n"] = np.abs(normal) @ [doubts[f"{field}_{axis}"] for axis in axes[:-1]]
    return names, doubts


def holds(equation, names, doubts):
    """Whether the two sides differ by no more than the doubts can explain."""
    text = "{} - ({})".format(*equation.split(" = "))
    residual = evaluate(text, names)
    changes = [evaluate(text, names | {name: names[name] + doubt}) - residual for name, doubt in doubts.items()]
    return abs(residual) <= np.abs(changes).sum()


def faces(case):
    """The name of each part of the boundary, with a point on it and the normal there."""
    domain = case.spec["domain"]
    if "ball" in domain:
        normal = np.array([0.6, -0.8])
        yield "all", domain["ball"]["center"] + domain["ball"]["radius"] * normal, normal
    for index, ends in enumerate(domain.get("box", [])):
        for side, end, sign in zip(("min", "max"), ends, (-1, 1), strict=True):
            (x,) = inside(case, 1)
            x[index] = end
            yield f"{'xy'[index]}_{side}", x, sign * np.eye(len(x))[index]


def spread(case):
    x = inside(case, 30)
    return np.ptp([case.exact(x, np.full(30, t)) for t in np.linspace(*case.spec.get("time", (0, 0)), 5)], axis=(0, 1))


def test_the_seeds_cover_the_families():
    assert {family(case) for case in CASES[:200]} == set(SHARES)
    kinds = {kind.__name__.replace("_", " ") for kinds in FAMILIES.values() for kind in kinds}
    assert {kind(case) for case in VARIANTS.values()} == kinds
    assert all((case.exact is None) == (family(case) in ILL_POSED) for case in CASES)
    for word, share in {"^pulse": 0.2, f"^({'|'.join(ILL_POSED)})": 0.2, "2-D": 0.25, "disk:": 0.03}.items():
        assert np.mean([bool(re.search(word, case.label)) for case in CASES]) == pytest.approx(share, rel=0.35)


def test_a_seed_gives_one_problem():
    for seed, case in enumerate(CASES[:40]):
        again = generate(seed)
        assert (again.label, again.spec, again.instants) == (case.label, case.spec, case.instants)
        assert family(case) != "pulse" or case.spec == generator.generate(seed).spec


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", {kind(case): case for case in VARIANTS.values()}.values(), ids=kind)
def test_each_kind_is_a_valid_problem(case):
    assert rk.Problem(**case.spec).fields == case.spec["fields"]


def test_the_instants_lie_within_the_span():
    for case in CASES:
        start, end = case.spec.get("time", (0, 0))
        assert all(start < t < end for t in case.instants)
        assert case.exact is None or bool(case.instants) == ("time" in case.spec)


@each_truth
def test_the_truth_meets_the_equations(case):
    for x, t in zip(inside(case, 12), times(case) * 12, strict=False):
        names, doubts = names_at(case, x, t)
        assert all(holds(equation, names, doubts) for equation in case.spec["equations"])


@each_truth
def test_the_truth_meets_the_conditions(case):
    spec, scale = case.spec, spread(case)
    for field, text in spec.get("initial", {}).items():
        x, start, index = inside(case, 4), spec["time"][0], spec["fields"].index(field)
        given = [evaluate(text, dict(zip("xy", place, strict=False), t=start)) for place in x]
        assert np.abs(case.exact(x, np.full(4, start))[:, index] - given).max() < 1e-9 * scale[index]
    places = {part: (x, normal) for part, x, normal in faces(case)} if "domain" in spec else {}
    for part, (x, normal) in places.items():
        conditions = spec["boundary"].get(part) or spec["boundary"].get(part[0]) or spec["boundary"]["all"]
        for t in times(case):
            if conditions == "periodic":
                here, there = case.exact(np.array([x, places["x_min"][0]]), np.full(2, t))
                assert (np.abs(here - there) < 1e-9 * scale).all()
                continue
            names, doubts = names_at(case, x, t, normal)
            doubts |= {field: doubts[field] + 1e-9 * size for field, size in zip(spec["fields"], scale, strict=True)}
            assert all(holds(condition, names, doubts) for condition in np.atleast_1d(conditions))


@each_truth
def test_a_wrong_truth_would_be_noticed(case):
    """A field that is bent by a hundredth of its spread breaks an equation somewhere."""
    (middle, breadth), (start, end), size = middle_and_breadth(case), case.spec.get("time", (0, 1)), spread(case)

    def bent(x, t):
        bend = np.sin(5 * (x[:, -1:] - middle[-1:]).sum(axis=1) / breadth + 5 * (t - start) / (end - start))
        return case.exact(x, t) + 0.01 * np.outer(bend, size * np.eye(len(size))[0])

    tried = [names_at(case._replace(exact=bent), x, times(case)[-1]) for x in inside(case, 4)]
    assert not all(holds(equation, *names) for names in tried for equation in case.spec["equations"])


def test_the_errors_are_relative_to_the_spread():
    ordinary, steady = (next(c for c in CASES if name in c.label) for name in ("relaxation", "forced modes"))
    assert errors(ordinary, lambda t: ordinary.exact(None, t)) == (0, 0)
    assert errors(steady, lambda x: steady.exact(x) + steady.exact(x).std()) == pytest.approx((1, 1))


def test_the_peak_sees_a_transient_that_the_error_misses():
    case = next(c for c in CASES if re.match("stiff 1-D: long span.*Dirichlet", c.label))
    start, end = case.spec["time"]
    error, peak = errors(case, lambda x, t: case.exact(x, np.where(t > start, np.maximum(t, case.instants[-1]), t)))
    assert error == 0
    assert peak > 0.5
    assert case.instants[-1] < start + (end - start) / 10


def test_the_error_of_a_pulse_is_that_of_its_generator():
    seed = next(seed for seed, case in enumerate(CASES) if case.label.startswith("pulse Burgers"))

    def solution(x, t):
        return 1.01 * CASES[seed].exact(x, t)

    assert errors(CASES[seed], solution)[0] == pytest.approx(generator.error(generator.generate(seed), solution))
