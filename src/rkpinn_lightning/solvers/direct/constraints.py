"""The linear conditions in time that each basis function's coefficients meet exactly, on one interval."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ...language import VALUE, Array, algebra
from ...loss import INTERIOR, Loss, Term
from ...numerics.forms import slopes
from ...numerics.preconditioner import families
from ...problem import Scales
from ...schemes import Scheme, to_legendre
from ...spaces import has_rate
from ...work import spend


def kinematic_terms(loss: Loss) -> list[Term]:
    """Equations such as u_t = v, which hold for each basis function by itself and so can be met exactly."""

    def kinematic(term: Term) -> bool:
        whole = algebra.add(expr for expr, _ in term.parts)
        plain = all(leaf.derivative.spatial == VALUE for leaf in whole.fields) and not slopes(whole)[1]
        return plain and algebra.without_fields(whole) is algebra.ZERO and has_rate([whole])

    found = [term for term in loss.regions[INTERIOR].terms if kinematic(term)]
    return found if len(found) < len(loss.problem.states) and loss.problem.dim else []


class Constraints(NamedTuple):
    """Conditions on the coefficients (nodes · states) of one basis function.

    Attributes:
        projection: The matrix that makes the least change to meet the kinematic equations, and keeps the start.
        directions: The changes (directions, nodes, states) that keep all the conditions.
    """

    projection: Tensor
    directions: Tensor


def steady_constraints(scales: Scales) -> Constraints:
    """A steady problem's one node is free."""
    amplitudes = torch.tensor(scales.amplitudes)
    return Constraints(torch.eye(len(amplitudes), dtype=torch.float64), amplitudes.diag()[:, None])


def constraints(
    scales: Scales, scheme: Scheme, kinematic: Sequence[Term], size: float, held: Collection[int]
) -> Constraints:
    """The conditions on an interval of some size: the `held` states are continuous, and the `kinematic` terms hold."""
    spend(calls=250)
    nodes, amplitudes, starts = len(scheme.nodes), scales.amplitudes, []
    for index, unit in enumerate(np.eye(len(amplitudes))):
        if index in held:
            starts.append(np.outer(np.eye(nodes)[0], unit))
        elif index not in scales.problem.initial:  # such as a pressure: it starts as a polynomial of one degree less
            starts.append(np.outer(to_legendre(scheme.nodes)[-1], unit))
    rows: Array = np.reshape(starts, (-1, nodes, len(amplitudes)))
    for expr, rule in (term.parts[0] for term in kinematic):
        more = np.zeros((len(rule.project), *rows.shape[1:]))
        for leaf, slope in slopes(expr)[0].items():
            order = leaf.derivative.time
            more[:, :, leaf.index] += slope * rule.project @ rule.basis[order] / size**order
        rows = np.concatenate([rows, more])
    family = np.tile(families(rows), nodes)
    rows, units = rows.reshape(len(rows), nodes * len(amplitudes)), np.tile(amplitudes, nodes)
    lengths = np.linalg.norm(rows * units, axis=1, keepdims=True)
    scaled = rows * units / lengths
    inverse = np.linalg.pinv(scaled).T / lengths * units
    # States that no condition links have directions of their own, so that the linear solvers can treat them separately.
    groups = [family == label for label in np.unique(family)]
    free = np.concatenate([scipy.linalg.null_space(scaled[:, g]).T @ np.diag(units)[g] for g in groups])
    projection = np.eye(len(units)) - rows[len(starts) :].T @ inverse[len(starts) :]
    return Constraints(torch.tensor(projection), torch.tensor(free.reshape(-1, nodes, len(amplitudes))))
