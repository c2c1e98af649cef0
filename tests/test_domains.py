import math

import numpy as np
import pytest
from geometry import heat, outline, perforated
from helpers import at, rod
from hypothesis import given, strategies as st

import rkpinn_lightning as rk
from rkpinn_lightning.dispatch import make_solver
from rkpinn_lightning.geometry import domain as domain_module, shapes, sobol as sobol_module
from rkpinn_lightning.geometry.domain import read_domain
from rkpinn_lightning.geometry.sobol import sobol
from rkpinn_lightning.language.expressions import Scope
from rkpinn_lightning.numerics.blocks import make_blocks
from rkpinn_lightning.problem import Scales
from rkpinn_lightning.problem.focus import Focus, initial_detail
from rkpinn_lightning.solvers.batches import Batches
from rkpinn_lightning.solvers.settings import Sampling, Settings
from rkpinn_lightning.spaces import Splines
from rkpinn_lightning.work import OutOfWork, limited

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


SLOT = {"box": [[0, 0.04], [0, 0.04], [0, 0.03]], "holes": {"a": {"box": [[0.01, 0.02], [-1, 1], [0.004, 1]]}}}
SEGMENT = math.asin(0.005)  # half the angle of a circle of radius 100 that crosses the unit square
DISH = 2 * math.pi * 10 * 0.01  # the area of a cap of depth 0.01 on a sphere of radius 10


@pytest.mark.parametrize(
    ("body", "hole", "removed", "area"),
    [
        (SLOT["box"], SLOT["holes"]["a"], 0.01 * 0.04 * 0.026, 0.04 * (0.01 + 2 * 0.026)),
        ([[0, 1e-3]] * 3, {"box": [[5e-4, 9], [-9, 9], [5e-4, 9]]}, 2.5e-10, 1e-6),
        ([[0, 1]] * 2, {"polygon": [[-1e4, 1e4 + 1], [1e4 + 1, -1e4], [1e4, 1e4]]}, 0.5, 2**0.5),
        ([[0, 1]] * 2, {"ball": {"center": [-99.5, 0.5], "radius": 100}}, 0.5 - 1 / 2400, 200 * SEGMENT),
        ([[0, 1]] * 3, {"ball": {"center": [0.5, 0.5, 10.99], "radius": 10}}, math.pi * 1e-4 * (10 - 0.01 / 3), DISH),
        ([[0, 1]] * 3, {"ball": {"center": [-9.99, 0.5, 0.5], "radius": 10}}, math.pi * 1e-4 * (10 - 0.01 / 3), DISH),
    ],
)
def test_a_hole_that_overhangs_is_measured_well_and_sampled_cheaply(body, hole, removed, area, monkeypatch):
    domain, drawn = read_domain({"box": body, "holes": {"a": hole}}, Scope()), []
    faces = [face for face in domain.faces if face.names == ("a",)]
    assert (domain.shape.volume - domain.volume, domain.measure(faces)) == pytest.approx((removed, area), rel=3e-3)
    assert domain.quadrature(2**14, faces).weights.sum() == pytest.approx(area, rel=3e-2)
    for module in (domain_module, sobol_module):
        monkeypatch.setattr(module, "sobol", lambda count, *rest: drawn.append(count) or sobol(count, *rest))
    points = domain.boundary(faces, 1024, [0])
    assert max(drawn) <= 8 * 1024 and domain.exposed(faces[0], points.x, points.normals).all()


def test_the_scales_of_a_slotted_block_are_those_that_saved_networks_were_trained_with():
    boundary = {"z_min": "200*T_n = 12500", "all": "-200*T_n = 25*(T - 25) + 1e4*z"}
    scales = Scales(rk.Problem(fields=["T"], domain=SLOT, equations="laplace(T) = -1e4", boundary=boundary))
    assert (*scales.offsets, *scales.amplitudes) == pytest.approx((489.9197014028072, 1.0588235294117647), rel=1e-12)


@pytest.mark.parametrize("margin", [0, 0.02, -0.02])
@pytest.mark.parametrize("kind", ["ball", "polygon"])
def test_passing_over_distant_holes_changes_no_point(kind, margin):
    spec = perforated(kind, 2, 9)
    spec["holes"]["wedge"] = {"polygon": [[0.1, 0.3], [0.6, 0.33], [0.1, 0.6]]}
    domain = read_domain(spec, Scope())
    x = domain.cell_centres(300)
    in_a_hole = np.any([hole.contains(x, -margin) for hole in domain.holes.values()], axis=0)
    np.testing.assert_array_equal(domain.contains(x, margin), domain.shape.contains(x, margin) & ~in_a_hole)


@pytest.mark.parametrize("steady", [True, False])
@pytest.mark.parametrize(
    "make",
    [
        lambda n: perforated("ball", 3, n),
        lambda n: perforated("box", 2, n),
        lambda n: {"box": [[0, 1]] * 2, "holes": {"a": outline(5 * n)}},
    ],
    ids=["balls", "squares", "vertices"],
)
def test_the_work_of_setting_up_grows_no_faster_than_the_domain(make, steady, monkeypatch):
    """The work is the number of points that are tested against a shape, and of the calls that place some on a face."""
    work = []

    def count(owner, name, amount):
        method = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args: work.append(amount(args)) or method(*args))

    for shape in (shapes.Box, shapes.Ball, shapes.Polygon):
        count(shape, "contains", lambda args: len(args[1]))
    count(domain_module, "_inverted", lambda args: 100)

    def set_up(size):
        work.clear()
        Batches(Sampling(), make_solver(heat(make(size), steady), None, Settings())[0]).at(0)
        return sum(work)

    assert set_up(36) < 4 * set_up(9) and set_up(36) < 36 * 2**15


def test_a_spent_budget_stops_the_tabulation_of_a_basis():
    solver, _ = make_solver(problem := heat(perforated("ball", 2, 1), steady=True), None, Settings())
    with pytest.raises(OutOfWork), limited(0):
        make_blocks(problem.domain, solver.loss.evolving[0], Splines.coarsest(problem, 3))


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
