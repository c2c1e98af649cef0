"""The interface of a geometry, against closed forms."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest

from rkpinn_lightning.geometry.domain import read_domain
from rkpinn_lightning.geometry.interface import Geometry
from rkpinn_lightning.geometry.sobol import accepted, sobol
from rkpinn_lightning.language import algebra
from rkpinn_lightning.language.expressions import Scope
from rkpinn_lightning.language.variables import Points
from rkpinn_lightning.problem.parts import fold_integrals

L_SHAPE = {"polygon": [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]}
PLATE = {"box": [[0, 4], [0, 2]], "holes": {"pipe": {"ball": {"center": [1, 1], "radius": 0.5}}}}
NOTCHED = {"box": [[0, 2]] * 3, "holes": {"notch": {"box": [[1, 3], [1, 3], [-1, 3]]}}}
SPHERE = {"ball": {"center": [1, 2, 3], "radius": 2}}


def domain_of(spec):
    return read_domain(spec, Scope())


@pytest.mark.parametrize(
    ("spec", "point", "distance"),
    [
        ({"box": [[0, 3]]}, [2], 1),
        ({"box": [[0, 4], [0, 2]]}, [1, 0.25], 0.25),
        ({"box": [[0, 4], [0, 2]]}, [7, 6], -5),
        ({"cube": {"dim": 10, "bounds": [-1, 1]}}, [0.3] * 9 + [-0.9], 0.1),
        (SPHERE, [1, 2.3, 3.4], 1.5),
        (SPHERE, [4, 6, 3], -3),
        (L_SHAPE, [0.7, 0.6], 0.5),
        (L_SHAPE, [1.5, 1.25], -0.25),
        (PLATE, [1.6, 1], 0.1),
        (PLATE, [1, 1.1], -0.4),
        (PLATE, [3.8, 1], 0.2),
        (NOTCHED, [0.7, 0.6, 1], 0.5),
        (None, [], math.inf),
    ],
)
def test_the_distance_to_the_boundary(spec, point, distance):
    assert domain_of(spec).distance(np.array([point], dtype=float)) == pytest.approx([distance], abs=1e-14)


@pytest.mark.parametrize("spec", [L_SHAPE, PLATE, NOTCHED, SPHERE])
def test_the_distance_vanishes_on_the_boundary_and_has_the_sign_of_containment(spec):
    domain = domain_of(spec)
    edge = domain.boundary(domain.faces, 256, [0])
    np.testing.assert_allclose(domain.distance(edge.x), 0, atol=1e-14)
    np.testing.assert_allclose(domain.distance(edge.x - 1e-6 * edge.normals), 1e-6, rtol=1e-6)
    x = domain.bounds[:, 0] + domain.sides * (1.4 * sobol(1024, domain.dim, [0]) - 0.2)
    np.testing.assert_array_equal(domain.distance(x) > 0, domain.contains(x))


@pytest.mark.parametrize(
    ("spec", "part", "integrand", "value", "tolerance"),
    [
        ({"box": [[0, 4], [0, 2]]}, None, lambda x, y: x**7 * y**6, 4**8 / 8 * 2**7 / 7, 1e-13),
        (SPHERE, None, lambda x, y, z: (z - 3) ** 2, 4 * math.pi * 2**5 / 15, 2e-3),
        (SPHERE, "all", lambda x, y, z: (z - 3) ** 2, 4 * math.pi * 2**4 / 3, 1e-12),
        (L_SHAPE, None, lambda x, y: x, 2.5, 2e-3),
        (L_SHAPE, "edge3", lambda x, y: x**2 * y, 7 / 3, 1e-13),
        (PLATE, None, lambda x, y: x, 16 - math.pi / 4, 2e-3),
        (PLATE, "pipe", lambda x, y: x**2, math.pi * (1 + 0.5**2 / 2), 1e-12),
        (PLATE, "x_max", lambda x, y: x * np.exp(y), 4 * math.expm1(2), 1e-12),
        (NOTCHED, "notch", lambda x, y, z: z, 4, 1e-12),
    ],
)
def test_quadrature_inside_and_on_a_named_part(spec, part, integrand, value, tolerance):
    domain = domain_of(spec)
    rule = domain.quadrature(2**13, domain.part(part) if part else ())
    assert rule.weights @ integrand(*rule.x.T) == pytest.approx(value, rel=tolerance)


def test_joining_an_axis_makes_a_copy_with_the_same_faces():
    domain = domain_of(PLATE)
    joined = replace(domain, periodic=(0,))
    assert joined.faces == domain.faces and domain.periodic == ()
    np.testing.assert_allclose(joined.wrapped(np.array([[4.5, 2.5]])), [[0.5, 2.5]])
    with pytest.raises(AttributeError):
        domain.periodic = (0,)


@dataclass(frozen=True, eq=False)
class Diamond(Geometry):
    """|x| + |y| <= 1, with no faces."""

    bounds, volume, faces = np.array([[-1.0, 1.0]] * 2), 2.0, ()

    def contains(self, x, margin=0.0):
        return self.distance(x) >= -margin

    def distance(self, x):
        return (1 - np.abs(x).sum(axis=1)) / math.sqrt(2)

    def interior(self, count, seed):
        u, _ = accepted(count, 3, seed, lambda u: self.contains(2 * u[:, :2] - 1))
        return Points(2 * u[:, :2] - 1, np.full(count, self.volume / count), u[:, 2])

    def quadrature(self, count, faces=(), knots=None):
        return self.interior(count, [0])

    measure = boundary = None


def test_another_geometry_needs_only_the_abstract_members():
    diamond, integral = Diamond(), algebra.integral(algebra.coordinate(0) ** 2, algebra.Place())
    assert fold_integrals(integral, diamond).value == pytest.approx(1 / 3, rel=1e-3)
    assert diamond.contains(diamond.survey()).all() and (diamond.dim, diamond.is_box) == (2, False)
