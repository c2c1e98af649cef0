"""The real and imaginary parts of expressions.

A complex field is read as a + i·b, with two real fields and a leaf for i. Sums, products and derivatives then need no
rules of their own, and the parts are separated last.
"""

import math
from collections.abc import Callable
from functools import reduce

from ..errors import InputError
from . import algebra
from .algebra import IMAGINARY, ONE, ZERO, Deferred, Expr, apply, number_in

Pair = tuple[Expr, Expr]
_MOST_FACTORS = 16  # a higher whole power is taken in polar form


def is_complex(expr: Expr) -> bool:
    """Whether an expression holds i, even within a derivative that has been deferred."""
    return any(node is IMAGINARY or (isinstance(node, Deferred) and is_complex(node.operand)) for node in expr.nodes)


def split(expr: Expr) -> Pair:
    """An expression's real part and its imaginary part."""
    done: dict[Expr, Pair] = {}
    for node in expr.nodes:
        args = [done[arg] for arg in node.args]
        if node is IMAGINARY:
            done[node] = ZERO, ONE
        elif isinstance(node, Deferred) and is_complex(node):
            real, imaginary = split(node.operand)
            done[node] = algebra.deferred(real, node.axis), algebra.deferred(imaginary, node.axis)
        elif all(imaginary is ZERO for _, imaginary in args):
            done[node] = algebra.with_operands(node, [real for real, _ in args]) if args else node, ZERO
        elif node.op in _RULES and not (node.op == "where" and args[0][1] is not ZERO):
            done[node] = _RULES[node.op](*args)
        else:
            what = {"call": "a Python function", "table": "a table", "where": "a test"}.get(node.op, f"'{node.op}'")
            raise InputError(f"{what} needs real values, and is given complex ones. Use re(...), im(...) or abs(...).")
    return done[expr]


def joined(real: Expr, imaginary: Expr = ZERO) -> Expr:
    """The expression real + i·imaginary."""
    return real + IMAGINARY * imaginary


def real(expr: Expr) -> Expr:
    """An expression's real part. It is refused if it has an imaginary part."""
    part, imaginary = split(expr) if is_complex(expr) else (expr, ZERO)
    if imaginary is not ZERO:
        raise InputError("this is complex, where a real value is needed. Use re(...), im(...) or abs(...).")
    return part


def modulus(expr: Expr) -> Expr:
    """|expr|. The root is guarded, since its derivative at zero would be NaN."""
    square = _square(split(expr))
    return apply("where", square, apply("sqrt", square), ZERO)


def power(base: Expr, exponent: Expr) -> Expr:
    """base^exponent, with no root left in a power of a modulus, which would be singular at zero."""
    if base.op == "where" and base.args[1:] == (apply("sqrt", base.args[0]), ZERO) and number_in(exponent) >= 2:
        return base.args[0] ** (number_in(exponent) / 2)
    return base**exponent


FUNCTIONS: dict[str, Callable[[Expr], Expr]] = {
    "re": lambda z: split(z)[0],
    "im": lambda z: split(z)[1],
    "conj": lambda z: joined(split(z)[0], -split(z)[1]),
    "arg": lambda z: apply("atan2", *split(z)[::-1]),
}


def _square(z: Pair) -> Expr:
    return z[0] ** 2 + z[1] ** 2


def _times(z: Pair, w: Pair) -> Pair:
    return z[0] * w[0] - z[1] * w[1], z[0] * w[1] + z[1] * w[0]


def _over(z: Pair, w: Pair) -> Pair:
    top, bottom = (z, w[0]) if w[1] is ZERO else (_times(z, (w[0], -w[1])), _square(w))
    return top[0] / bottom, top[1] / bottom


def _exp(z: Pair) -> Pair:
    return apply("exp", z[0]) * apply("cos", z[1]), apply("exp", z[0]) * apply("sin", z[1])


def _log(z: Pair) -> Pair:
    return apply("log", _square(z)) / 2, apply("atan2", z[1], z[0])


def _power(z: Pair, w: Pair) -> Pair:
    if w[1] is ZERO and abs(exponent := number_in(w[0])) in range(1, _MOST_FACTORS + 1):
        whole = reduce(_times, [z] * int(abs(exponent)))
        return whole if exponent > 0 else _over((ONE, ZERO), whole)
    return _exp(_times(w, _log(z)))


def _addition(first: tuple[str, str], second: tuple[str, str], sign: int = 1) -> Callable[[Pair], Pair]:
    """An addition theorem: each part is a function of the real part, times one of the imaginary part."""
    return lambda z: (
        apply(first[0], z[0]) * apply(first[1], z[1]),
        sign * apply(second[0], z[0]) * apply(second[1], z[1]),
    )


_RULES: dict[str, Callable[..., Pair]] = {
    "add": lambda *terms: (algebra.add(z[0] for z in terms), algebra.add(z[1] for z in terms)),
    "mul": _times,
    "div": _over,
    "pow": _power,
    "sqrt": lambda z: _power(z, (algebra.constant(0.5), ZERO)),
    "exp": _exp,
    "log": _log,
    "log10": lambda z: _over(_log(z), (algebra.constant(math.log(10)), ZERO)),
    "sin": _addition(("sin", "cosh"), ("cos", "sinh")),
    "cos": _addition(("cos", "cosh"), ("sin", "sinh"), -1),
    "sinh": _addition(("sinh", "cos"), ("cosh", "sin")),
    "cosh": _addition(("cosh", "cos"), ("sinh", "sin")),
    "tan": lambda z: _over(_RULES["sin"](z), _RULES["cos"](z)),
    "tanh": lambda z: _over(_RULES["sinh"](z), _RULES["cosh"](z)),
    "sech": lambda z: _over((ONE, ZERO), _RULES["cosh"](z)),
    "where": lambda test, z, w: (apply("where", test[0], z[0], w[0]), apply("where", test[0], z[1], w[1])),
}
