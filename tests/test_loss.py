import math

import numpy as np
import pytest
import torch
from helpers import formula, full_batch, rod, shipped
from numpy.polynomial import Legendre
from scipy.integrate import quad
from scipy.interpolate import lagrange

from rkpinn_lightning.io.config import shipped_configs
from rkpinn_lightning.loss import Loss
from rkpinn_lightning.problem import Problem
from rkpinn_lightning.problem.scales import Scales
from rkpinn_lightning.sampling import Sampler
from rkpinn_lightning.schemes import TimeGrid, make_scheme, partition
from rkpinn_lightning.training.data import SobolDataModule
from rkpinn_lightning.training.module import RKPINN

EDGES = [0, 0.1, 0.55, 1]


def projected(function, q):
    """The L2 projection on [0, 1], by adaptive quadrature."""
    basis = [Legendre.basis(n, [0, 1]) for n in range(q)]
    return sum((2 * n + 1) * quad(lambda s, p=p: function(s) * p(s), 0, 1)[0] * p for n, p in enumerate(basis))


@pytest.mark.parametrize("name", ["gauss", "radau", "lobatto", "cg", "dg", [0.1, 0.4, 0.8]])
def test_loss_equals_a_brute_force_integral(name):
    problem = rod(equations=["u_t + (1 + t)*u*u_x = u_xx + x*exp(t)"])
    scheme = make_scheme(name, 3)
    loss = Loss(problem, scheme)
    batch = full_batch(loss, EDGES, points=3)

    def integral(x, start, k):
        times = start + k * scheme.nodes
        u = lagrange(scheme.nodes, np.sin(2 * x + 3 * times))
        u_x = lagrange(scheme.nodes, 2 * np.cos(2 * x + 3 * times))

        def operator(s):
            return (1 + start + k * s) * u(s) * u_x(s) + 4 * u(s)

        def source(s):
            return x * np.exp(start + k * s)

        c = scheme.collocation
        pi_operator = projected(operator, 3) if name == "cg" else lagrange(c, operator(c))
        pi_source = projected(source, 3) if name in ("cg", "dg") else lagrange(c, source(c))
        return k * quad(lambda s: (u.deriv()(s) / k + pi_operator(s) - pi_source(s)) ** 2, 0, 1)[0]

    intervals = list(zip(EDGES, np.diff(EDGES), strict=False))
    expected = np.mean([sum(integral(x, *i) for i in intervals) for x in batch["interior"].x[:, 0].numpy()])
    assert loss(formula(problem, "sin(2*x + 3*t)"), batch)["equation/1"].item() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("norm", "expected"), [("l2", 1 / 3), ("h1_seminorm", 1), ("h1", 4 / 3)])
def test_initial_norms(norm, expected):
    loss = Loss(problem := rod(), make_scheme("radau"), initial_norm=norm)
    value = loss(formula(problem, "sin(pi*x) + x + t"), full_batch(loss, EDGES, 4096))["initial/u"]
    assert value.item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("intervals", [5, 20])
def test_boundary_terms(intervals):
    problem = rod(domain={"box": [[0, 2], [0, 3]]}, boundary={"x_max": "u_n = 1", "all": "u = 3*x"})
    for times, factor in (("nodes", 1), ("ends", intervals)):
        loss = Loss(problem, make_scheme("gauss"), boundary_times=times)
        terms = loss(formula(problem, "3*x + 0.5"), full_batch(loss, partition(0, 1, intervals)))
        assert terms["boundary/x_max"].item() == pytest.approx(3 * 2**2 * factor)
        assert terms["boundary/all"].item() == pytest.approx(7 * 0.5**2 * factor)


@pytest.mark.parametrize("name", ["radau", "uniform", "sobol"])
@pytest.mark.parametrize("all_intervals", [True, False])
def test_every_way_of_sampling_estimates_the_same_integral(name, all_intervals):
    loss = Loss(problem := rod(), make_scheme(name))
    grid = TimeGrid(loss.scheme, partition(0, 1, 50, grading=2))
    batch = Sampler(loss, grid, 256 if all_intervals else 8192, 1, 1, all_intervals).batch([0])
    assert loss(formula(problem, "x*t^2"), batch)["equation/1"].item() == pytest.approx(4 / 9, rel=0.02)


def closed_forms():
    names = [name for name in shipped_configs() if name.startswith("gallery/")]
    texts = {name: shipped_configs()[name].read_text() for name in names}
    plain = (name for name, text in texts.items() if "complex:" not in text and "a(x)" not in text)
    return [name for name in plain if "exact:" in texts[name] and "time:" in texts[name]]


@pytest.mark.parametrize("name", closed_forms())
def test_the_exact_solution_leaves_only_truncation_error(name):
    problem = shipped(name)
    sources = dict(problem.spec["exact"])
    if "p" in problem.fields and "p" not in sources:
        sources["p"] = "(cos(2*(x - t)) + cos(2*y))*exp(-4*nu*t)/4"
    trial, scales = formula(problem, *(sources[field] for field in problem.fields)), Scales(problem)
    for scheme, q in (("radau", 1), ("gauss", 2), ("lobatto", 2), ("cg", 1), ("dg", 2), ("uniform", 1)):
        loss, norms = Loss(problem, make_scheme(scheme, q), scales), []
        for intervals in 30 * 2 ** np.arange(7):  # until the rate shows, and before round-off does
            if len(norms) > 1 and norms[-1] < 1e-4:
                break
            terms = loss(trial, full_batch(loss, partition(problem.start, problem.end, int(intervals)), 8))
            norms.append(math.sqrt(sum(value for key, value in terms.items() if key.startswith("equation"))))
            assert sum(value for key, value in terms.items() if not key.startswith("equation")) < 1e-12
        if scheme == "uniform":
            assert norms[1] < 1e-8
        else:
            assert math.log2(norms[-2] / norms[-1]) > q - 0.1


def test_units_and_offsets_do_not_change_the_scaled_loss():
    def terms(metre, second, kelvin, zero, origin):
        torch.manual_seed(0)
        problem = Problem(
            fields=["T"],
            domain={"box": [[origin, origin + 0.04 * metre], [0, 0.02 * metre]]},
            time=[5 * second, 35 * second],
            parameters={"m": metre, "s": second, "K": kelvin, "zero": zero, "origin": origin},
            equations=["T_t/s = 5e-6*m^2/s^2*laplace(T) + K/s^2"],
            initial={"T": "zero + 500*K*sin(80*(x - origin)/m)*sin(300*y/m)"},
            boundary={"x_min": "T = zero + 20*K", "all": "-20*m*T_n = 900*(T - zero)"},
        )
        model, data = RKPINN(problem, "dgm", compile=False).double(), SobolDataModule(points=64)
        data.attach(model)
        return {name: value.item() for name, value in model.loss(model.trial, data.batch(0)).items()}

    assert terms(1e3, 1e-3, 1.8, 20, -7) == pytest.approx(terms(1, 1, 1, 293, 0), rel=1e-6)
