"""Continuation for a steady problem, where Newton's method fails from the start that it is given.

This is Newton's homotopy: F(u) = (1 - s) F(u₀), which u₀ solves at s = 0. From rest it turns the sources and the
boundary values up together, so for a flow it raises the Reynolds number. It needs no parameter to be named.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...language import GOLDEN, VALUE, algebra
from ...language.evaluation import evaluate_on
from ...loss import Region, Term
from ...numerics.blocks import Block, make_blocks
from ...numerics.gauss_newton import Minimum
from ...numerics.interval import LeastSquaresSolver, RentingSolver
from ...numerics.system import Interval, System
from ...problem import Problem, Scales
from ...schemes import STEADY, TimeGrid
from ...spaces import Basis, Expansion, Query, Reconstruction
from ..warm_start import WarmStart


@dataclass(frozen=True)
class ContinuationPolicy:
    """The stages of the homotopy, and the test that a solution is isolated. Chosen by trial on steady flows."""

    most_stages: int = 60
    shortest_stage: float = 2.0**-12  # one that still fails is at a fold, past which this branch has no solution
    tolerance_on_the_way: float = 1e-3  # of Newton's method before the last stage
    nudges: tuple[float, ...] = (1e-2, 1e-4)  # along the weakest mode: Newton's method must come back from one,
    lost_change: float = 5e-3  # to within this share of the way
    # The gain must repeat in so many bases to within a factor. The second pair is for one that round-off may hold,
    settled_gains: tuple[tuple[int, float], ...] = ((2, 2.0), (3, 1.2))
    huge_gain: float = 1e9  # because it is above this,
    risen_gain: float = 100  # or has risen so many times


POLICY = ContinuationPolicy()


def starting_point(scales: Scales, basis: Basis, earlier: Expansion | WarmStart | None) -> Tensor:
    """The coefficients of a projection of an `earlier` solution, or else of the guess. Any other state is at rest."""
    problem, offsets, ones = scales.problem, torch.tensor(scales.offsets), basis.ones()[:, None, None]
    if earlier is None and not problem.guess:
        return ones * offsets
    mass = Term("mass", "mass", ((algebra.field(0), STEADY.operator),), 1.0)
    (block,) = make_blocks(problem.domain, Region(STEADY.nodes, (mass,)), basis)

    @cache
    def departures(slab: Block) -> Tensor:
        x, values = slab.points.x, offsets.repeat(len(slab.points.x), 1)
        if earlier is None:
            for index, guess in problem.guess.items():
                values[:, index] = evaluate_on(guess, x)[:, 0]
            return values - offsets
        if isinstance(earlier, WarmStart):
            found = torch.tensor(earlier.values(x, np.zeros(len(x))))
        else:
            found = earlier.answer(Query(torch.tensor(x), values.new_zeros(1, 1), frozenset([VALUE])))[VALUE][:, 0]
        values[:, : found.shape[1]] = found
        return (values - offsets).nan_to_num(0, 0, 0)

    changes, one = [], torch.ones(1, 1, 1, dtype=torch.float64)
    for k in range(len(offsets)):
        if k in problem.lumped or not any(departures(slab)[:, k].any() for slab in block.slabs):
            changes.append(ones * departures(block.slabs[0])[0, k])
            continue
        system = System(basis, [block], one.view(1), lambda slab, *_, k=k: {VALUE: -departures(slab)[:, k, None, None]})  # type: ignore[misc]
        changes.append(LeastSquaresSolver(system).minimise(0 * ones, Interval(0.0, 1.0, one), math.inf).c)
    return ones * offsets + torch.cat(changes, dim=2)


def continued(
    new_solver: Callable[[], RentingSolver[Any]], start: Tensor, interval: Interval, tolerance: float
) -> tuple[Minimum, RentingSolver[Any]]:
    """The steady solution that is reached from some coefficients, and its solver."""
    c, done, length, best = start, 0.0, 1.0, None
    for _ in range(POLICY.most_stages):
        share, solver = min(1.0, done + length), new_solver()
        solver.shift(start, 1 - share)
        minimum = solver.minimise(c, interval, tolerance if share == 1 else max(tolerance, POLICY.tolerance_on_the_way))
        best = minimum if share == 1 else best
        if minimum.converged:
            c, done, length = minimum.c, share, 2 * length
        else:
            length = (share - done) / 4
        if done == 1 or length < POLICY.shortest_stage or solver.system.linear:
            break
    solver.shift(start, 0.0)
    assert best is not None
    return best, solver


def weakest_mode(solver: RentingSolver[Any], c: Tensor, interval: Interval, scales: Scales) -> tuple[float, str]:
    """One step of inverse iteration at a steady solution: its gain, and in words the mode that it leads to.

    The load has no symmetry and is the same in every basis. So the gain settles under refinement if the linearised
    problem has one solution, and otherwise grows until round-off ends that. It is then given as infinite, which is seen
    by Newton's method not coming back from a nudge along the mode.
    """
    system, domain = solver.system, scales.problem.domain
    load, slopes = system.sizes.new_zeros(len(c), 1), 2 * GOLDEN ** np.arange(domain.dim) / domain.sides
    for slab in system.blocks[0].slabs:
        values = load.new_tensor(np.exp((slab.points.x - domain.bounds.mean(axis=1)) @ slopes / domain.dim**0.5))
        load.index_add_(0, slab.index, slab.moments(values.view(1, *slab.shape), [VALUE])[VALUE])
    leaves = [leaf for term in system.leading() for leaf in term.parts[0][0].fields]
    loaded = [leaf.index for leaf in leaves if leaf.derivative.order == scales.problem.order]  # and no pressure
    shares = load.new_tensor(GOLDEN ** np.arange(c.shape[2]) * np.isin(range(c.shape[2]), loaded or range(c.shape[2])))
    try:
        response = solver.response(c, interval, load * shares)
    except np.linalg.LinAlgError:
        response = math.nan * c
    gain = float(system.norms(response, torch.tensor(scales.amplitudes)))
    mode = (response / system.norms(response).cpu()).nan_to_num(0, 0, 0)
    words = _described(mode, system, scales.problem) if mode.any() else "some change"
    for nudge in POLICY.nudges if 0 < gain < math.inf else ():
        allowed = POLICY.lost_change * nudge
        if system.norms(solver.minimise(c + nudge * mode, interval, allowed / 10).c - c) <= allowed:
            return gain, words
    return math.inf, words


def gain_has_settled(gains: Sequence[float]) -> bool:
    """Whether the gains in ever finer bases show that a steady solution is isolated."""
    suspect = gains[-1] > min(POLICY.huge_gain, POLICY.risen_gain * min(gains) or math.inf)
    count, factor = POLICY.settled_gains[suspect]
    return len(gains) >= count and 0 < max(gains[-count:]) <= factor * min(gains[-count:]) < math.inf


def _described(mode: Tensor, system: System, problem: Problem) -> str:
    """Which field a mode is largest in, where, and how often it changes its sign along each axis from there."""
    grid, x = TimeGrid(STEADY, np.arange(2.0)), problem.domain.interior(512, [3]).x
    function = Reconstruction(problem, Expansion(system.basis, grid, mode.transpose(0, 1)), grid)
    values = np.abs(function.values(x, np.zeros((1, 1)))[:, 0]) / system.sizes[: len(problem.fields)].cpu().numpy()
    (point, field), counts = np.unravel_index(values.argmax(), values.shape), []
    for axis, (name, limits) in enumerate(zip(problem.coordinates[:3], problem.domain.bounds, strict=False)):
        line = np.where(np.arange(problem.dim) == axis, np.linspace(limits[0], limits[1], 200)[:, None], x[point])
        along = function.values(line[problem.domain.contains(line)], np.zeros((1, 1)))[:, 0, field]
        signs = np.sign(along[np.abs(along) > 0.05 * np.abs(along).max()])
        counts.append(f"{np.count_nonzero(np.diff(signs))} along {name}")
    place = ", ".join(f"{name} = {value:.2g}" for name, value in zip(problem.coordinates[:3], x[point], strict=False))
    return f"a mode of {problem.fields[field]} that peaks near {place}, with changes of sign: {', '.join(counts)}"
