"""Derivatives carried forward through a network, beside the values.

A jet is a list of channels: the value, then one tensor for each derivative in a `Plan`. Channels
are (width, points), which keeps pointwise kernels vectorised and lets a compiler fuse them all.
Two rules move a jet through any network here: Leibniz's, and tanh' = 1 - tanh².
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from ..language import TIME_AXIS, Derivative

Jet = list[Tensor]
SparseJet = Sequence[Tensor | None]
"""A jet in which None stands for zero, and a channel that is the same at every point has one column."""

Index = tuple[int, ...]
Terms = tuple[tuple[int, int, int], ...]
"""A sum of products, each given as (multiplicity, left channel, right channel)."""

EVERY_AXIS = -2
"""In a stacked plan, one channel (dim, width, points) holds a derivative along each axis in turn."""


class Plan(NamedTuple):
    """Which channels a jet has, and the terms of each in a product and in a composition.

    `indices` lists each channel's axes, by rising order. If `gradient` is not empty, it names the
    channels of the gradient, and one more channel at the end holds the Laplacian.
    """

    indices: tuple[Index, ...]
    gradient: tuple[int, ...]
    leibniz: tuple[Terms, ...]
    chain: tuple[Terms, ...]
    outer: int  # how many channels of the outer function's derivative the chain rule needs
    stacked: int  # how many axes EVERY_AXIS stands for, if it is used

    @property
    def channels(self) -> int:
        """The number of channels."""
        return len(self.indices) + bool(self.gradient)


def _index(derivative: Derivative, stacked: int) -> Index:
    if len(set(derivative.axes)) == 1 and not derivative.time and derivative.axes[0] < stacked:
        return (EVERY_AXIS,) * len(derivative.axes)
    return (TIME_AXIS,) * derivative.time + derivative.axes


def _splits(index: Index) -> Iterable[tuple[Index, Index]]:
    """Every way to share the derivatives in `index` between two factors."""
    for size in range(len(index) + 1):
        for left in combinations(range(len(index)), size):
            yield tuple(index[k] for k in left), tuple(axis for k, axis in enumerate(index) if k not in left)


@lru_cache(maxsize=64)
def make_plan(derivatives: frozenset[Derivative], dim: int, stack: bool = True) -> Plan:
    """The smallest plan that yields the derivatives. Above three dimensions it may `stack` the axes."""
    stacked = dim if stack and dim > 3 else 0
    gradient: list[Index] = []
    if any(derivative.laplacian for derivative in derivatives):
        gradient = [(EVERY_AXIS,)] if stacked else [(axis,) for axis in range(dim)]
    wanted = {(), *gradient, *(_index(derivative, stacked) for derivative in derivatives)}
    indices = sorted({left for index in wanted for left, _ in _splits(index)}, key=lambda index: (len(index), index))
    channel = {index: k for k, index in enumerate(indices)}

    def terms(pairs: Iterable[tuple[Index, Index]]) -> Terms:
        return tuple((count, channel[left], channel[right]) for (left, right), count in Counter(pairs).items())

    leibniz = tuple(terms(_splits(index)) for index in indices)
    # f(a)_x = f'(a) a_x, and Leibniz's rule takes the remaining derivatives of that product.
    chain = tuple(terms((left, right + index[-1:]) for left, right in _splits(index[:-1])) for index in indices)
    needed = [left for row in chain for _, left, _ in row] + [channel[index] for index in gradient]
    return Plan(tuple(indices), tuple(channel[index] for index in gradient), leibniz, chain, max(needed) + 1, stacked)


def pick(jet: Sequence[Tensor], plan: Plan, derivatives: Iterable[Derivative]) -> dict[Derivative, Tensor]:
    """The channels of a jet that hold some derivatives, each in the shape of the value's."""
    # One unbind, because the backward pass of each separate slice would fill a whole channel.
    channels = {i: c.unbind() if EVERY_AXIS in i else [c] for i, c in zip(plan.indices, jet, strict=False)}
    indices = {d: _index(d, plan.stacked) for d in sorted(derivatives)}
    return {d: jet[-1] if d.laplacian else channels[i][d.axes[0] if EVERY_AXIS in i else 0] for d, i in indices.items()}


def _channel(terms: Terms, a: Jet, b: SparseJet) -> Tensor:
    total = None
    for count, left, right in terms:
        if (factor := b[right]) is not None:
            term = a[left] * factor if count == 1 else count * a[left] * factor
            total = term if total is None else total + term
    return torch.zeros_like(a[0]) if total is None else total


def _dot(plan: Plan, a: Jet, b: SparseJet) -> Tensor:
    """∇a · ∇b."""
    total = _channel(tuple([(1, k, k) for k in plan.gradient]), a, b)
    return total.sum(0) if total.dim() == 3 else total


def multiply(plan: Plan, a: Jet, b: Jet) -> Jet:
    """The jet of a product."""
    product = [_channel(terms, a, b) for terms in plan.leibniz]
    if plan.gradient:
        product.append(a[0] * b[-1] + a[-1] * b[0] + 2 * _dot(plan, a, b))
    return product


def tanh(plan: Plan, a: SparseJet) -> Jet:
    """The jet of tanh(a)."""
    assert a[0] is not None
    value = 2 * torch.sigmoid(2 * a[0]) - 1  # compiled for a CPU, this is much faster than tanh
    result, prime = [value], [1 - value * value]
    for k in range(1, len(plan.indices)):
        result.append(_channel(plan.chain[k], prime, a))
        if k < plan.outer:
            first_order = len(plan.indices[k]) == 1
            prime.append(-2 * value * result[k] if first_order else -_channel(plan.leibniz[k], result, result))
    if plan.gradient:
        curvature = _dot(plan, prime, a)
        result.append(curvature if a[-1] is None else curvature + prime[0] * a[-1])
    return result


def linear(weight: Tensor, a: Jet, low: torch.dtype | None) -> Jet:
    """The jet of weight @ a.

    Under mixed precision the derivative channels are multiplied in the type `low`. The values never
    are: they get differenced in time and divided by the step, which half precision cannot bear.
    """
    if low is None:
        return [weight @ channel for channel in a]
    return [weight @ a[0]] + [_lowered_product(weight, channel, low) for channel in a[1:]]


def _lowered_product(weight: Tensor, channel: Tensor, low: torch.dtype) -> Tensor:
    if low != torch.float16:
        return (weight.to(low) @ channel.to(low)).to(weight.dtype)
    # float16 ends at 65504, which a fourth derivative soon passes, so each point's channel is scaled to at most 1.
    size = channel.detach().abs().amax(dim=-2, keepdim=True).clamp(min=1)
    return (weight.to(low) @ (channel / size).to(low)).to(weight.dtype) * size


def inject(weight: Tensor, y: SparseJet) -> list[Tensor | None]:
    """The jet of an affine map of the network's input. The last column of `weight` is the bias."""
    assert y[0] is not None
    matrix = weight[:, :-1]
    return [torch.addmm(weight[:, -1:], matrix, y[0])] + [None if c is None else matrix @ c for c in y[1:]]


def plus(a: Jet, b: SparseJet) -> Jet:
    """The jet of a sum."""
    return [p if q is None else p + q for p, q in zip(a, b, strict=True)]
