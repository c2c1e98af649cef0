import math

import numpy as np
import pytest
from helpers import at, rod
from hypothesis import given, strategies as st

from rkpinn_lightning.problem.domain import read_domain
from rkpinn_lightning.problem.expressions import Scope
from rkpinn_lightning.problem.focus import Focus, initial_detail
from rkpinn_lightning.problem.sobol import sobol

lengths = st.integers(3, 20).map(lambda tenths: tenths / 10)  # floats would be drawn from the constants in the source


@st.composite
def domains(draw):
    """Boxes, balls and star-shaped polygons around the origin, with or without a hole."""
    kind = draw(st.sampled_from(["box", "ball", "polygon"]))
    dim = 2 if kind == "polygon" else draw(st.integers(1, 6))
    if kind == "box":
        shape = [[-draw(lengths), draw(lengths)] for _ in range(dim)]
    elif kind == "ball":
        shape = {"center": [0.05] * dim, "radius": draw(lengths)}
    else:
        radii = draw(st.lists(lengths, min_size=5, max_size=9))
        turn = draw(st.sampled_from([-2, 2])) * math.pi / len(radii)
        shape = [[r * math.cos(k * turn), r * math.sin(k * turn)] for k, r in enumerate(radii)]
    holes = [{}, {"h": {"ball": {"center": [0] * dim, "radius": 0.15}}}, {"h": {"box": [[0, 3]] * dim}}]
    return read_domain({kind: shape, "holes": draw(st.sampled_from(holes))}, Scope())


@given(domains())
def test_points_measures_and_normals_satisfy_the_divergence_theorem(domain):
    inside, edge = domain.interior(2**14, [1]), domain.boundary(domain.faces, 2**14, [1])
    assert domain.contains(inside.x).all()
    np.testing.assert_allclose(np.linalg.norm(edge.normals, axis=1), 1)
    assert domain.contains(edge.x - 1e-9 * edge.normals).all()
    assert not domain.contains(edge.x + 1e-9 * edge.normals).any()
    for field, divergence in ((lambda x: x, lambda x: 1 + 0 * x), (np.exp, np.exp)):
        flux = edge.weights @ (field(edge.x) * edge.normals).sum(axis=1)
        assert flux == pytest.approx(inside.weights @ divergence(inside.x).sum(axis=1), rel=0.02)


@pytest.mark.parametrize(
    ("spec", "volume", "area"),
    [
        ({"box": [[0, 2]]}, 2, 2),
        ({"cube": {"dim": 10, "bounds": [0, 2]}}, 2**10, 20 * 2**9),
        ({"ball": {"center": [1, 2, 3], "radius": 2}}, 32 * math.pi / 3, 16 * math.pi),
        ({"polygon": [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2], [0, 0]]}, 3, 8),
        ({"box": [[0, 2], [0, 2]], "holes": {"a": {"box": [[1, 2], [1, 2]]}}}, 3, 8),
        (
            {"box": [[0, 2], [0, 2]], "holes": {"a": {"ball": {"center": [0, 0], "radius": 1}}}},
            4 - math.pi / 4,
            6 + math.pi / 2,
        ),
    ],
)
def test_known_measures(spec, volume, area):
    domain = read_domain(spec, Scope())
    assert (domain.volume, domain.measure(domain.faces)) == pytest.approx((volume, area), rel=1e-4)


def test_sobol_points_are_stratified_and_differ_by_seed():
    for seed in range(3):
        cells = (sobol(256, 2, [seed]) * 16).astype(int)
        assert len(np.unique(cells, axis=0)) == 256
    assert (sobol(8, 3, [1, 2]) == sobol(8, 3, [1, 2])).all()
    assert (sobol(8, 3, [1, 2]) != sobol(8, 3, [1, 3])).all()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_focus_finds_a_small_feature_and_keeps_integrals(dim):
    holes = {"h": {"ball": {"center": [0.7] * dim, "radius": 0.2}}}
    domain = {"cube": {"dim": dim, "bounds": [0, 1]}, "holes": holes}
    problem = rod(domain=domain, initial={"u": "exp(-sum((x[i] - 0.3)^2)/0.02^2)"}, exact=None)
    focus = Focus.blend(problem.domain, [initial_detail(problem)], 0.5)
    points = focus.interior(2**14, [0])
    assert (np.abs(points.x - 0.3).max(axis=1) < 0.15).mean() > 0.4
    assert points.weights.sum() == pytest.approx(problem.domain.volume, rel=0.01)
    assert points.weights @ at(problem.initial[0], points.x) == pytest.approx((0.02 * math.pi**0.5) ** dim, rel=0.05)
