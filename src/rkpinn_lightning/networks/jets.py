"""Derivatives carried forward through any network, beside the values.

A `Jet` stands in for a tensor in the network's own `forward`. It stacks the value and its derivatives as channels, so
an operation of the network is a few operations here, however many derivatives there are. Products follow Leibniz's
rule, and elementwise functions that of Faà di Bruno.
"""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial, partialmethod, reduce
from itertools import combinations, product
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ..language import TIME_AXIS, Derivative

Index = tuple[int, ...]

_ELEMENTWISE = """
    tanh sin cos exp log log1p sqrt rsqrt reciprocal square pow sigmoid erf atan sinh cosh abs
    relu leaky_relu elu silu gelu mish softplus
""".split()  # noqa: SIM905
_LINEAR = """
    __getitem__ cat concat stack split chunk unbind view reshape flatten unflatten squeeze unsqueeze transpose permute
    expand contiguous clone sum mean neg to float double
""".split()  # noqa: SIM905


@dataclass(frozen=True)
class Plan:
    """The channels of a jet.

    `indices` lists each channel's axes, by rising order. If `gradient` is not empty, it names the channels of the
    gradient, and one more channel at the end holds the Laplacian.
    """

    indices: tuple[Index, ...]
    gradient: tuple[int, ...]

    @property
    def channels(self) -> int:
        """The number of channels."""
        return len(self.indices) + bool(self.gradient)

    @cached_property
    def order(self) -> int:
        """The highest order of any derivative."""
        return max(len(self.indices[-1]), 2 * bool(self.gradient))

    def shared(self, index: Index, factors: int) -> Iterator[tuple[int, ...]]:
        """The channels of some factors, for every way to share the derivatives in an `index` among them."""
        for owners in product(range(factors), repeat=len(index)):
            parts = ((axis for axis, owner in zip(index, owners, strict=True) if owner == k) for k in range(factors))
            yield tuple(self.indices.index(tuple(part)) for part in parts)

    def terms(self, factors: int) -> list[Counter[tuple[int, ...]]]:
        """For each channel of a product of some factors, how often each product of their channels occurs in it."""
        found = [Counter(self.shared(index, factors)) for index in self.indices]
        of_one = [tuple(each) for each in (len(self.indices) * np.eye(factors, dtype=int)).tolist()]
        of_two = [each for k in self.gradient for each in product((0, k), repeat=factors) if sum(each) == 2 * k]
        return [*found, Counter(of_one + 2 * of_two)] if self.gradient else found

    def pick(self, channels: Sequence[Tensor], derivatives: Iterable[Derivative]) -> dict[Derivative, Tensor]:
        """The channels that hold some derivatives."""
        return {d: channels[-1 if d.laplacian else self.indices.index(_index(d))] for d in sorted(derivatives)}


def _index(derivative: Derivative) -> Index:
    return (TIME_AXIS,) * derivative.time + derivative.axes


@lru_cache(maxsize=64)
def make_plan(derivatives: frozenset[Derivative], dim: int) -> Plan:
    """The smallest plan that yields the derivatives."""
    gradient = [(axis,) for axis in range(dim) if any(derivative.laplacian for derivative in derivatives)]
    wanted = {(), *gradient, *map(_index, derivatives)}
    parts = {part for index in wanted for size in range(len(index) + 1) for part in combinations(index, size)}
    indices = sorted(parts, key=lambda index: (len(index), index))
    return Plan(tuple(indices), tuple(map(indices.index, gradient)))


@lru_cache(maxsize=256)
def _cross_terms(plan: Plan, factors: int) -> tuple[list[slice | list[int]], np.ndarray]:
    """The terms of a product in which every factor is differentiated.

    They are given as each factor's channels, and a matrix that adds their products up into the channels of second and
    higher order. It is divided by the factorial of the number of factors, as a Taylor series needs.
    """
    terms = plan.terms(factors)
    crossed = sorted({each for channel in terms for each in channel if all(each)})
    columns = [[each[k] for each in crossed] for k in range(factors)]
    views = [slice(own[0], own[-1] + 1) if (np.diff(own) == 1).all() else own for own in columns]
    higher = terms[sum(len(index) < 2 for index in plan.indices) :]
    return views, np.array([[channel[each] for each in crossed] for channel in higher]) / math.factorial(factors)


class Rules(NamedTuple):
    """What the jets of one pass share: their `plan`, any `low` type for mixed precision, and constants on their device.

    `unit` (channels,) is the jet of 1. `cross` has the `_cross_terms` of two factors, of three, and so on.
    """

    plan: Plan
    low: torch.dtype | None
    unit: Tensor
    cross: list[tuple[list[Any], Tensor]]

    @classmethod
    def of(cls, plan: Plan, like: Tensor, low: torch.dtype | None = None) -> Self:
        """The rules for jets of the type and on the device of some tensor."""
        cross = []
        for channels, sums in (_cross_terms(plan, k) for k in range(2, plan.order + 1)):
            indices = [own if isinstance(own, slice) else torch.tensor(own, device=like.device) for own in channels]
            cross.append((indices, like.new_tensor(sums)))
        return cls(plan, low, like.new_tensor(np.eye(plan.channels)[0]), cross)

    def crossed(self, *stacks: Tensor) -> Tensor:
        """The terms of the product of k jets in which every factor is differentiated, divided by k!."""
        channels, sums = self.cross[len(stacks) - 2]
        terms = reduce(torch.mul, (stack[own] for stack, own in zip(stacks, channels, strict=True)))
        return torch.tensordot(sums.to(terms.dtype), terms, dims=1)

    def joined(self, value: Tensor, derivatives: Tensor, higher: list[Tensor], weight: int = 1) -> "Jet":
        """The jet of a value and its derivatives, to whose channels of higher order some terms add with a weight."""
        first, last = derivatives.split([len(derivatives) - (count := len(higher[0]) if higher else 0), count])
        return Jet(torch.cat([value, first, reduce(partial(torch.add, alpha=weight), higher, last)]), self)


class Jet:
    """A tensor and its derivatives, as a `stack` (channels, ...). What it cannot follow raises NotImplementedError."""

    def __init__(self, stack: Tensor, rules: Rules) -> None:
        self.stack, self.rules = stack, rules

    @classmethod
    def of_variables(cls, positions: Tensor, rules: Rules) -> Self:
        """The jet of the variables (points, variables) themselves."""
        slopes = np.zeros((rules.plan.channels, 1, positions.shape[1]))
        for channel, index in enumerate(rules.plan.indices):
            slopes[channel, 0, index] = len(index) == 1
        return plus(cls(positions.new_tensor(slopes), rules), positions)  # type: ignore[return-value]

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Sequence[Any], options: Any = None) -> Any:
        return _apply(function.__name__, function, *args, **options or {})

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "dtype", "device", "size", "dim", "new_tensor", "new_ones", "new_zeros"):
            return getattr(self.stack[0], name)
        return partial(self._method, name)

    def _method(self, name: str, *args: Any, **options: Any) -> Any:
        return _apply(name, getattr(Tensor, name), self, *args, **options)

    __add__ = __radd__ = partialmethod(_method, "add")
    __mul__ = __rmul__ = partialmethod(_method, "mul")
    __sub__, __rsub__ = partialmethod(_method, "sub"), partialmethod(_method, "__rsub__")
    __truediv__, __rtruediv__ = partialmethod(_method, "div"), partialmethod(_method, "__rdiv__")
    __neg__, __pow__ = partialmethod(_method, "neg"), partialmethod(_method, "pow")
    __matmul__, __getitem__ = partialmethod(_method, "matmul"), partialmethod(_method, "__getitem__")


def _padded(jet: Jet, other: Any) -> Tensor:
    """A jet's stack, with its channels ahead of all the axes of whatever it is to be broadcast against."""
    return jet.stack[(slice(None), *[None] * (getattr(other, "ndim", 0) - jet.ndim))]


def plus(a: Any, b: Any, alpha: float = 1) -> Jet:
    """The jet of a + alpha · b."""
    if not isinstance(a, Jet):
        return plus(b if alpha == 1 else b * alpha, a)
    if isinstance(b, Jet):
        return Jet(_padded(a, b).add(_padded(b, a), alpha=alpha), a.rules)
    unit = a.rules.unit.view(-1, *[1] * ((stack := _padded(a, b)).ndim - 1))
    total = stack.addcmul(unit, b, value=alpha) if isinstance(b, Tensor) else stack.add(unit, alpha=alpha * b)
    return Jet(total, a.rules)


def multiply(a: Any, b: Any) -> Jet:
    """The jet of a product."""
    if not isinstance(a, Jet):
        return multiply(b, a)
    if not isinstance(b, Jet):
        return Jet(_padded(a, b) * b, a.rules)
    left, right, rules = _padded(a, b), _padded(b, a), a.rules
    (a0, da), (b0, db) = (stack.split([1, len(stack) - 1]) for stack in (left, right))
    return rules.joined(a0 * b0, torch.addcmul(a0 * db, b0, da), [rules.crossed(left, right)] if rules.cross else [], 2)


def linear(a: Any, weight: Any, bias: Tensor | None = None) -> Jet:
    """The jet of `torch.nn.functional.linear`.

    Under mixed precision the derivatives are multiplied in the low type. The values never are: they get differenced in
    time and divided by the step, which half precision cannot bear.
    """
    if isinstance(weight, Jet) or weight.ndim != 2:
        raise NotImplementedError("a product of two jets, or with a batch of matrices")
    if (low := a.rules.low) is None:
        stack = a.stack @ weight.T
    else:  # float16 ends at 65504, which a fourth derivative soon passes, so each point's channel is scaled to 1
        value, rest = a.stack.split([1, len(a.stack) - 1])
        size = rest.detach().abs().amax(dim=-1, keepdim=True).clamp(min=1) if low == torch.float16 else 1
        stack = torch.cat([value @ weight.T, ((rest / size).to(low) @ weight.T.to(low)).to(weight.dtype) * size])
    return Jet(stack, a.rules) if bias is None else plus(Jet(stack, a.rules), bias)


def _slopes(name: str, function: Callable[[Tensor], Tensor], x: Tensor, order: int) -> list[Tensor]:
    """An elementwise function and its derivatives up to some order. The commonest have closed forms."""
    if name == "tanh" and order <= 2:
        return [y := x.tanh(), slope := 1 - y * y, -2 * y * slope][: order + 1]
    if name in ("sin", "cos"):
        pair = (x.sin(), x.cos())
        return [pair[k % 2] if k % 4 < 2 else -pair[k % 2] for k in range(name == "cos", order + 1 + (name == "cos"))]
    derivative = torch.func.grad(lambda at: function(at).sum())
    return [function(x), *(_slopes("", derivative, x, order - 1) if order else ())]


def compose(name: str, function: Callable[[Tensor], Tensor], a: Jet) -> Jet:
    """The jet of an elementwise function, by its Taylor series in the derivatives of its argument."""
    value, derivatives = a.stack.split([1, len(a.stack) - 1])
    slopes = _slopes(name, function, value, order := a.rules.plan.order)
    higher = [slopes[k] * a.rules.crossed(*[a.stack] * k) for k in range(2, order + 1)]
    return a.rules.joined(slopes[0], slopes[min(order, 1)] * derivatives, higher)


def _channel_by_channel(function: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
    """The jet of a function that is linear in all its jets together. Tensors in a list beside them are constants."""
    first, *rest = args
    jets = [each for each in first if isinstance(each, Jet)] if isinstance(first, list | tuple) else [first]
    rules = jets[0].rules
    if isinstance(first, list | tuple):
        lifted = (each if isinstance(each, Jet) else plus(Jet(0 * rules.unit, rules), each) for each in first)
        stacks: Any = [each.stack for each in lifted]
    found = torch.vmap(lambda own: function(own, *rest, **options))(first.stack if jets[0] is first else stacks)
    return tree_map_only(Tensor, partial(Jet, rules=rules), found)


_ARITHMETIC: dict[str, Callable[..., Jet]] = {
    "add": plus,
    "sub": lambda a, b: plus(a, b, -1),
    "__rsub__": lambda a, b: plus(b, a, -1),
    "mul": multiply,
    "div": lambda a, b: multiply(a, b.reciprocal() if isinstance(b, Jet) else 1 / b),
    "__rdiv__": lambda a, b: multiply(a.reciprocal(), b),
    "linear": linear,
    "matmul": lambda a, b: linear(a, b if isinstance(b, Jet) else b.T),
}


def _apply(name: str, function: Any, *args: Any, **options: Any) -> Any:
    """The jet of one of PyTorch's operations."""
    if name in _ARITHMETIC:
        return _ARITHMETIC[name](*args, **options)
    if options.pop("inplace", False) or any(isinstance(each, Jet) for each in (*args[1:], *options.values())):
        raise NotImplementedError(f"{name}, in place or of several jets")
    if name in _ELEMENTWISE:
        return compose(name, lambda x: function(x, *args[1:], **options), args[0])
    if name in _LINEAR:
        return _channel_by_channel(function, args, options)
    raise NotImplementedError(name)


@torch.inference_mode(False)
@torch.enable_grad()
def follows(network: nn.Module, inputs: int) -> bool:
    """Whether a jet gets through a network with the values that a tensor has, and with their gradients."""
    like, found = next(network.parameters(), torch.empty(0, dtype=torch.float64)), []
    y = like.new_tensor(np.sin(np.arange(3 * inputs)).reshape(3, -1))
    trained = [weight for weight in network.parameters() if weight.requires_grad]
    rules = Rules.of(make_plan(frozenset([Derivative((0, 0))]), 1), y)
    try:
        for values in (network(Jet.of_variables(y, rules)).stack[0], network(y)):
            slopes = torch.autograd.grad(values.sum(), trained, materialize_grads=True) if trained else ()
            found.append(torch.cat([each.flatten() for each in (values, *slopes)]))
    except Exception:  # a user's code can fail in any way on what is not a tensor
        return False
    return bool((found[0] - found[1]).norm() <= torch.finfo(y.dtype).eps ** 0.5 * found[1].norm())


def __getattr__(name: str) -> Any:
    """The names that a released subclass of `JetNetwork` may import for its `layer`, which is no longer called."""
    if name not in ("SparseJet", "inject", "tanh"):
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    warnings.warn(f"jets.{name} is not needed: derivatives follow `forward`. Remove `layer`.", DeprecationWarning, 2)
    return Jet
