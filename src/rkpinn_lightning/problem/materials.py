"""Materials: the pieces into which a domain is cut by the jumps of a coefficient that stands inside a derivative.

A solution is a smooth function in each piece, and `interfaces.py` says what joins them.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..geometry import Domain
from ..geometry.shapes import Ball, Face, Shape, plane
from ..geometry.sobol import sobol
from ..language import Array, algebra
from ..language.algebra import Expr, Indicator, apply, coordinate
from ..language.evaluation import evaluate
from .roughness.bisection import bisect, sample, switch_of, switches

MAX_MATERIALS = 256


@dataclass(frozen=True)
class MaterialsPolicy:
    """How interfaces are found and probed. No tuning is recorded for these."""

    # The points on each interface that find the pieces, and the segments that are bisected to find one.
    probes: int = 2**12
    halvings: int = 60  # the bisections of each segment, which are enough to reach round-off
    fit: float = 1e-9  # how near the points so found must be to a plane or a sphere, as a share of their spread
    round_off: float = 1e-13  # the distance within which two places are one, as a share of the largest coordinate
    pairs: int = 1024  # the pairs of points across the interfaces at which a factor is seen to jump or not
    least_jump: float = 1e-6  # the relative change across an interface above which a factor counts as jumping
    aslant: float = 0.0137  # the powers of this number make a direction that no interface is likely to lie along


POLICY = MaterialsPolicy()


@dataclass(frozen=True, eq=False)
class Partition:
    """Numbered pieces of space. The `label` has one of the rising `codes` in each."""

    label: Expr
    codes: Array

    def __len__(self) -> int:
        return len(self.codes)

    def __call__(self, x: Tensor) -> Tensor:
        """The piece (points,) that each point (points, dim) lies in."""
        labels = evaluate(self.label, lambda leaf: x.detach()[:, cast(algebra.Coordinate, leaf).axis])
        return torch.bucketize(labels.contiguous(), x.new_tensor((self.codes[1:] + self.codes[:-1]) / 2))


def find_materials(
    operands: Iterable[tuple[Expr, int]], domain: Domain, regions: Mapping[str, Shape]
) -> tuple[Partition, tuple[Face, ...]] | None:
    """The pieces and the faces between them, if any of some expressions jumps along the axis of its derivative."""
    nodes = dict.fromkeys(node for expr, axis in operands for node in _cuts(expr, coordinate(axis)))
    faces, tests = list[Face](), list[Expr]()
    for node in nodes:
        own, test = _interfaces(node, domain, regions)
        if own := [face for face in own if domain.measure([face]) > 0]:
            faces, tests = faces + own, [*tests, *test]
    if not faces:
        return None
    faces += [plane(np.eye(domain.dim)[axis], domain.bounds[axis, 0], domain.bounds) for axis in domain.periodic]
    weights = np.random.default_rng(0).uniform(1, 2, len(tests))  # so that no two sets of tests have the same sum
    label = algebra.add(test * weight for test, weight in zip(tests, weights.tolist(), strict=True))
    # A test that changes on the boundary itself, as floor(x) does at x = 1, must not make a piece of that.
    inset = POLICY.round_off * np.abs(domain.bounds).max() * np.array([1, -1])
    limits = {coordinate(k): map(algebra.constant, ends + inset) for k, ends in enumerate(domain.bounds)}
    clipped = {x: apply("min", apply("max", x, low), high) for x, (low, high) in limits.items()}
    label = algebra.substitute(label, clipped)
    sides = [domain.sample([face], POLICY.probes if domain.dim > 1 else 1, [0]).x for face in faces]
    labels = [sample(label, list(map(coordinate, range(domain.dim))), x).round(9) for x in sides]
    if len(codes := np.unique(np.concatenate(labels))) > MAX_MATERIALS:
        raise InputError(f"the jumps cut the domain into over {MAX_MATERIALS} pieces. Join some, or smooth the jumps.")
    between = tuple(face for face, pairs in zip(faces, labels, strict=True) if (pairs[::2] != pairs[1::2]).any())
    return (Partition(label, codes), between) if between else None


def _cuts(expr: Expr, variable: Expr) -> Iterator[Expr]:
    """The innermost nodes that jump along a coordinate. A region counts as one."""
    inner = {part for node in expr.find(Indicator) for part in node.args[0].nodes}
    own = {arg for node in expr.nodes if node not in inner and node.op != "region" for arg in node.args}
    for node in expr.nodes:
        jumps = node.op == "region" or (algebra.jumps(node) and _moves_between_steps(node))
        if jumps and variable in node.nodes and (node in own or node not in inner):
            yield node


def _moves_between_steps(node: Expr) -> bool:
    """Whether an operand varies in space by more than steps, unlike that of `not x < 1`."""
    varying = set[Expr](node.find(algebra.Coordinate))
    for part in node.nodes[:-1]:
        if (part.op == "mod" or not algebra.jumps(part)) and not varying.isdisjoint(part.args):
            varying.add(part)
    return not varying.isdisjoint(node.args)


def _interfaces(node: Expr, domain: Domain, regions: Mapping[str, Shape]) -> tuple[list[Face], list[Expr]]:
    """The faces at which a node jumps, and tests that tell their sides apart."""
    if isinstance(node, Indicator):
        return [face.as_interface() for face in regions[node.name].faces], [node]
    if node.uses("time", "field", "integral", *algebra.ADJUSTABLE):
        causes = {"unknown": "an unknown", "parameter": "a parameter that varies", "time": "time"}
        cause = next((words for op, words in causes.items() if node.uses(op)), "a field")
        raise InputError(
            f"a coefficient inside a derivative jumps at a place that depends on {cause}. A moving interface is not"
            " supported. Smooth the jump, as in 1 + 3*(1 + tanh((x - s)/0.01))/2."
        )
    faces, tests = list[Face](), list[Expr]()
    storable = node.op in ("<", "<=") and not node.uses("table", "call")
    for step in switch_of(node, MAX_MATERIALS + 1):
        axes = [axis for axis in range(domain.dim) if coordinate(axis) in step.nodes]
        if len(axes) > 1:
            face = _fitted(step, domain) if node.op in ("<", "<=", "sign") else _refuse()
            faces, tests = faces + face, tests + [apply("<=", algebra.ZERO, each.level) for each in face]
        elif axes:
            places = switches(step, coordinate(axes[0]), domain.bounds[axes[0]])
            if places is None or len(places) > MAX_MATERIALS:
                raise InputError(f"a coefficient jumps over {MAX_MATERIALS} times. Use its mean, or smooth the jumps.")
            places = np.sort(places)
            places = places[np.diff(places, prepend=-np.inf) > POLICY.round_off * np.abs(domain.bounds).max()].tolist()
            faces += [plane(np.eye(domain.dim)[axes[0]], place, domain.bounds) for place in places]
            tests += [apply("<=", algebra.constant(place), coordinate(axes[0])) for place in places]
    # The user's own test puts a point that lies exactly on the interface on the side whose coefficient it has.
    return faces, [node] if storable and len(tests) == 1 else tests


def _fitted(step: Expr, domain: Domain) -> list[Face]:
    """The plane or the sphere on which a test of several coordinates changes, if it does so in the bounding box."""
    variables = list(map(coordinate, range(domain.dim)))
    x = domain.bounds[:, 0] + domain.sides * sobol(16 * POLICY.probes, domain.dim, [13])
    same = (values := sample(step, variables, x)) == values[0]
    if same.all():
        return []
    near, far = (np.resize(x[chosen], (POLICY.probes, domain.dim)) for chosen in (same, ~same))
    near, _ = bisect(lambda x: (sample(step, variables, x) == values[0])[:, None], near, far, POLICY.halvings)
    y = (near - (centre := near.mean(axis=0))) / (spread := float((near - centre).std()))
    normal = np.linalg.svd(y, full_matrices=False)[2][-1]
    if np.abs(y @ normal).max() < POLICY.fit:
        return [plane(normal, float(normal @ centre), domain.bounds)]
    matrix, squares = np.column_stack([2 * y, np.ones(len(y))]), np.square(y).sum(axis=1)
    if np.abs(matrix @ (fit := np.linalg.lstsq(matrix, squares)[0]) - squares).max() > POLICY.fit:
        _refuse()
    ball = Ball(centre + spread * fit[:-1], spread * math.sqrt(fit[-1] + fit[:-1] @ fit[:-1]))
    return [ball.faces[0].as_interface()]


def _refuse() -> list[Face]:
    raise InputError(
        "a coefficient inside a derivative jumps on a surface that is not a plane or a sphere, which is not supported."
        " Name a box, a ball or a polygon under 'regions', or smooth the jump with a tanh."
    )
