"""Three published architectures. Each is a plain module, which trains by the same route as a user's own."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

_FREQUENCY = 2.0  # the scale of the first layer's frequencies, for inputs of order one. Not tuned


def _output(width: int, outputs: int) -> nn.Linear:
    """A last layer that starts at zero. A random start has a large residual, and takes long to unlearn."""
    layer = nn.Linear(width, outputs)
    for weights in layer.parameters():
        nn.init.zeros_(weights)
    return layer


class Siren(nn.Module):
    """Layers of sines, with the first weights of Sitzmann and others (2020)."""

    def __init__(self, inputs: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(a, b) for a, b in pairwise([inputs, *depth * [width]]))
        self.last = _output(width, outputs)
        for k, weight in enumerate(weight for weight in self.layers.parameters() if weight.ndim == 2):
            limit = (6 / width) ** 0.5 if k else _FREQUENCY
            nn.init.uniform_(weight, -limit, limit)

    def forward(self, y: Tensor) -> Tensor:
        for layer in self.layers:
            y = torch.sin(layer(y))
        return self.last(y)  # type: ignore[no-any-return]


class FourierFeatures(nn.Module):
    """The cosines and sines of random projections of the inputs (Tancik and others, 2020). There are `width` in all."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.frequencies = nn.Parameter(_FREQUENCY * torch.randn(inputs, width))
        self.register_buffer("phases", torch.arange(width) % 2 * torch.pi / 2)

    def forward(self, y: Tensor) -> Tensor:
        return torch.sin(y @ self.frequencies + self.get_buffer("phases"))


class Fourier(nn.Sequential):
    """Fourier features, and then layers of tanh."""

    def __init__(self, inputs: int, outputs: int, width: int, depth: int) -> None:
        hidden = (part for _ in range(depth - 1) for part in (nn.Linear(width, width), nn.Tanh()))
        super().__init__(FourierFeatures(inputs, width), *hidden, _output(width, outputs))


class PirateNet(nn.Module):
    """The gated residual blocks of Wang, Li, Chen and Perdikaris (2024), each of which starts as the identity."""

    def __init__(self, inputs: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        self.features, self.gates = FourierFeatures(inputs, width), nn.Linear(width, 2 * width)
        blocks = math.ceil(depth / 3)
        self.layers = nn.ModuleList(nn.Linear(width, width) for _ in range(3 * blocks))
        self.shares, self.last = nn.Parameter(torch.zeros(blocks)), _output(width, outputs)

    def forward(self, y: Tensor) -> Tensor:
        s = self.features(y)
        u, v = torch.tanh(self.gates(s)).chunk(2, dim=-1)
        for block, share in enumerate(self.shares):
            h = s
            for k in range(3):
                h = torch.tanh(self.layers[3 * block + k](h))
                h = v + h * (u - v) if k < 2 else h
            s = s + share * (h - s)
        return self.last(s)  # type: ignore[no-any-return]
