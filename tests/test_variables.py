"""Expressions, tables and networks follow the variables that they are given: with time or not, and with parameters."""

from pathlib import Path

import numpy as np
import pytest
import torch

from rkpinn_lightning.errors import InputError
from rkpinn_lightning.geometry.domain import read_domain
from rkpinn_lightning.language.algebra import LAPLACIAN, VALUE, Derivative
from rkpinn_lightning.language.evaluation import evaluate_on
from rkpinn_lightning.language.expressions import Scope
from rkpinn_lightning.language.variables import Span, Variables
from rkpinn_lightning.networks import DGM
from rkpinn_lightning.networks.neural import Neural
from rkpinn_lightning.networks.scaling import Scaling
from rkpinn_lightning.problem.sections.data import read_points
from rkpinn_lightning.spaces.trial import Query
from rkpinn_lightning.tables import Source

FAMILY = Variables(np.array([[0.0, 2]]), None, {"nu": Span(1, 3)})


def test_an_expression_knows_only_its_variables_and_space_excludes_the_parameters():
    scope, x = Scope(FAMILY), np.array([[0.5, 2.0]])
    for text, value in {"laplace(x^2*nu^2)": 8, "diff(x*nu^3, nu)": 6, "sum(x[i])": 0.5}.items():
        assert evaluate_on(scope.scalar(text), x).item() == value
    with pytest.raises(InputError, match="'t' needs time"):
        scope.scalar("x*t")
    with pytest.raises(InputError, match="'nu' is already in use"):
        scope.define("nu", scope.scalar(1))


def test_a_table_needs_a_column_for_each_variable_and_no_other():
    domain, path = read_domain({"box": [[0, 2]]}, Scope()), Path("points.csv")
    path.write_text("nu,x\n2,0.5\n3,1\n")
    x, t = FAMILY.points_of(read_points(Source(path), domain, FAMILY, ["u"]).columns)
    assert (x.tolist(), t.tolist()) == ([[0.5, 2], [1, 3]], [0, 0])
    path.write_text("nu,x\n2,0.5\n3.1,1\n")
    with pytest.raises(InputError, match=r"row 3 \(x = 1, nu = 3.1\) is outside"):
        read_points(Source(path), domain, FAMILY, ["u"])


@pytest.mark.parametrize("time", [None, Span(2, 7)])
@pytest.mark.parametrize(("dim", "periodic"), [(1, ()), (2, (1,)), (4, ())])
def test_a_network_has_an_input_for_each_variable_and_derivatives_in_the_users_units(dim, periodic, time):
    variables = Variables(np.array([[0.0, 2]] * dim), time, {"nu": Span(1, 30)}, periodic)
    assert variables.inputs == dim + len(periodic) + 1 + bool(time)
    trial = Neural(DGM(variables.inputs, 1, 6, 1).double(), Scaling.of(variables, np.ones(1), np.full(1, 3.0), 1.5))
    x, t = (1 + torch.rand(3, dim + 1).double()).requires_grad_(), torch.full((3, 1), 3.0, dtype=torch.float64)
    by_nu, mixed = Derivative((dim,)), Derivative((0, dim))
    (values,) = trial([Query(x, t, frozenset([VALUE, LAPLACIAN, by_nu, mixed]))])
    (gradient,) = torch.autograd.grad(values[VALUE].sum(), x, create_graph=True)
    hessian = torch.stack([torch.autograd.grad(part.sum(), x, retain_graph=True)[0] for part in gradient.T], dim=1)
    expected = {
        by_nu: gradient[:, dim],
        mixed: hessian[:, 0, dim],
        LAPLACIAN: sum(hessian[:, k, k] for k in range(dim)),
    }
    for derivative, value in expected.items():
        torch.testing.assert_close(values[derivative].flatten(), value)
    assert torch.equal(trial([Query(x, t + 1, frozenset([VALUE]))])[0][VALUE], values[VALUE]) == (time is None)


def test_the_ends_of_the_time_span_are_exact():
    assert Variables(time=Span(0.1, 0.3)).times([0, 0.5, 1]).tolist() == [0.1, 0.2, 0.3]
    assert Variables(time=Span(-0.1, 0.2)).times(1) == 0.2 != -0.1 + (0.2 + 0.1)
