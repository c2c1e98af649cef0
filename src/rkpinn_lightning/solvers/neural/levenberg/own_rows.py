"""The rows of the least-squares problem that a user's own losses add."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.autograd import grad

from ....errors import InputError
from ....language import Derivative
from ....networks import Neural
from ....networks.jacobian import Leaves, jacobian
from ....spaces import Query, Trial
from ....work import spend

_BLOCK_NUMBERS = 2**22  # the most numbers of any derivative that are held at a time
_BLOCK_ROWS = 128  # few enough that rows which each depend on one point leave most points out of a block


class OwnRows:
    """Some `residuals` of a network, and their Jacobian by `parameters`, which begin with the network's weights.

    Unlike a row of the RK-PINN loss, each may depend on any number of points. So the chain rule is taken in two parts:
    autograd differentiates the rows by the network's values, and `jacobian` differentiates those by the weights.
    """

    def __init__(
        self, residuals: Callable[[Trial], dict[str, Tensor]], neural: Neural, parameters: Sequence[Tensor]
    ) -> None:
        self._residuals, self._neural, self._parameters = residuals, neural, parameters

    @torch.enable_grad()
    def residual(self) -> Tensor:
        """The user's residuals at the present weights."""
        spend(calls=500)
        self._leaves = Leaves(self._neural)
        self._rows = torch.cat(list(self._residuals(self._leaves).values()))
        if any(query.x.requires_grad for query, _ in self._leaves.asked):
            raise InputError(
                "losses: Levenberg–Marquardt cannot follow autograd through the points. Take derivatives as in"
                " u.evaluate('u_x', x, t), or set optimizer='soap'."
            )
        return self._rows.detach()

    def jacobian(self) -> Tensor:
        """The Jacobian (rows, parameters) at the weights of the last `residual`."""
        values = sum(value.numel() for _, answer in self._leaves.asked for value in answer.values())
        size = min(_BLOCK_ROWS, max(1, _BLOCK_NUMBERS // max(1, values)))
        numbers = torch.arange(len(self._rows), device=self._rows.device)
        return torch.cat([self._block((rows[:, None] == numbers).double()) for rows in numbers.split(size)])

    def _block(self, picks: Tensor) -> Tensor:
        """The rows of the Jacobian that some unit vectors pick."""
        sources = [*self._parameters, *(value for _, answer in self._leaves.asked for value in answer.values())]
        spend(calls=400, numbers=10 * len(picks) * sum(source.numel() for source in sources))
        found = grad(self._rows, sources, picks, retain_graph=True, allow_unused=True, is_grads_batched=True)
        pairs = zip(found, sources, strict=True)
        slopes = iter([picks.new_zeros(len(picks), *of.shape) if slope is None else slope for slope, of in pairs])
        block = torch.cat([next(slopes).reshape(len(picks), each.numel()) for each in self._parameters], dim=1)
        for query, answer in self._leaves.asked:
            by_values = torch.cat([next(slopes) for _ in answer], dim=3).flatten(1, 2)
            self._add_chain(block, by_values, query, list(answer))
        return block

    def _add_chain(self, block: Tensor, slopes: Tensor, query: Query, derivatives: list[Derivative]) -> None:
        """Add the `slopes` (rows, points · times, derivatives · states) times the values' own Jacobian."""
        times, channels = query.t.shape[1], slopes.shape[2]
        x, t = query.x.repeat_interleave(times, dim=0), query.t.expand(len(query.x), times).reshape(-1, 1)
        units = torch.eye(channels, dtype=slopes.dtype, device=slopes.device).chunk(len(derivatives), dim=1)
        used = slopes.any(dim=2).any(dim=0).nonzero()[:, 0]
        for points in filter(len, used.split(max(1, _BLOCK_NUMBERS // (channels * block.shape[1])))):
            shape = (-1, len(points), 1, -1)
            seeds = {d: unit[:, None, None].expand(shape) for d, unit in zip(derivatives, units, strict=True)}
            by_weights = jacobian(self._neural, Query(x[points], t[points], query.derivatives), seeds).flatten(0, 1)
            spend(products=len(block) * by_weights.numel())
            block[:, : by_weights.shape[1]] += slopes[:, points].flatten(1) @ by_weights
