"""The loss on one interval, as a function of the coefficients in a basis: its value, its gradient and its Jacobians."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..language import GOLDEN, VALUE, algebra
from ..language.evaluation import evaluate_on
from ..loss import INITIAL, INTERIOR, Term
from ..problem import Scales
from ..problem.sections.reading import is_distributed
from ..spaces import Basis, Splines
from ..work import check_work, spend
from .blocks import Block, Scattered, has_lattice
from .forms import Base, Form, Jacobian

_TYPICAL = 0.6  # of its amplitude: how far from its offset a state is taken to be, in a coefficient


@dataclass(frozen=True)
class PenaltyPolicy:
    """How much more each kind of condition weighs than the equations. Chosen by trial on the gallery."""

    kinematic: float = 1e2  # an equation such as u_t = v, where it is not met exactly
    defining: float = 1e3  # one that defines a state. With less, the others bend it to smooth over their own jumps
    at_a_point: float = 1e6  # then a value at an end of a line. With the usual one, such bending can feed on itself
    scalar: float = 1e4  # a scalar equation or an integral, which can be met exactly
    balanced_on_faces: float = 1e2  # a boundary condition that is balanced point by point
    balanced_inside: float = 1e1  # such a constraint inside. With as much, a driven cavity takes ten times the work
    touched: float = 1e-3  # a term touches the functions on which its diagonal is over this share of its largest


PENALTIES = PenaltyPolicy()

Squares = dict[Form, Tensor]
"""The loss's own residuals, squared and integrated around each of a block's centres."""

Weights = Mapping[Term, float]


class Interval(NamedTuple):
    """A time interval, and the `directions` (directions, nodes, states) in which its coefficients are free."""

    start: float
    size: float
    directions: Tensor


class Linearisation(NamedTuple):
    """At `c`: half the weighted loss as `value`, its `gradient` (basis functions, nodes · states), and their parts."""

    c: Tensor
    value: float
    gradient: Tensor
    jacobians: list[Jacobian]
    squares: Squares


class System:
    """The terms of some blocks, the first of which fills the domain, on one interval at a time.

    Coefficients `c` are (basis functions, nodes, states), on any device. Results are on that of the blocks.

    Args:
        sizes: What counts as a large change of each state, (states,). It is infinite for one that is not judged.
        base: A function that the expansion is added to.
        kinematic: Equations such as u_t = v. The coefficients must meet them already, unless there is a base, which
            need not meet them. Then they are held by a penalty, as conditions are.
        scales: The scales of the problem whose equations these are. They say which states are `lumped`, and balance
            the terms point by point if the basis asks for that.
    """

    def __init__(
        self,
        basis: Basis,
        blocks: list[Block],
        sizes: Tensor,
        base: Base | None = None,
        kinematic: Sequence[Term] = (),
        scales: Scales | None = None,
    ) -> None:
        self.basis, self.blocks, self.base, self.kinematic = basis, blocks, base, kinematic
        self.lumped: Sequence[int] = scales.problem.lumped if scales else ()
        timed = [block for block in blocks if block.region.name != INITIAL]
        leading = self.leading() if basis.balanced else []
        factors = point_weights(timed, leading, scales, basis) if scales and leading else {}
        self.device, layout = blocks[0].index.device, (len(blocks[0].region.nodes), len(sizes))
        self.sizes = sizes.to(self.device)
        terms = [(term, block) for block in blocks for term in block.region.terms if base or term not in kinematic]
        self.forms = [Form(term, block, *layout, base, factors.get(term)) for term, block in terms]
        self._holding = [form for form in self.forms if form.uniform or form.varying]  # n_x * u holds nothing on top
        self.switching = scales is not None and any(part.test.uses("time") for part in scales.problem.boundary)
        self.linear = all(form.linear for form in self.forms)
        self.constant_jacobian = self.linear and not any(s.uses("time") for f in self.forms for s in f.varying.values())

    def is_distributed(self, term: Term) -> bool:
        """Whether a term holds a state that varies in space."""
        return is_distributed(term.parts[0][0], self.lumped)

    def is_scalar(self, form: Form) -> bool:
        """Whether a form has one residual at a time, for the whole domain."""
        return bool(form.block.region.integral) or not self.is_distributed(form.term)

    def norms(self, c: Tensor, sizes: Tensor | None = None) -> Tensor:
        """The root mean square of the function at each node, relative to the `sizes` of the first states if given."""
        squares = self.blocks[0].mean_squares(c.to(self.device).flatten(1)).view(c.shape[1:])
        sizes = self.sizes if sizes is None else sizes.to(self.device)
        return (squares[:, : len(sizes)].clamp(min=0).sqrt() / sizes).amax(dim=1)

    def shift(self, c: Tensor, share: float) -> None:
        """From now on, take a share of a steady problem's residuals at `c` off all others."""
        for form in self.forms:
            form.shifts = {}
            if share:
                found = form.residuals(c.to(self.device).flatten(1), 0.0, 1.0, False)
                form.shifts = {slab: share * residual for slab, residual, _ in found}

    def squares(self, c: Tensor, start: float, size: float) -> Squares:
        """The loss by its parts."""
        flat = c.to(self.device).flatten(1)
        return {
            form: joined([form.squares(slab, r, size) for slab, r, _ in form.residuals(flat, start, size, False)])
            for form in self.forms
        }

    def jacobians(self, c: Tensor, start: float, size: float) -> list[Jacobian]:
        """The Jacobian of each form's residual."""
        flat, found = c.to(self.device).flatten(1), []
        for form in self._holding:
            varying = [s for *_, s in form.residuals(flat, start, size, True)] if form.varying else None
            found.append(Jacobian(form, form.in_time(size), varying or [{} for _ in form.block.slabs]))
        return found

    def linearise(self, c: Tensor, start: float, size: float, weights: Weights) -> Linearisation:
        """All that a step of Newton's method needs, in one pass over the points."""
        flat = c.to(self.device).flatten(1)
        gradient, jacobians, squares = torch.zeros_like(flat), [], {}
        for form in self.forms:
            jacobian, parts = Jacobian(form, form.in_time(size), []), []
            if form in self._holding:
                jacobians.append(jacobian)
            for slab, residual, varying in form.residuals(flat, start, size, True):
                parts.append(form.squares(slab, residual, size))
                jacobian.slopes.append(varying)
                if form in self._holding:
                    pulled = jacobian.pulled(slab, varying, jacobian.projected(slab, residual[None]))
                    gradient.index_add_(0, slab.index, pulled[:, 0], alpha=weights[form.term])
            squares[form] = joined(parts)
        value = sum(weights[form.term] * float(square.sum()) for form, square in squares.items()) / 2
        return Linearisation(c, value, gradient, jacobians, squares)

    def weights(self, diagonals: Iterable[tuple[Form, Tensor]]) -> Weights:
        """What each term is multiplied by: the user's factor, and for a condition its penalty too.

        The evolution equations stiffen as cells and steps shrink, so no fixed penalty would serve all levels. Each is
        set against those equations, on the basis functions that the condition touches. `diagonals` (basis functions,)
        are those of JᵀJ for each form in the band, summed over the directions.
        """
        weights = {form.term: form.term.factor for form in self.forms}
        for form in filter(self.is_scalar, self.forms):
            weights[form.term] = form.term.factor * PENALTIES.scalar
        if (evolving := self.leading()) and len(evolving) < len(weights):
            totals: dict[Term, Tensor] = {}
            for form, diagonal in diagonals:
                totals[form.term] = totals.get(form.term, 0) + diagonal
            equations = torch.stack([totals[term] for term in evolving]).sum(dim=0)
            for term, own in totals.items():
                if term not in evolving and own.any() and self.basis.balanced:
                    ratio = own.sum() / (own.square() / equations).nan_to_num(0, 0, 0).sum()
                    penalty = PENALTIES.balanced_inside if term.region == INTERIOR else PENALTIES.balanced_on_faces
                    weights[term] *= penalty * float(ratio.nan_to_num(1, 1, 1))
                elif term not in evolving and own.any():
                    touched = own > PENALTIES.touched * own.max()
                    weights[term] *= self._penalty(term) * float(equations[touched].sum() / own.sum())
        return weights

    def leading(self) -> list[Term]:
        """The equations that evolve, or else those of the highest order."""
        terms = self.blocks[0].region.terms
        inner = [term for term in terms if term not in self.kinematic and self.is_distributed(term)]
        derivatives = {term: [leaf.derivative for leaf in term.parts[0][0].fields] for term in inner}
        order = max((d.order for each in derivatives.values() for d in each), default=0)
        evolving = [term for term in inner if any(d.time for d in derivatives[term])]
        return evolving or [term for term in inner if order and any(d.order == order for d in derivatives[term])]

    def _penalty(self, term: Term) -> float:
        """How much more a condition weighs than the equations.

        The modes of a lattice can meet a fixed relation between one state's derivatives in space. What they miss of any
        other, such as u_t + u_n = 0, would be magnified, and cost many iterations.
        """
        inner = self.blocks[0]
        if term in inner.region.terms:
            defining = PENALTIES.defining if _defines(term, inner.region.terms) else 1.0
            return PENALTIES.kinematic if term in self.kinematic else defining
        forms = [form for form in self._holding if form.term is term]
        for form in forms if has_lattice(inner.domain, self.basis) else ():
            leaves = [*form.uniform, *form.varying]
            if len({(leaf.index, leaf.derivative.time) for leaf in leaves}) > 1 or (form.varying and leaves[1:]):
                return 1.0
        if not isinstance(basis := self.basis, Splines):
            return basis.penalty
        if any(leaf.derivative != VALUE for leaf in term.parts[0][0].fields):
            x = torch.cat([form.block.centres.cpu() for form in forms] or [inner.centres.cpu()]).numpy()
            walls = (np.intersect1d(x[:, axis], knots[[0, -1]]) for axis, knots in enumerate(basis.knots))
            thinnest = min(basis.axis_weights(axis, wall).min(initial=1) for axis, wall in enumerate(walls))
            return float(basis.penalty * thinnest)  # on a thin cell, all of it would drown the mean in round-off
        constrained = inner.domain.dim == 1 and any(_defines(other, inner.region.terms) for other in inner.region.terms)
        return PENALTIES.at_a_point if constrained else basis.penalty


def _defines(constraint: Term, equations: Sequence[Term]) -> bool:
    """Whether a constraint is an equation in space for a state with no rate, as Poisson's is for a potential."""
    evolving = {leaf.index for term in equations for leaf in term.parts[0][0].fields if leaf.derivative.time}
    leaves = [(leaf.index, leaf.derivative) for leaf in constraint.parts[0][0].fields]
    own, others = (max((d.order for i, d in leaves if (i in evolving) == which), default=0) for which in (False, True))
    return own > others


def joined(parts: list[Tensor], dim: int = 0) -> Tensor:
    """`torch.cat`, which spares a lone part its copy."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)


def on_block(block: Block, squares: Squares) -> Tensor:
    """The sum over a block's terms, around each of its centres, on the CPU."""
    return torch.stack([square for form, square in squares.items() if form.block is block]).sum(dim=0).cpu()


def point_weights(blocks: Sequence[Block], leading: Sequence[Term], scales: Scales, basis: Basis) -> dict[Term, Tensor]:
    """A factor (1, groups, points) for the residual of each term that holds at points, inside or on faces.

    One penalty for a whole term serves while cells and coefficients are of one size. Towards a singularity, or from one
    material to the next, the equations' hold on a basis function changes by many powers of ten, and so must the
    penalty. So these factors balance each condition against the equations beside it, point by point.
    """
    inner, problem, factors = blocks[0].scattered, scales.problem, {}
    equations = torch.zeros(basis.count, dtype=torch.float64)
    for term in leading:
        # Thin cells weigh less, and so do points near a singularity. Where both hold, the lesser weight is enough.
        near = evaluate_on(scales.singularity_weight(term.parts[0][0]), inner.points)[:, 0].numpy()
        lesser = 1 / np.maximum(near, np.sqrt(basis.thin_cell_weights(inner.points.x)))
        factors[term] = torch.tensor(lesser).view(1, *inner.shape)
        equations += _diagonal(inner, _holds(term, inner, scales) * factors[term][0, ..., None] ** 2, basis.count)
    for block in (block.scattered for block in blocks if not block.region.integral):
        for term in (t for t in block.region.terms if t not in leading and problem.is_distributed(t.parts[0][0])):
            holds = _holds(term, block, scales)
            ratios = (_diagonal(block, holds, basis.count) / equations).nan_to_num(0, 0, 0)[block.numbers]
            total, relative = block.averaged(torch.stack([holds.sum(dim=2), (holds * ratios[:, None]).sum(dim=2)]))
            known = relative > 0
            usual = (total / relative)[known].median() if known.any() else 1.0
            factors[term] = torch.where(known, total / relative, usual).sqrt()[None]
    return factors


def _holds(term: Term, block: Scattered, scales: Scales) -> Tensor:
    """How strongly a term holds each basis function at each point: (groups, points, local)."""
    expr, problem, holds = term.parts[0][0], scales.problem, torch.zeros_like(block.design[VALUE])
    typical, time = scales.offsets + _TYPICAL * scales.amplitudes, problem.variables.times([GOLDEN])
    frozen = {leaf: algebra.constant(typical[leaf.index] * (leaf.derivative == VALUE)) for leaf in expr.fields}
    for leaf in (leaf for leaf in expr.fields if leaf.index not in problem.lumped):
        check_work()
        spend(calls=50, numbers=6 * holds.numel())
        state, derivative = leaf.index, leaf.derivative
        coefficient = algebra.substitute(algebra.partial(expr, leaf), frozen)
        slope = evaluate_on(coefficient, block.points, time).nan_to_num(0, 0, 0)
        size = scales.amplitudes[state] / scales.duration**derivative.time
        holds += (size * slope.reshape(*block.shape, 1) * block.design[derivative.spatial]).square_()
    return holds.mul_(term.weight)


def _diagonal(block: Scattered, holds: Tensor, count: int) -> Tensor:
    check_work()
    local = (holds * block.roots[..., None] ** 2).sum(dim=1).flatten()
    return holds.new_zeros(count).index_add_(0, block.index, local)
