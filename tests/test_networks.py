import logging

import numpy as np
import pytest
import torch
from helpers import SMALL, formula, rod, shipped
from scipy.interpolate import BSpline

from rkpinn_lightning.errors import InputError
from rkpinn_lightning.language.algebra import LAPLACIAN, VALUE, Derivative
from rkpinn_lightning.networks import DGM, MLP
from rkpinn_lightning.networks.neural import Neural
from rkpinn_lightning.networks.scaling import Scaling
from rkpinn_lightning.problem.scales import Scales
from rkpinn_lightning.spaces import Modes
from rkpinn_lightning.spaces.basis import Basis
from rkpinn_lightning.spaces.splines import Splines
from rkpinn_lightning.spaces.trial import Query
from rkpinn_lightning.training.data import SobolDataModule
from rkpinn_lightning.training.module import RKPINN

CASES = [
    (1, [(0, 0, 0, 0), (0,)], []),
    (2, [(0, 1), (1, 1), (0, 0, 1, 1)], [LAPLACIAN, Derivative(time=1), Derivative((0,), time=1)]),
    (3, [], [LAPLACIAN]),
    (5, [(3,), (1, 1), (0, 4)], [LAPLACIAN, Derivative(time=1)]),
]


def scaling_of(problem, reach):
    scales = Scales(problem)
    return Scaling.of(problem.variables, scales.offsets, scales.amplitudes, reach)


def box(dim, periodic):
    boundary = {"x1": "periodic", "all": "u = 0"} if periodic else {"all": "u = 0"}
    return rod(
        domain={"box": [[0, 1 + i] for i in range(dim)]},
        equations="u_t = laplace(u)",
        boundary=boundary,
        initial={"u": "3*x1"},
        exact=None,
    )


def compare(fast, slow, query, tolerance):
    results = []
    for trial in (fast, slow):
        values = trial([query])[0]
        total = sum(value.square().sum() for value in values.values())
        results.append(
            ({d: values[d] for d in query.derivatives}, torch.autograd.grad(total, list(trial.parameters())))
        )
    torch.testing.assert_close(*results, rtol=tolerance, atol=tolerance)


def test_dgm_is_the_papers_network():
    network, y = DGM(3, 1).double(), torch.randn(3, dtype=torch.float64)
    assert sum(p.numel() for p in network.parameters()) == 7781
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    s = torch.tanh(network.first[:, :3] @ y + network.first[:, 3])
    for layer in network.hidden:
        w, v, b = layer[:, :20].view(4, 20, 20), layer[:, 20:23].view(4, 20, 3), layer[:, 23].view(4, 20)
        g, z, r = (torch.tanh(v[k] @ y + w[k] @ s + b[k]) for k in range(3))
        s = (1 - g) * torch.tanh(v[3] @ y + w[3] @ (s * r) + b[3]) + z * s
    torch.testing.assert_close(network(y[None])[0], network.last[:, :20] @ s + network.last[:, 20])


@pytest.mark.parametrize("kind", [DGM, MLP])
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(("dim", "axes", "more"), CASES)
def test_forward_derivatives_and_their_gradients_match_autograd(kind, periodic, dim, axes, more):
    problem = box(dim, periodic)
    network, scaling = kind(problem.inputs, 1, 6, 2).double(), scaling_of(problem, 1.5)
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.4)
    query = Query(
        torch.rand(5, dim).double(), torch.rand(5, 2).double(), frozenset([VALUE, *map(Derivative, axes), *more])
    )
    compare(Neural(network, scaling), Neural(network, scaling, forward_mode=False), query, 1e-9)


def test_derivatives_are_in_the_users_units():
    problem = shipped("steel_plate")
    trial, x, t = (
        RKPINN(problem, **SMALL).double().trial,
        torch.tensor([[0.01, 0.005]]).double(),
        torch.tensor([[3.0]]).double(),
    )

    def ask(derivative, dx=0.0, dt=0.0):
        return trial([Query(x + torch.tensor([0, dx]).double(), t + dt, frozenset([derivative]))])[0][derivative].item()

    h = 2.0**-20
    assert ask(Derivative((1,))) == pytest.approx((ask(VALUE, dx=h) - ask(VALUE, dx=-h)) / (2 * h), rel=1e-6)
    assert ask(Derivative(time=1)) == pytest.approx((ask(VALUE, dt=1e-3) - ask(VALUE, dt=-1e-3)) / 2e-3, rel=1e-6)


@pytest.mark.slow
def test_the_path_of_torch_compile_matches_autograd(caplog, monkeypatch):
    monkeypatch.setattr("rkpinn_lightning.networks.neural.has_kernel", lambda network: False)
    problem = box(1, False)
    network, scaling = MLP(2, 1, 8, 2).double(), scaling_of(problem, 1)
    query = Query(torch.rand(8, 1).double(), torch.rand(1, 4).double(), frozenset([VALUE, Derivative((0, 0))]))
    compare(Neural(network, scaling, compile=True), Neural(network, scaling, forward_mode=False), query, 1e-9)
    assert "failed" not in caplog.text


def test_without_a_compiler_it_says_so_once_and_runs(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    model, data = RKPINN(rod(), **SMALL | {"compile": True, "depth": 2}), SobolDataModule(points=8)
    data.attach(model)
    with caplog.at_level(logging.WARNING):
        losses = [sum(model.loss(model.trial, data.batch(step)).values()) for step in range(2)]
    assert torch.stack(losses).isfinite().all()
    assert len(caplog.messages) == 1 and "uncompiled" in caplog.messages[0]


@pytest.mark.parametrize("name", ["plate_with_hole", "rod_ramp", "porous_medium", "string_struck"])
def test_exact_dirichlet_conditions_hold_for_any_weights(name):
    problem = shipped(name)
    model = RKPINN(problem, **SMALL, exact_dirichlet=True).double()
    penalised, data = RKPINN(problem, **SMALL), SobolDataModule(points=64)
    data.attach(penalised)
    terms = penalised.loss(model.trial, data.batch(0))
    built_in = set(terms) - set(model.loss.names)
    assert built_in and "boundary/pipe" not in built_in
    assert max(terms[name] for name in built_in) < 1e-20 < terms["equation/1"] < np.inf


def test_a_users_distance_function_is_checked():
    model = RKPINN(rod(), **SMALL, exact_dirichlet="sin(pi*x)")
    assert abs(model.solution([0, 1], 0.3)).max() < 1e-15 < abs(model.solution(0.5, 0.3))
    with pytest.raises(InputError, match="not 0 on the boundary"):
        RKPINN(rod(), **SMALL, exact_dirichlet="x")


def test_a_network_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match=r"\(points, 2\) to \(points, 2\), one output for each of u, u_t"):
        RKPINN(shipped("string_struck"), torch.nn.Linear(2, 1))


def test_the_solution_is_the_interpolant_and_not_the_network():
    model = RKPINN(problem := rod(), **SMALL | {"intervals": 2, "stages": 1})
    model.trial = formula(problem, "x*t^2")
    np.testing.assert_allclose(model.solution([1, 1, 0.5], [0.25, 0.5, 0.75])[:, 0], [0.125, 0.25, 0.3125])
    assert model.solution(1, 0.25) == pytest.approx(0.125)
    assert model.solution.evaluate("u_xt", [0.3, 0.4], 0.75) == pytest.approx([1.5, 1.5])
    with pytest.raises(InputError, match="outside the domain or the time span"):
        model.solution(0.5, 1.1)


@pytest.mark.parametrize("order", range(5))
def test_splines_match_scipy(order):
    knots, x = np.array([0, 0.1, 0.15, 0.6, 1]), torch.rand(20, 1).double()
    splines, c = Splines((knots,), 5, ()), torch.randn(9).double()
    index, values = splines.evaluate(x, [d := Derivative((0,) * order)])
    expected = BSpline(np.pad(knots, 5, mode="edge"), c.numpy(), 5)(x[:, 0].numpy(), order)
    np.testing.assert_allclose((values[d] * c[index]).sum(dim=1), expected, rtol=1e-10)


@pytest.mark.parametrize(
    "basis",
    [
        Splines((np.linspace(0, 1, 9) ** 1.5, np.linspace(0, 2, 4)), 4, (0,)),
        Modes(np.array([[0.0, 1], [0, 2]]), np.array([[0, 0], [1, 0], [2, 3], [0, 2], [3, 1]]), (0,)),
    ],
)
def test_a_basis_is_periodic_and_has_the_right_laplacian(basis):
    c, x, h = torch.randn(basis.count).double(), torch.tensor([[0.3, 0.9], [0.7, 1.7]]).double(), 1e-4

    def u(x, d=VALUE):
        index, values = basis.evaluate(x, [d])
        return (values[d] * c[index]).sum(dim=1)

    differences = sum(u(x + e) - 2 * u(x) + u(x - e) for e in h * torch.eye(2).double()) / h**2
    torch.testing.assert_close(u(x, LAPLACIAN), differences, rtol=1e-5, atol=1e-5)
    for d in (VALUE, Derivative((0, 0, 0))):
        assert torch.isclose(*u(torch.tensor([[0, 0.4], [1, 0.4]]).double(), d))


def test_modes_along_a_ridge_follow_the_chain_rule():
    bounds, degrees = np.array([[0.0, 1]] * 3), np.array([[0, 0, 0], [1, 0, 2], [0, 2, 1], [0, 0, 4]])
    basis = Basis.restore(Modes(bounds, degrees, (), (np.array([0.6, -0.3]),)).state())
    x, h = torch.tensor([[0.3, 0.9], [0.7, 0.2]]).double(), 1e-4
    ex, ey = h * torch.eye(2).double()

    def u(x, d=VALUE):
        return basis.evaluate(x, [d]).values[d]

    mixed = (u(x + ex + ey) - u(x + ex - ey) - u(x - ex + ey) + u(x - ex - ey)) / (4 * h**2)
    torch.testing.assert_close(u(x, Derivative((0, 1))), mixed, rtol=1e-5, atol=1e-5)
    laplacian = sum(u(x + e) - 2 * u(x) + u(x - e) for e in (ex, ey)) / h**2
    torch.testing.assert_close(u(x, LAPLACIAN), laplacian, rtol=1e-5, atol=1e-5)
