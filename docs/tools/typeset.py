"""A config's equations as LaTeX, for the gallery. It knows only as much of the language as the examples use."""

import ast

from rkpinn_lightning.language.syntax import parse

_GREEK = ("alpha", "nu", "pi", "psi", "rho", "sigma")
_PREFIXES = {"laplace": r"\Delta ", "grad": r"\nabla ", "div": r"\nabla\cdot ", "sum": r"\sum_i ", "integral": r"\int "}
_SUM, _PRODUCT, _ATOM = range(3)  # how tightly a formula binds


def equation(source: str) -> str:
    """`left = right`, with the sign at which several are aligned."""
    return " &= ".join(_typeset(parse(side))[0] for side in source.split("="))


def _name(word: str) -> str:
    base, _, subscript = word.partition("_")
    base = f"\\{base}" if base in _GREEK else base if len(base) == 1 else rf"\mathit{{{base}}}"
    return f"{base}_{{{subscript}}}" if subscript else base


def _within(node: ast.expr, least: int) -> str:
    text, binding = _typeset(node)
    return text if binding >= least else rf"\left({text}\right)"


def _typeset(node: ast.expr) -> tuple[str, int]:
    match node:
        case ast.Constant(value) if 0 < value < 1e-3 or value >= 1e6:
            digits, power = f"{value:e}".split("e")
            return rf"{float(digits):g}\cdot 10^{{{int(power)}}}".removeprefix(r"1\cdot "), _PRODUCT
        case ast.Constant(value):
            return f"{value:g}", _ATOM
        case ast.Name(word):
            return _name(word), _ATOM
        case ast.Subscript(ast.Name(word), ast.Name(index)):
            return _name(f"{word}_{index}"), _ATOM
        case ast.List(parts):
            return rf"\left({', '.join(_within(part, _SUM) for part in parts)}\right)", _ATOM
        case ast.UnaryOp(ast.USub(), operand):
            return f"-{_within(operand, _PRODUCT)}", _PRODUCT
        case ast.BinOp(left, ast.Add() | ast.Sub() as op, right):
            return f"{_within(left, _SUM)} {'+' if isinstance(op, ast.Add) else '-'} {_within(right, _PRODUCT)}", _SUM
        case ast.BinOp(left, ast.Mult(), right):
            return rf"{_within(left, _PRODUCT)}\,{_within(right, _PRODUCT)}", _PRODUCT
        case ast.BinOp(left, ast.Div(), right):
            return rf"\frac{{{_within(left, _SUM)}}}{{{_within(right, _SUM)}}}", _PRODUCT
        case ast.BinOp(left, ast.Pow(), right):
            return f"{{{_within(left, _ATOM)}}}^{{{_within(right, _SUM)}}}", _PRODUCT
        case ast.Call(ast.Name(word), [operand]) if word in _PREFIXES:
            return _PREFIXES[word] + _within(operand, _ATOM), _PRODUCT
        case ast.Call(ast.Name("sin" | "cos" as word), [operand]):
            return rf"\{word}\left({_within(operand, _SUM)}\right)", _PRODUCT
        case ast.Call(ast.Name("abs"), [operand]):
            return f"|{_within(operand, _SUM)}|", _ATOM
        case ast.Call(ast.Name("exp"), [operand]):
            return f"e^{{{_within(operand, _SUM)}}}", _PRODUCT
        case ast.Call(ast.Name("diff"), [operand, ast.Name(axis)]):
            return rf"\partial_{axis}{_within(operand, _ATOM)}", _PRODUCT
        case ast.Call(ast.Name("at"), [operand, *place]):
            return f"{_within(operand, _ATOM)}({', '.join(_within(part, _SUM) for part in place)}, t)", _ATOM
    raise NotImplementedError(f"there is no rule to typeset {ast.unparse(node)}. Add one.")
