"""Rows of a Jacobian with respect to a network's weights, where each row depends on one point of a query."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import torch
from torch import Tensor, nn
from torch.func import functional_call, jvp, vjp, vmap

from ..language import Derivative
from ..spaces import Query, Trial, Values
from ..work import spend
from . import jets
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


def jacobian(neural: Neural, query: Query, seeds: Values) -> Tensor:
    """The gradient of Σ seed · value over the derivatives, times and states: (points, rows, weights).

    Each seed is (rows, points, times, states). The weights are in the order of `neural.weights`.
    """
    scaling = neural.scaling
    seeds = {d: (seed * seed.new_tensor(scaling.unit(d))).to(neural.dtype) for d, seed in seeds.items()}
    positions = scaling.positions(query).to(neural.dtype)
    plan = jets.make_plan(query.derivatives, scaling.variables.dim, stack=False)
    rows, *_, states = next(iter(seeds.values())).shape
    count = sum(weight.numel() for weight in neural.weights)
    products = 3 * (1 + 2 * rows) * len(positions) * plan.channels * count
    spend(calls=150, numbers=rows * len(query.x) * count, products=products)  # as by the kernel, on any machine
    if kernel := neural.kernel(plan):
        whole = positions.new_zeros(rows, len(positions), plan.channels, states)
        for d, channel in jets.pick(whole.unbind(2), plan, seeds).items():
            channel.copy_(seeds[d].flatten(1, 2))
        return kernel.jacobian(scaling.inputs(positions), whole, query.t.shape[1])

    module = _Derivatives(neural, query.derivatives)
    names = {id(weight): name for name, weight in module.named_parameters()}
    weights = {names[id(weight)]: weight.detach() for weight in neural.weights}

    def of_one_point(positions: Tensor, seeds: Values) -> Tensor:
        pull_back = vjp(lambda weights: functional_call(module, weights, (positions,)), weights)[1]
        (gradients,) = vmap(pull_back)({d: seeds[d] for d in sorted(seeds)})
        return torch.cat([gradients[name].reshape(len(gradients[name]), -1) for name in weights], dim=1)

    return vmap(of_one_point, in_dims=(0, 1))(positions.unflatten(0, (len(query.x), -1)), seeds)  # type: ignore[no-any-return]


class _Derivatives(nn.Module):
    """Derivatives of a network's outputs, by operations that `torch.func` can transform."""

    def __init__(self, neural: Neural, wanted: frozenset[Derivative]) -> None:
        super().__init__()
        self.neural, self.wanted = neural, wanted

    def forward(self, positions: Tensor) -> Values:
        neural, dim = self.neural, self.neural.scaling.variables.dim
        if neural.forward_mode:
            return neural.carried(neural.scaling.inputs(positions), self.wanted)

        def along(function: Callable[[Tensor], Tensor], axis: int) -> Callable[[Tensor], Tensor]:
            direction = torch.eye(positions.shape[1], dtype=positions.dtype, device=positions.device)[axis]
            return lambda at: jvp(function, (at,), (direction.expand_as(at),))[1]

        take = partial(reduce, along)
        outputs: Callable[[Tensor], Tensor] = lambda at: neural.network(neural.scaling.inputs(at))  # noqa: E731
        terms = {d: d.summands(dim) for d in sorted(self.wanted)}
        return {d: reduce(torch.add, (take(axes, outputs)(positions) for axes in sums)) for d, sums in terms.items()}
