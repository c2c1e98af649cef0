"""Rows of a Jacobian with respect to a network's weights, where each row depends on one point of a query."""

from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.func import functional_call, jvp, vjp, vmap
from torch.nn.functional import pad

from ..spaces import Query, Trial, Values
from ..work import spend
from .jets import Jet, Plan, Rules, make_plan
from .neural import Neural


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
    names = {id(weight): name for name, weight in neural.network.named_parameters()}
    weights, rules = {names[id(weight)]: weight.detach() for weight in neural.weights}, Rules.of(plan, positions)

    def of_one_point(at: Tensor, seeds: Tensor) -> list[Tensor]:
        def channels(weights: dict[str, Tensor]) -> Tensor:
            outputs = lambda at: functional_call(neural.network, weights, (neural.scaling.inputs(at),))  # noqa: E731
            return outputs(Jet.of_variables(at, rules)).stack if neural.forward_mode else _nested(outputs, at, plan)

        (gradients,) = vmap(vjp(channels, weights)[1])(seeds.transpose(1, 2))
        return [gradient.reshape(rows, -1) for gradient in gradients.values()]

    whole = torch.cat(vmap(of_one_point)(positions, seeds), dim=2).split(list(map(len, each_at)))
    return [part[:, : own.shape[1]] for part, own in zip(whole, each_seeds, strict=True)]


def count_jacobian(neural: Neural, query: Query, rows: int) -> None:
    """Count the work of a query's rows of the Jacobian. It is the fused kernel's, on any machine."""
    entries = len(query.x) * sum(weight.numel() for weight in neural.weights)
    channels = query.t.shape[1] * make_plan(query.derivatives, neural.scaling.variables.dim).channels
    spend(calls=150, numbers=rows * entries, products=3 * (1 + 2 * rows) * channels * entries)


def _laid_out(neural: Neural, query: Query, seeds: Values, plan: Plan) -> tuple[Tensor, Tensor]:
    """The positions (points, times, variables), and the seeds (points, rows, times, channels, states) of the outputs."""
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
