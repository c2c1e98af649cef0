"""The C++ source of a kernel: tables of a plan's terms, and then `kernel.cpp`.

Every table is formatted as integers, so nothing that a user wrote can reach the compiler.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..jets import Plan, Terms


def _calls(macro: str, rows: Iterable[Sequence[int]]) -> str:
    return "".join(f" {macro}({', '.join(f'{number:d}' for number in row)})" for row in rows)


def _sum(macro: str, channel: int, terms: Terms) -> str:
    return _calls(macro, ((channel, *term) for term in terms))


def _symmetric(terms: Terms) -> Terms:
    """The terms of a square, with each product taken once."""
    counts: Counter[tuple[int, int]] = Counter()
    for count, left, right in terms:
        counts[min(left, right), max(left, right)] += count
    return tuple((count, *pair) for pair, count in counts.items())


def kernel_source(plan: Plan, terms: Terms, inputs: int, outputs: int, gated: bool, double: bool) -> str:
    """The source for a network of any width and depth. The plan is not stacked, and `terms` are its `InputTerm`s."""
    leibniz, chain = list(plan.leibniz), list(plan.chain)
    if plan.gradient:
        laplacian = len(plan.indices)
        leibniz.append(((1, 0, laplacian), (1, laplacian, 0), *((2, k, k) for k in plan.gradient)))
        chain.append(((1, 0, laplacian), *((1, k, k) for k in plan.gradient)))
    squares = list(map(_symmetric, leibniz))
    tanh = (_sum("CHAIN", k, chain[k] if k else ()) + _sum("PRIME", k, squares[k]) for k in range(len(chain)))
    macros = {
        "REAL": "double" if double else "float",
        "GATED": f"{gated:d}",
        "INPUTS": f"{inputs:d}",
        "OUTPUTS": f"{outputs:d}",
        "CHANNELS": f"{len(leibniz):d}",
        "PRODUCT(T)": "".join(_sum("T", k, row) for k, row in enumerate(leibniz)),
        "SQUARE(T)": "".join(_sum("T", k, row) for k, row in enumerate(squares)),
        "TANH(CHAIN, PRIME)": "".join(tanh),
        "INPUT(T)": _calls("T", ((k, *term) for k, term in enumerate(terms))),
    }
    header = "".join(f"#define {name} {text}\n" for name, text in macros.items())
    return header + Path(__file__).with_name("kernel.cpp").read_text(encoding="utf-8")
