"""The values of expressions, as tensors."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..errors import InputError
from . import algebra
from .algebra import VALUED, Constant, Coordinate, Derivative, Expr, Field, Normal, Parameter, compute
from .variables import Array, Points


def _on_one_device(args: Sequence[Tensor]) -> list[Tensor]:
    """Constants are on the CPU. A GPU takes them from there in arithmetic, but not in a power's gradient, for one."""
    device = next((arg.device for arg in args if not arg.is_cpu), None)
    return [arg.to(device) for arg in args] if device else list(args)


def _side_by_side(args: Sequence[Tensor]) -> Sequence[Tensor]:
    return torch.broadcast_tensors(*_on_one_device(args)) if args else []


def _call(function: Callable[..., Tensor], taken: tuple[int, ...], args: Sequence[Tensor]) -> Tensor:
    """A user's function, differentiated once with respect to each argument in `taken`."""
    if not taken:
        if isinstance(value := function(*args), complex) or (isinstance(value, Tensor) and value.is_complex()):
            raise InputError("a Python function must give real values. Define its two parts, and write a + i*b.")
        return torch.as_tensor(value, dtype=torch.float64, device=args[0].device if args else None)
    *earlier, last = taken

    def total(value: Tensor) -> Tensor:
        return _call(function, tuple(earlier), [*args[:last], value, *args[last + 1 :]]).sum()

    derivative: Tensor = torch.func.grad(total)(args[last])
    return derivative


def _evaluate_into(values: dict[Expr, Tensor], nodes: Iterable[Expr], leaf: Callable[[Expr], Tensor]) -> None:
    """Add the value of each of some nodes, whose operands come before them or have values already."""
    for node in nodes:
        if node in values:
            continue
        args = [values[arg] for arg in node.args]
        if node.op == "pow" and isinstance(exponent := node.args[1], Constant):
            values[node] = args[0] ** exponent.value
        elif args and type(node) is Expr:  # the commonest case, so it is tested early
            values[node] = compute(torch, node.op, args if node.op in ("add", "mul", "div") else _on_one_device(args))
        elif isinstance(node, VALUED):
            values[node] = torch.tensor(node.value, dtype=torch.float64, device="cpu")
        elif isinstance(node, algebra.Spline):
            values[node] = node.basis(args[:-1], args[-1], node.taken)
        elif isinstance(node, algebra.Call):
            values[node] = _call(node.function, node.taken, _side_by_side(args))
        elif isinstance(node, algebra.Tabulated):
            values[node] = node.function(_side_by_side(args), node.taken)
        else:  # a leaf, or a region, which equals its operand
            values[node] = args[0] if args else leaf(node)


def evaluate(expr: Expr, leaf: Callable[[Expr], Tensor], known: Mapping[Any, Tensor] | None = None) -> Tensor:
    """The value of `expr`, given the value of each leaf. `known` overrides the values of some nodes."""
    _evaluate_into(values := dict(known or {}), expr.nodes, leaf)
    return values[expr]


def evaluate_numbers(expr: Expr, values: dict[Expr, Any]) -> Any:
    """`expr` by NumPy, which is faster on a few numbers. `values` holds the leaves' values, and gains the others."""
    for node in expr.nodes:
        if node in values:
            continue
        if isinstance(node, VALUED):
            values[node] = np.float64(node.value)  # type: ignore[arg-type]  # a tuple gives an array
        elif node.op in ("call", "table", "spline", "erf", "erfc"):
            tensors = {arg: torch.tensor(values[arg]) for arg in node.args}
            _evaluate_into(tensors, [node], tensors.__getitem__)
            values[node] = tensors[node].numpy()
        else:
            values[node] = compute(np, node.op, [values[arg] for arg in node.args])
    return values[expr]


class Stages:
    """Some expressions and some `optional` ones, evaluated in stages so that the early stages can be kept.

    First comes what depends on position alone, then what depends on time too, and last what holds a field.
    """

    def __init__(self, exprs: Sequence[Expr], optional: Sequence[Expr]) -> None:
        self._exprs, self._optional, stage = exprs, optional, {}  # type: ignore[var-annotated]
        for roots, with_field in ((exprs, 2), (optional, 3)):
            for node in (node for root in roots for node in root.nodes if node not in stage):
                own = max([{"time": 1, "field": 2}.get(node.op, 0), *(stage[arg] for arg in node.args)])
                stage[node] = own if own < 2 else with_field
        self._nodes = [[node for node in stage if stage[node] == k] for k in range(4)]
        later = [{*exprs, *optional, *(arg for node in stage if stage[node] > k for arg in node.args)} for k in (0, 1)]
        self._kept = [[node for node in stage if stage[node] <= k and node in later[k]] for k in (0, 1)]
        self.timed = bool(self._nodes[1])

    def fixed(self, leaf: Callable[[Expr], Tensor]) -> dict[Expr, Tensor]:
        """The values that depend on position alone and that later stages need, given the coordinates and normals."""
        _evaluate_into(values := {}, self._nodes[0], leaf)  # type: ignore[var-annotated]
        return {node: values[node] for node in self._kept[0]}

    def in_time(self, fixed: Mapping[Expr, Tensor], times: Tensor) -> dict[Expr, Tensor]:
        """The values that hold no field and that the last stage needs, given the `fixed` ones and the times."""
        _evaluate_into(values := dict(fixed), self._nodes[1], lambda _: times)
        return {node: values[node] for node in self._kept[1]}

    def finish(self, data: Mapping[Expr, Tensor], field: Callable[[Expr], Tensor], optional: bool) -> list[Tensor]:
        """The values of the expressions, and then of the optional ones if they are wanted."""
        _evaluate_into(values := dict(data), self._nodes[2] + (self._nodes[3] if optional else []), field)
        return [values[expr] for expr in [*self._exprs, *(self._optional if optional else ())]]


def parameters_in(expr: Expr, x: Tensor) -> dict[Expr, Tensor]:
    """The values of those of an expression's parameters for which `x` (points, columns, ...) has a column."""
    return {leaf: x[:, leaf.column] for leaf in expr.find(Parameter) if leaf.column < x.shape[1]}


def evaluate_at(
    expr: Expr,
    x: Tensor,
    t: Tensor,
    values: Mapping[Derivative, Tensor] | None = None,
    normals: Tensor | None = None,
    known: Mapping[Any, Tensor] | None = None,
) -> Tensor:
    """`expr` on a table of points and times.

    `x` is (points, columns), `normals` is (points, dim), `t` is (points or 1, times), and each of the `values` is
    (points, times, fields). The result is (points, times). `known` gives the values of any integrals.
    """

    def leaf(node: Expr) -> Tensor:
        if isinstance(node, Field):
            assert values is not None
            return values[node.derivative][..., node.index]
        if isinstance(node, Normal):
            assert normals is not None
            return normals[:, node.axis, None]
        if isinstance(node, Coordinate):
            return x[:, node.axis, None]
        assert node is algebra.TIME, node.op
        return t

    result = evaluate(expr, leaf, parameters_in(expr, x[..., None]) | dict(known or {}))
    return result.to(x.device).expand(x.shape[0], t.shape[1])


def evaluate_on(expr: Expr, points: Points | Array, times: ArrayLike = (0.0,)) -> Tensor:
    """Data, which hold no field, at some points (points, dim) and at times that they share: (points, times)."""
    x, normals = (points.x, points.normals) if isinstance(points, Points) else (points, None)
    t = torch.tensor(np.asarray(times, dtype=float))[None]
    return evaluate_at(expr, torch.tensor(x), t, None, None if normals is None else torch.tensor(normals))
