"""Rows of a Jacobian with respect to a network's weights, where each row depends on one point of a query."""

import copy
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, jvp, vjp, vmap
from torch.nn.functional import pad

from ..spaces import Query, Trial, Values
from ..work import spend
from .jets import Jet, Plan, Rules, follows, make_plan
from .neural import Neural
from .replay import replayed


class Leaves(Trial):
    """A network whose answers are leaves of the autograd graph. `asked` keeps each query with its answer."""

    def __init__(self, neural: Neural) -> None:
        super().__init__()
        self.neural, self.asked = neural, list[tuple[Query, Values]]()

    def forward(self, queries: Sequence[Query]) -> list[Values]:
        with torch.no_grad():
            answers = [{d: v.requires_grad_() for d, v in values.items()} for values in self.neural(queries)]
        self.asked += zip(queries, answers, strict=True)
        return [dict(answer) for answer in answers]


def jacobians(neural: Neural, seeded: Sequence[tuple[Query, Values]]) -> list[Tensor]:
    """For each query, the gradient of Σ seed · value over the derivatives, times and states: (points, rows, weights).

    Each seed is (rows, points, times, states). The weights are in the order of `neural.weights`. Without the fused
    kernel, the queries are padded to the same times, rows and derivatives, and share one batched backward pass.
    """
    plans = [make_plan(query.derivatives, neural.scaling.variables.dim) for query, _ in seeded]
    if all(kernels := [neural.kernel(plan) for plan in plans]):
        parts = (_laid_out(neural, *each, plan) for each, plan in zip(seeded, plans, strict=True))
        return [
            kernel.jacobian(neural.scaling.inputs(at.flatten(0, 1)), seeds.transpose(0, 1).flatten(1, 2), at.shape[1])
            for kernel, (at, seeds) in zip(filter(None, kernels), parts, strict=True)
        ]
    plan = make_plan(frozenset().union(*(query.derivatives for query, _ in seeded)), neural.scaling.variables.dim)
    each_at, each_seeds = zip(*(_laid_out(neural, *each, plan) for each in seeded), strict=True)
    rows, times = (max(each.shape[axis] for each in each_seeds) for axis in (1, 2))
    positions = torch.cat([pad(at.mT, (0, times - at.shape[1]), "replicate").mT for at in each_at])
    seeds = torch.cat([pad(s, (0, 0, 0, 0, 0, times - s.shape[2], 0, rows - s.shape[1])) for s in each_seeds])
    if neural.forward_mode:  # so that the pass itself needs nothing from the host
        y = neural.scaling.inputs(Jet.of_variables(positions.flatten(0, 1), rules := Rules.of(plan, positions)))
        points = y.stack.unflatten(1, positions.shape[:2]).transpose(0, 1)
        rows_of = partial(_batched, neural, lambda network, stack: network(Jet(stack, rules)).stack)
        found = replayed(rows_of, neural.network, plan, points, seeds)
    else:
        nested = lambda network, at: _nested(lambda at: network(neural.scaling.inputs(at)), at, plan)  # noqa: E731
        found = _batched(neural, nested, positions, seeds)
    whole = found.split(list(map(len, each_at)))
    return [part[:, : own.shape[1]] for part, own in zip(whole, each_seeds, strict=True)]


def _batched(neural: Neural, channels: Callable[[Any, Tensor], Tensor], points: Tensor, seeds: Tensor) -> Tensor:
    """The Jacobian (points, rows, weights) by one backward pass, given the `channels` of a network at one point."""
    names = {id(weight): name for name, weight in neural.network.named_parameters()}
    weights = {names[id(weight)]: weight.detach() for weight in neural.weights}

    def of_one_point(point: Tensor, seeds: Tensor) -> list[Tensor]:
        pull_back = vjp(lambda own: channels(partial(functional_call, neural.network, own), point), weights)[1]
        return [each.reshape(len(seeds), -1) for each in vmap(pull_back)(seeds.transpose(1, 2))[0].values()]

    return torch.cat(vmap(of_one_point)(points, seeds), dim=2)


def count_jacobian(neural: Neural, query: Query, rows: int) -> None:
    """Count the work of a query's rows of the Jacobian, at the fused kernel's cost whichever code makes them."""
    entries = len(query.x) * sum(weight.numel() for weight in neural.weights)
    channels = query.t.shape[1] * make_plan(query.derivatives, neural.scaling.variables.dim).channels
    spend(calls=150, numbers=rows * entries, products=3 * (1 + 2 * rows) * channels * entries)


def _laid_out(neural: Neural, query: Query, seeds: Values, plan: Plan) -> tuple[Tensor, Tensor]:
    """The positions (points, times, variables), and the outputs' seeds (points, rows, times, channels, states)."""
    scaling, (rows, points, times, states) = neural.scaling, next(iter(seeds.values())).shape
    whole = query.x.new_zeros(rows, points, times, plan.channels, states, dtype=neural.dtype)
    for d, channel in plan.pick(whole.unbind(3), seeds).items():
        channel.copy_(seeds[d] * seeds[d].new_tensor(scaling.unit(d)))
    return scaling.positions(query).to(neural.dtype).unflatten(0, (points, times)), whole.transpose(0, 1)


def _nested(function: Callable[[Tensor], Tensor], at: Tensor, plan: Plan) -> Tensor:
    """The channels of a function that jets cannot follow, by nested forward differentiation."""

    def along(function: Callable[[Tensor], Tensor], axis: int) -> Callable[[Tensor], Tensor]:
        direction = torch.eye(at.shape[1], dtype=at.dtype, device=at.device)[axis]
        return lambda at: jvp(function, (at,), (direction.expand_as(at),))[1]

    channels = [reduce(along, index, function)(at) for index in plan.indices]
    seconds = [reduce(along, 2 * plan.indices[k], function)(at) for k in plan.gradient]
    return torch.stack([*channels, reduce(torch.add, seconds)] if seconds else channels)


@torch.inference_mode(False)
def is_pointwise(network: nn.Module, inputs: int) -> bool:
    """Whether a copy of a network in float64 can be differentiated one point at a time. Dropout rules that out."""
    try:
        own = copy.deepcopy(network).to("cpu", torch.float64)
        if not follows(own, inputs):
            vmap(lambda y: jvp(own, (y,), (y,))[1])(torch.ones(2, 3, inputs, dtype=torch.float64))
    except Exception:  # a user's code can fail in any way
        return False
    return True
