"""The DGM network and a plain multilayer perceptron, which can both be widened and moved in time."""

import copy
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn.functional import linear


def _weights(rows: int, *blocks: int, gates: int = 1, gain: float = 1.0) -> nn.Parameter:
    """Glorot blocks side by side, times `gain`, then a zero bias.

    A layer's weights are one matrix so that SOAP preconditions them together, and in few operations.
    """
    columns = [torch.randn(gates * rows, size) * gain * (2 / (rows + size)) ** 0.5 for size in blocks]
    return nn.Parameter(torch.cat([*columns, torch.zeros(gates * rows, 1)], dim=1))


def _resized(old: Tensor, gates: int, state: int, width: int, kept: int) -> nn.Parameter:
    """A layer's matrix for another `width`, in which `kept` units stay. Its first `state` columns took the state."""
    columns, rest, old = width if state else 0, old.shape[1] - state, old.unflatten(0, (gates, -1))[:, :kept]
    new = (torch.randn(gates, width, columns + rest, device="cpu") / (columns + rest) ** 0.5).to(old)
    known = old[..., : min(state, kept)]
    new[:, :kept] = torch.cat([known, old.new_zeros(gates, kept, columns - known.shape[2]), old[..., state:]], dim=2)
    return nn.Parameter(new.flatten(0, 1))


def _affine(weight: Tensor, y: Tensor) -> Tensor:
    matrix, bias = weight.split(y.shape[-1], dim=1)
    return linear(y, matrix, bias.squeeze(1))


class JetNetwork(nn.Module):
    """A tanh input layer, some hidden layers of one kind, and a linear output layer."""

    def __init__(self, inputs: int, outputs: int, width: int, hidden: list[nn.Parameter]) -> None:
        super().__init__()
        self.first, self.hidden = _weights(width, inputs), nn.ParameterList(hidden)
        # A random start has a large residual and takes long to unlearn, so the output starts near zero.
        self.last = _weights(outputs, width, gain=0.05)

    @property
    def matrices(self) -> list[Tensor]:
        """The weights, from the input to the output."""
        return [self.first, *self.hidden, self.last]

    @property
    def input_matrices(self) -> list[Tensor]:
        """The matrices that take the network's input, which they do in the columns just before the bias."""
        return [matrix for matrix in self.matrices[:-1] if matrix is self.first or matrix.shape[1] > self.width + 1]

    @property
    def width(self) -> int:
        """The number of units in each layer."""
        return len(self.first)

    @torch.no_grad()
    def resized(self, width: int) -> Self:
        """A network of this kind and depth. Further units start with zero outgoing weights, so they change nothing."""
        new, kept = copy.deepcopy(self), min(width, self.width)
        new.first = _resized(self.first, 1, 0, width, kept)
        for k, matrix in enumerate(self.hidden):
            new.hidden[k] = _resized(matrix, len(matrix) // self.width, self.width, width, kept)
        columns = [self.last[:, :kept], self.last.new_zeros(len(self.last), width - kept), self.last[:, -1:]]
        new.last = nn.Parameter(torch.cat(columns, dim=1))
        return new


class DGM(JetNetwork):
    """The network of Sirignano and Spiliopoulos, with tanh in all four gates.

    Each hidden matrix stacks the gates G, Z, R and H by rows, and W, V and b by columns.

    Args:
        inputs: The number of inputs, which is `problem.inputs`.
        outputs: The number of outputs, one for each of `problem.states`.
        width: The number of units in each layer.
        depth: The number of gated layers.

    Example:
        >>> DGM(2, 1)(torch.zeros(5, 2)).shape
        torch.Size([5, 1])
    """

    def __init__(self, inputs: int, outputs: int, width: int = 20, depth: int = 4) -> None:
        layers = [_weights(width, width, inputs, gates=4, gain=0.5) for _ in range(depth)]
        super().__init__(inputs, outputs, width, layers)

    def forward(self, y: Tensor) -> Tensor:
        """(points, inputs) -> (points, outputs)."""
        s = torch.tanh(_affine(self.first, y))
        for weight in self.hidden:
            of_state, of_input = weight.split([self.width, y.shape[-1] + 1], dim=1)
            for_gates, for_h = of_state.split(3 * self.width)
            to_gates, to_h = _affine(of_input, y).split(3 * self.width, dim=-1)
            g, z, r = torch.tanh(linear(s, for_gates) + to_gates).chunk(3, dim=-1)
            h = torch.tanh(linear(s * r, for_h) + to_h)
            s = h - g * h + z * s
        return _affine(self.last, s)


class MLP(JetNetwork):
    """A multilayer perceptron with tanh layers of equal width.

    Args:
        inputs: The number of inputs, which is `problem.inputs`.
        outputs: The number of outputs, one for each of `problem.states`.
        width: The number of units in each layer.
        depth: The number of hidden layers.

    Example:
        >>> MLP(2, 1, width=8)(torch.zeros(5, 2)).shape
        torch.Size([5, 1])
    """

    def __init__(self, inputs: int, outputs: int, width: int = 64, depth: int = 4) -> None:
        super().__init__(inputs, outputs, width, [_weights(width, width) for _ in range(depth - 1)])

    def forward(self, y: Tensor) -> Tensor:
        """(points, inputs) -> (points, outputs)."""
        for weight in (self.first, *self.hidden):
            y = torch.tanh(_affine(weight, y))
        return _affine(self.last, y)
