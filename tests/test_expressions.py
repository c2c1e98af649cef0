import math
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import at, rod
from hypothesis import given, strategies as st

from rkpinn_lightning.errors import InputError
from rkpinn_lightning.language import algebra
from rkpinn_lightning.language.algebra import ARITIES, FUNCTIONS, LAPLACIAN, Derivative
from rkpinn_lightning.language.expressions import Scope
from rkpinn_lightning.language.variables import Span, Variables
from rkpinn_lightning.spaces.trial import derivatives_in

PLANE = Scope(Variables(np.array([[0.0, 1]] * 2), Span(0, 1))).define("u", algebra.field(0))
BINARY = {"+": torch.add, "-": torch.sub, "*": torch.mul}

# Random formulas, each as its text and as a torch function that was built without the reader.
formulas = st.recursive(
    st.one_of(
        st.sampled_from([("x", lambda p: p[0]), ("y", lambda p: p[1])]),
        st.floats(0.1, 2).map(lambda c: (repr(c), lambda p: c + 0 * p[0])),
    ),
    lambda inner: st.one_of(
        st.tuples(st.sampled_from(list(BINARY)), inner, inner).map(
            lambda a: (f"({a[1][0]} {a[0]} {a[2][0]})", lambda p: BINARY[a[0]](a[1][1](p), a[2][1](p)))
        ),
        st.tuples(st.sampled_from(["sin", "cos", "tanh", "atan"]), inner).map(
            lambda a: (f"{a[0]}({a[1][0]})", lambda p: getattr(torch, a[0])(a[1][1](p)))
        ),
        st.tuples(inner, inner).map(
            lambda a: (f"({a[0][0]}/(1 + {a[1][0]}^2))", lambda p: a[0][1](p) / (1 + a[1][1](p) ** 2))
        ),
    ),
    max_leaves=10,
)


@given(formulas, st.floats(-1, 1), st.floats(-1, 1))
def test_values_and_derivatives_agree_with_autograd(formula, x, y):
    (text, function), point = formula, torch.tensor([x, y], dtype=torch.float64)
    hessian = torch.autograd.functional.hessian(function, point)
    expected = {text: function(point), f"laplace({text})": hessian.trace(), f"diff(diff({text}, x), y)": hessian[0, 1]}
    expected[f"div(grad({text}))"] = hessian.trace()
    for source, value in expected.items():
        assert at(PLANE.scalar(source), [x, y])[0] == pytest.approx(float(value), rel=1e-9, abs=1e-9)


@given(st.text("xyut_n+-*/^()[],.<=> 019e'\"\\:@{}λ\0", max_size=25))
def test_any_text_is_read_or_refused_in_words(text):
    try:
        assert isinstance(PLANE.scalar(text), algebra.Expr)
    except InputError as error:
        assert str(error).endswith((".", "?"))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_has_the_right_slope(name):
    arguments = ["1.5 + x" if name == "acosh" else "x", "0.2 + x^2", "x^3"][: ARITIES[name]]
    expr = PLANE.scalar(f"{name}({', '.join(arguments)})")
    difference = (at(expr, [0.4 + 1e-6, 0]) - at(expr, [0.4 - 1e-6, 0])) / 2e-6
    assert at(algebra.differentiate(expr, 0, 2), [0.4, 0]) == pytest.approx(difference, abs=1e-7)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -4),
        ("2^3^2", 512),
        ("2*x^-1 + 1e-1", 1.1),
        ("1 < x <= 2", 1),
        ("where(x > 1 and not y > 5, 7, 8)", 7),
        ("(x > 3) | (y == 3)", 1),
        ("sum(i*x[i]) + prod(x[i]) + x[2] + x1", 19),
        ("dot([1, y], grad(x*y))", 9),
        ("2·π − x²", 2 * math.pi - 4),
        ("+".join(["x"] * 1000), 2000),
    ],
    ids=lambda value: str(value)[:20],
)
def test_spellings(text, value):
    assert at(PLANE.scalar(text), [2, 3])[0] == pytest.approx(value)


def test_only_the_derivatives_in_use_are_asked_for():
    assert derivatives_in([PLANE.scalar("laplace(3*u) + u_yx")]) == {LAPLACIAN, Derivative((0, 1))}
    assert derivatives_in([PLANE.scalar("div(x*grad(u))")]) == set(map(Derivative, [(0,), (0, 0), (1, 1)]))


def test_names_that_python_or_mathematics_reserve_are_free():
    problem = rod(
        fields=["E", "n"],
        parameters={"lambda": 2, "gamma": 3, "e": 5, "E_max": "lambda*gamma*e", "µ": 7},
        equations=["E_t = n", "n_t = E_xx"],
        initial={"E": "E_max", "n": "µ"},
        boundary={"all": "n_n = 0"},
        exact=None,
    )
    assert [at(problem.initial[i], [0.5])[0] for i in (0, 1)] == [30, 7]


@pytest.mark.parametrize(
    "text",
    [
        "__import__('pathlib').Path('ran').touch()",
        "open('ran', 'w')",
        "x.__class__",
        "[a for a in (1, 2)]",
        "(lambda: 1)()",
        "f'{x}'",
        "(z := 1)",
        "1j",
        "9^9^9^9",
        "1" + "0" * 5000,
        "(" * 500 + "x" + ")" * 500,
        "-" * 5000 + "x",
        "sin(" * 100 + "x" + ")" * 100,
        "x+" * 6000 + "x",
        "sum(" * 40 + "x[i]" + ")" * 40,
        "laplace(" * 25 + "tan(x*y)" + ")" * 25,
        "u_xxxxx",
        "0,5*x",
    ],
    ids=lambda text: text[:20],
)
def test_code_and_monsters_are_refused(text):
    with pytest.raises(InputError):
        PLANE.scalar(text)
    assert not Path("ran").exists()


def test_callables_get_what_their_arguments_name_and_can_be_differentiated():
    expr = PLANE.scalar(lambda t, y: t * torch.sin(y))
    np.testing.assert_allclose(at(algebra.laplace(expr, 2), [[0, 1], [0, 2]], t=3), -3 * np.sin([1, 2]))
    assert at(PLANE.scalar(lambda *x: x[0] - x[1]), [5, 1]) == 4


@pytest.mark.parametrize(
    ("source", "rough"),
    [("exp(-x^2/0.1)*u", False), ("x/(1 + t) + (t > 1)", False), ("u/x", True), ("x^-0.5", True), ("x > t", True)],
)
def test_what_may_be_rough_in_space(source, rough):
    assert algebra.may_be_rough(rod().scope.scalar(source)) == rough
