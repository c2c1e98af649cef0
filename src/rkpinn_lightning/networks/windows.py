"""Time windows: a network for each run of intervals, and the one trial function that they make together."""

import copy
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal, Self, cast

import numpy as np
import torch
from torch import nn

from ..language import Array
from ..schemes import TimeGrid
from ..spaces import Query, Trial, Values
from .dense import JetNetwork
from .neural import Neural, copy_weights

Start = Literal["continued", "held", "repeated"]
"""How a network starts in other times: as the same function, as its value at their start, or with the same weights."""

_ROUND_OFF = 1e-9  # of a window's last interval: a time that is so little past its end still belongs to it


class Window(Trial):
    """A network for the intervals between some `knots`, which its time input spans."""

    def __init__(self, neural: Neural, knots: Array) -> None:
        super().__init__()
        self.neural, self.knots = neural, knots

    def forward(self, queries: Sequence[Query]) -> list[Values]:
        """The values for each query."""
        return self.neural(queries)  # type: ignore[no-any-return]

    @property
    def network(self) -> JetNetwork:
        """The network, which must be a `JetNetwork` to be held, widened or rescaled."""
        return cast(JetNetwork, self.neural.network)

    @property
    def length(self) -> float:
        """The time from its first knot to its last."""
        return float(self.knots[-1] - self.knots[0])

    @torch.no_grad()
    def move(self, knots: Array, start: Start) -> Self:
        """Change the window's intervals in place, and adapt the weights as `start` says.

        Nothing is known of another network's weights, so it is continued by keeping its scaling, and is never held.
        """
        old, self.knots = self.neural.scaling, knots
        if not old.variables.time:
            return self
        new = self.neural.scaling = old.during(knots[0], knots[-1])
        if not isinstance(self.neural.network, JetNetwork):
            self.neural.scaling = replace(old) if start == "continued" else new
        elif start != "repeated":
            anchor = new.warped(knots[0]) if start == "held" else new.center[-1]
            for matrix in self.network.input_matrices:  # whose last two columns are for time and the bias
                matrix[:, -1] += matrix[:, -2] * old.stretch[-1] * (anchor - old.center[-1])
                matrix[:, -2] *= 0 if start == "held" else old.stretch[-1] / new.stretch[-1]
        return self

    def moved(self, knots: Array, start: Start) -> Self:
        """A copy on other intervals."""
        return self._copy().move(knots, start)

    @torch.no_grad()
    def take(self, other: Self) -> None:
        """Take the weights and the scaling of another window's network, if the two are of one kind."""
        mine, theirs = self.neural, other.neural
        if type(mine.network) is not type(theirs.network) or not mine.scaling.is_compatible(theirs.scaling):
            return
        movable = isinstance(mine.network, JetNetwork)
        if copy_weights(other.network.resized(self.network.width) if movable else theirs.network, mine.network):
            mine.scaling = mine.scaling.with_arrays(theirs.scaling.arrays)
            self.move(self.knots, "continued")

    def _copy(self) -> Self:
        return copy.deepcopy(self, {id(self.neural.scaling): self.neural.scaling})

    def frozen(self) -> Self:
        """A copy that gets no gradients."""
        return self._copy().requires_grad_(False)

    @torch.no_grad()
    def rescale(self, amplitudes: Array) -> None:
        """Change the amplitudes of the outputs, and the last layer with them, so that the function stays the same."""
        last, scaling = self.network.last, self.neural.scaling
        last.mul_(last.new_tensor(scaling.amplitudes / amplitudes)[:, None])
        self.neural.scaling = replace(scaling, amplitudes=amplitudes)

    def get_extra_state(self) -> dict[str, Any]:
        """The knots, as plain data."""
        return {"knots": torch.tensor(self.knots)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Take the saved knots."""
        self.knots = state["knots"].cpu().numpy()
        if self.knots.ndim != 1 or len(self.knots) < 2 or not (np.diff(self.knots) > 0).all():
            raise RuntimeError("The times of a window do not increase.")

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Take the width of the weights that are loaded next."""
        first = state.get(prefix + "neural.network.first")
        if isinstance(self.neural.network, JetNetwork) and first is not None and len(first) != self.network.width:
            self.neural.network = self.network.resized(len(first))
        super()._load_from_state_dict(state, prefix, *rest)


class Windows(Trial):
    """Windows that follow each other. A time at which two meet belongs to the earlier, so that û is continuous.

    Until they cover the time span, the last one's final values stand for the rest. Unless they are trained
    `together`, those that are loaded before the last get no gradients.
    """

    def __init__(self, first: Window, together: bool = False) -> None:
        super().__init__()
        self.parts, self.together = nn.ModuleList([first]), together

    def __len__(self) -> int:
        return len(self.parts)

    def __iter__(self) -> Iterator[Window]:
        return cast(Iterator[Window], iter(self.parts))

    def __getitem__(self, index: int) -> Window:
        return cast(Window, self.parts[index])

    @staticmethod
    def within(trial: Trial) -> "Windows":
        """The windows that a trial function is, or is built on."""
        return next(module for module in trial.modules() if isinstance(module, Windows))

    def lay(self, spans: Sequence[Array]) -> None:
        """Make a window for each array of knots, with a copy of the first one's network. A lone window is kept."""
        if len(spans) > 1:
            self.parts = nn.ModuleList([self[0].moved(knots, "repeated") for knots in spans])
        self[0].knots = spans[0]

    def grid_or(self, given: TimeGrid) -> TimeGrid:
        knots = np.concatenate([given.knots[:1], *(window.knots[1:] for window in self)])
        return TimeGrid(given.scheme, np.append(knots, given.knots[given.knots > knots[-1]]))

    def answer(self, query: Query) -> Values:
        """The values for one query, each from the window of its time."""
        shape = (query.x.shape[0], query.t.shape[1])
        x, t = query.x[:, None].expand(*shape, -1).flatten(0, 1), query.t.expand(shape).reshape(-1, 1)
        ends = [window.knots[-1] + _ROUND_OFF * (window.knots[-1] - window.knots[-2]) for window in self]
        which, t = torch.bucketize(t[:, 0].contiguous(), t.new_tensor(ends[:-1])), t.clamp(max=ends[-1])
        states = len(self[0].neural.scaling.offsets)
        values = {d: t.new_zeros(t.shape[0], 1, states) for d in query.derivatives}
        if self.traceable:
            for k, window in enumerate(self):
                answer = window([Query(x, t, query.derivatives)])[0]
                values = {d: torch.where((which == k)[:, None, None], answer[d], v) for d, v in values.items()}
        else:
            for k in which.unique().tolist():
                rows = (which == k).nonzero()[:, 0]
                for d, value in self[k]([Query(x[rows], t[rows], query.derivatives)])[0].items():
                    values[d][rows] = value
        return {d: value[:, 0].unflatten(0, shape) for d, value in values.items()}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Have as many windows as were saved. The last stays the object that it is: an optimiser may hold it."""
        count = next(k for k in itertools.count(1) if f"{prefix}parts.{k}._extra_state" not in state)
        earlier = (self[-1].frozen().requires_grad_(self.together) for _ in range(count - 1))
        self.parts = nn.ModuleList([*earlier, self[-1]])
        super()._load_from_state_dict(state, prefix, *rest)
