"""Domains, against closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest

from rkpinn_lightning.geometry.domain import read_domain
from rkpinn_lightning.language.expressions import Scope

L_SHAPE = {"polygon": [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]}
PLATE = {"box": [[0, 4], [0, 2]], "holes": {"pipe": {"ball": {"center": [1, 1], "radius": 0.5}}}}
NOTCHED = {"box": [[0, 2]] * 3, "holes": {"notch": {"box": [[1, 3], [1, 3], [-1, 3]]}}}
SPHERE = {"ball": {"center": [1, 2, 3], "radius": 2}}


def domain_of(spec):
    return read_domain(spec, Scope())


@pytest.mark.parametrize("spec", [L_SHAPE, PLATE, NOTCHED, SPHERE])
def test_the_normals_of_the_boundary_lead_out_of_the_domain(spec):
    domain = domain_of(spec)
    edge = domain.boundary(domain.faces, 256, [0])
    assert domain.contains(edge.x - 1e-12 * edge.normals).all()
    assert not domain.contains(edge.x + 1e-12 * edge.normals).any()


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
