"""The loss on some fixed points as a least-squares problem in a network's weights."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, reduce
from itertools import islice

import numpy as np
import torch
from torch import Tensor
from torch.autograd import grad

from ....errors import InputError
from ....language import Derivative
from ....loss import OBSERVATIONS, Batch, Loss, Sample, Term, count_residuals
from ....networks import Neural
from ....networks.jacobian import Leaves, count_jacobian, jacobians
from ....spaces import Query, Trial, Values
from ....work import spend
from ...ranks import CPU_ROOM, Ranks
from ...unknowns import Learnt

_BLOCK_NUMBERS = 2**20  # the most entries of the Jacobian that are made at a time, for each GB of `Ranks.room`
_KEPT_NUMBERS = 2**23  # in each GB of `Ranks.room`. A larger Jacobian is made again each time that it is needed
_BLOCK_ROWS = 128  # of a user's: so few that rows which each depend on one point leave most points out of a block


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
        size = min(_BLOCK_ROWS, max(1, CPU_ROOM * _BLOCK_NUMBERS // max(1, values)))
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
        for points in filter(len, used.split(max(1, CPU_ROOM * _BLOCK_NUMBERS // (channels * block.shape[1])))):
            shape = (-1, len(points), 1, -1)
            seeds = {d: unit[:, None, None].expand(shape) for d, unit in zip(derivatives, units, strict=True)}
            count_jacobian(self._neural, some := Query(x[points], t[points], query.derivatives), channels)
            by_weights = jacobians(self._neural, [(some, seeds)])[0].flatten(0, 1)
            spend(products=len(block) * by_weights.numel())
            block[:, : by_weights.shape[1]] += slopes[:, points].flatten(1) @ by_weights


@lru_cache(maxsize=8)
def _signs(modes: int, device: torch.device) -> Tensor:
    """Fixed random signs (points, modes)."""
    return torch.tensor(np.random.default_rng(0).choice([-1.0, 1.0], size=(4093, modes)), device=device)


def _rows(term: Term, residual: Tensor, sample: Sample, group: int) -> Tensor:
    """A term's rows, (points, rows).

    The residuals of one point's interval say nearly the same thing. Added with random signs they make one row, whose
    square has the same mean, and the work saved goes to more points.
    """
    rows = residual[:, 0] * term.factor**0.5
    if term.region == OBSERVATIONS or rows.shape[1] == 1:
        return rows
    signs = _signs(rows.shape[1], rows.device)
    return (rows * signs[sample.rows // group % len(signs)]).sum(dim=1, keepdim=True)


class LeastSquares:
    """Residuals r and their Jacobian J, of which each of the `ranks` has some rows. Sums of rows are means over ranks.

    The trial function is `around(neural)`. Each point has one interval. The unknowns come after the weights.
    The last rows are the user's `own` residuals of a trial function, which are the same on all ranks. Once linearised,
    it knows each rank's number of `rows`.
    """

    rows: Sequence[int] = ()

    def __init__(
        self,
        loss: Loss,
        around: Callable[[Trial], Trial],
        neural: Neural,
        learnt: Learnt,
        batch: Batch,
        ranks: Ranks,
        own: Callable[[Trial], dict[str, Tensor]] | None = None,
    ) -> None:
        self.loss, self.neural, self.learnt, self.batch, self._leaves = loss, neural, learnt, batch, Leaves(neural)
        self._trial = around(self._leaves)
        self.ranks, self._parameters = ranks, [*neural.weights, *learnt.parameters()]
        self._sizes = [parameter.numel() for parameter in self._parameters]
        self._count, self._unknowns = sum(self._sizes), sum(self._sizes[len(neural.weights) :])
        self.is_weight = torch.arange(self._count, device=neural.weights[0].device) < self._count - self._unknowns
        self._own = [OwnRows(lambda leaves: own(around(leaves)), neural, self._parameters)] if own else []

    @property
    def weights(self) -> Tensor:
        """The network's weights and then the problem's unknowns, as one vector."""
        return torch.cat([parameter.detach().flatten() for parameter in self._parameters])

    @weights.setter
    def weights(self, vector: Tensor) -> None:
        for parameter, part in zip(self._parameters, vector.split(self._sizes), strict=True):
            parameter.detach().copy_(part.view_as(parameter))
        self.learnt.project()

    @torch.enable_grad()
    def residual(self) -> Tensor:
        """This rank's rows at the present weights, point by point."""
        regions: dict[str, list[Tensor]] = {name: [] for name in self.batch}
        self._leaves.asked.clear()
        count_residuals(self.loss, self.batch, times=1.4)  # with the rows that are made of them
        for term, residual in self.loss.residuals(self._trial, self.batch, self.learnt.leaves()):
            group = self.loss.regions[term.region].group
            regions[term.region].append(_rows(term, residual, self.batch[term.region], group))
        self._rows = [torch.cat(rows, dim=1) for rows in regions.values()]
        plain = [self.loss.regions[name].summed(rows.detach()) for name, rows in zip(regions, self._rows, strict=True)]
        whole = torch.cat([*map(torch.flatten, plain), *(own.residual() for own in self._own)])
        self._length = len(whole)
        return whole

    def linearise(self) -> None:
        """Take the Jacobian at the present weights, at which the last `residual` must have been."""
        self._at, self._seeds, self._kept = self.weights, self._backward(), list[Tensor]()
        self._own_blocks = [own.jacobian() for own in self._own]
        self.rows = self.rows or self.ranks.gather(self._length)
        # The ranks must agree on keeping J, since they take part in making it again.
        self._large = sum(self.rows) / self.ranks.count * self._count / _KEPT_NUMBERS

    def blocks(self) -> Iterator[Tensor]:
        """This rank's Jacobian in blocks of rows, cached if they fit in memory. The work counted ignores the device."""
        if not self._kept or self._large > CPU_ROOM:
            for query, seeds in (each for queries, _ in self._seeds for each in queries):
                count_jacobian(self.neural, query, len(next(iter(seeds.values()))))
        if not self._kept and self._large <= self.ranks.room:
            self._kept = list(self._blocks())
        elif not self._kept:
            self.weights = self._at
        return iter(self._kept or self._blocks())

    @torch.enable_grad()
    def _backward(self) -> list[tuple[list[tuple[Query, Values]], Tensor]]:
        """For each region, the rows' derivatives by the network's answers and by the unknowns (points, rows, unknowns).

        A row depends on its own point alone, so one backward pass serves one row of every point. A region has a second
        query if some states are taken at a fixed point.
        """
        totals, asked = [rows.sum(dim=0) for rows in self._rows], self._leaves.asked
        sources = {(k, d): value for k, (_, values) in enumerate(asked) for d, value in values.items()}
        count_residuals(self.loss, self.batch, times=max(map(len, totals)) + 2 * self._unknowns)
        by_row = []
        for row in range(max(map(len, totals))):
            outputs = [total[row] for total in totals if row < len(total)]
            gradients = grad(outputs, list(sources.values()), retain_graph=True, materialize_grads=True)
            by_row.append(dict(zip(sources, gradients, strict=True)))

        def seeds(k: int, rows: int) -> tuple[Query, Values]:
            return asked[k][0], {d: torch.stack([p[k, d] for p in by_row[:rows]]) for d in asked[k][1]}

        return [
            ([seeds(k, rows.shape[1]) for k in range(first, len(asked), len(totals))], self._by_unknowns(rows))
            for first, rows in enumerate(self._rows)
        ]

    def _by_unknowns(self, rows: Tensor) -> Tensor:
        """The columns of J for the unknowns. Jᵀv is linear in v, so each entry's gradient by v is such a column."""
        columns, v = [rows.new_zeros(*rows.shape, 0)], torch.zeros_like(rows, requires_grad=True)
        for parameter in self.learnt.parameters():
            (pulled,) = grad(rows, parameter, v, create_graph=True, materialize_grads=True)
            columns += [grad(part, v, retain_graph=True, materialize_grads=True)[0][..., None] for part in pulled]
        return torch.cat(columns, dim=2)

    def _passes(self) -> Iterator[list[tuple[int, slice]]]:
        """For each backward pass, the regions that share it, by their numbers, and the groups of points of each."""
        most = max(1, self.ranks.room * _BLOCK_NUMBERS // self._count)
        shared, left = list[tuple[int, slice]](), most
        for number, (name, rows) in enumerate(zip(self.batch, self._rows, strict=True)):
            first, each = 0, rows.numel() // (count := len(rows) // self.loss.regions[name].group)
            while first < count:
                groups = min(max(1, left // each), count - first)
                shared.append((number, slice(first, first := first + groups)))
                if (left := left - groups * each) < each:
                    yield shared
                    shared, left = [], most
        yield from filter(None, [shared])

    def _blocks(self) -> Iterator[Tensor]:
        regions = [self.loss.regions[name] for name in self.batch]
        for shared in self._passes():
            parts = [(k, slice(g.start * regions[k].group, g.stop * regions[k].group)) for k, g in shared]
            seeded = [_some(*each, own) for k, own in parts for each in self._seeds[k][0]]
            found = iter(jacobians(self.neural, seeded))
            for k, own in parts:
                queries, by_unknowns = self._seeds[k]
                block = reduce(torch.add, islice(found, len(queries)))
                block = regions[k].summed(torch.cat([block, by_unknowns[own]], dim=2) if self._unknowns else block)
                yield block.flatten(0, 1)
        yield from filter(len, self._own_blocks)


def _some(query: Query, seeds: Values, points: slice) -> tuple[Query, Values]:
    """A query and the seeds of its backward pass, restricted to a slice of its points."""
    some = query._replace(x=query.x[points], t=query.t[points] if len(query.t) > 1 else query.t)
    return some, {d: seed[:, points] for d, seed in seeds.items()}
