"""Any module as the network: its forward derivatives, its default optimiser, and what a GPU is asked to do."""

import math
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import LAST, error_of, rod, trainer, write_config
from lightning.pytorch.accelerators import CPUAccelerator, CUDAAccelerator
from lightning.pytorch.plugins import MixedPrecision
from test_networks import box, compare, scaling_of
from torch import nn
from torch.fx.experimental.proxy_tensor import make_fx
from torch.nn import functional

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.io.config import read_config
from rkpinn_lightning.language.algebra import LAPLACIAN, VALUE, Derivative
from rkpinn_lightning.networks import ARCHITECTURES, Windows, replay
from rkpinn_lightning.networks.dense import JetNetwork
from rkpinn_lightning.networks.jacobian import jacobians
from rkpinn_lightning.networks.neural import Neural
from rkpinn_lightning.solvers import Ranks
from rkpinn_lightning.solvers.neural.levenberg import normal
from rkpinn_lightning.spaces.trial import Query
from rkpinn_lightning.training import trainers

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
import operations

WANTED = frozenset([VALUE, LAPLACIAN, Derivative((0, 0, 1)), Derivative((1,), time=1)])
LEVENBERG = "levenberg_marquardt"


class Around(nn.Module):
    """Two linear layers, with some function of the hidden units and of a weight between them."""

    def __init__(self, function, inputs=2, width=4):
        super().__init__()
        self.first, self.last, self.function = nn.Linear(inputs, width), nn.Linear(width, 1), function
        self.weight = nn.Parameter(torch.rand(width) + 1)

    def forward(self, y):
        return self.last(self.function(self.first(y), self.weight))


class Cube(torch.autograd.Function):
    """Autograd never sees inside this, so a jet that got through it would lose the gradient of the weight."""

    @staticmethod
    def forward(context, h, weight):
        context.saved = h, weight
        return h**3 * weight

    @staticmethod
    def backward(context, seed):
        h, weight = context.saved
        return 3 * h**2 * weight * seed, (h**3 * seed).sum(dim=0)


def aliased(h, weight):
    same = h = h * weight
    h += 1
    return torch.sin(same)


FOLLOWED = {
    "activations": lambda h, w: functional.gelu(h) + functional.silu(h * w) - nn.Softplus(2)(h) * h.sigmoid(),
    "quotients": lambda h, w: w / (2 + h.cos()) - (1 - h) / w + h / (h**2 + 1).sqrt() + 2 / torch.exp(-h),
    "pieces": lambda h, w: torch.cat([h[:, :1].tanh(), w[None, :1].expand(h.shape[0], 1), -h[..., 2:]], dim=1) * h,
    "shapes": lambda h, w: (h.unsqueeze(-1) * h.view(-1, 1, 4) * w).sin().mean(dim=2) @ torch.outer(w, w),
    "normalised": lambda h, w: torch.tanh(w - h - h.sum(1, keepdim=True)),
}
NOT_FOLLOWED = {
    "softmax": lambda h, w: torch.softmax(h * w, dim=1),
    "branch": lambda h, w: torch.where(h > 0, h**4, w * h**5),
    "in place": lambda h, w: functional.silu(h * w, inplace=True),
    "aliased": aliased,
}


def networks(function):
    problem = box(2, periodic=True)
    network, scaling = Around(function, problem.inputs).double(), scaling_of(problem, 1.5)
    query = Query(torch.rand(5, 2).double(), torch.rand(5, 2).double(), WANTED)
    return Neural(network, scaling), Neural(network, scaling, forward_mode=False), query


@pytest.mark.parametrize("name", FOLLOWED)
def test_derivatives_are_carried_through_a_users_operations_in_any_mode(name):
    carried, nested, query = networks(FOLLOWED[name])
    assert carried.forward_mode
    compare(carried, nested, query, 1e-9)
    expected = nested([query])
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            torch.testing.assert_close(carried([query]), expected)


@pytest.mark.parametrize("function", [*NOT_FOLLOWED.values(), Cube.apply], ids=[*NOT_FOLLOWED, "function"])
def test_what_a_jet_cannot_follow_is_left_to_autograd(function):
    assert not networks(function)[0].forward_mode


@pytest.mark.parametrize("name", [*FOLLOWED, "softmax", "branch"])
def test_queries_of_different_shapes_share_one_jacobian(name):
    carried, nested, first = networks((FOLLOWED | NOT_FOLLOWED)[name])
    second = Query(first.x[:3] / 2, first.t[:1, :1], frozenset([VALUE]))
    seeded = [
        (query, {d: torch.randn(rows, len(query.x), query.t.shape[1], 1).double() for d in query.derivatives})
        for query, rows in ((first, 1), (second, 2))
    ]
    for (query, seeds), found in zip(seeded, jacobians(carried, seeded), strict=True):
        sums = sum((seeds[d] * value).sum(dim=(2, 3)) for d, value in nested([query])[0].items()).T.flatten()
        rows = [torch.autograd.grad(total, nested.weights, retain_graph=True) for total in sums]
        torch.testing.assert_close(found.flatten(), torch.cat([part.flatten() for row in rows for part in row]))


@pytest.mark.parametrize("name", ["siren", "fourier", "piratenet"])
def test_the_examples_carry_derivatives(name):
    problem = box(2, periodic=False)
    network, scaling = ARCHITECTURES[name](3, 1, 4, 4).double(), scaling_of(problem, 1.5)
    for weight in network.parameters():
        nn.init.normal_(weight, std=0.5)
    query = Query(torch.rand(5, 2).double(), torch.rand(5, 2).double(), WANTED)
    carried = Neural(network, scaling)
    assert carried.forward_mode
    compare(carried, Neural(network, scaling, forward_mode=False), query, 1e-9)


@pytest.mark.parametrize("name", ["siren", "fourier", "piratenet"])
def test_an_example_converges_from_the_command_line_and_is_found_again(name):
    assert main(["fit", "--config", write_config(model={"network": name, "width": 6, "tolerance": 1e-2})]) == 0
    solution = rk.load(LAST)
    assert solution.reported.converged and solution(0.5, 1.0) == pytest.approx(math.exp(-0.1 * math.pi**2), abs=3e-3)
    assert rk.RKPINN(rod(), start=solution, width=6).network_name == name


def sines(width=8):
    return Around(lambda h, w: torch.sin(h * w), width=width)


@pytest.mark.parametrize("windows", [None, 2])
def test_a_users_module_converges_by_default_and_is_itself_trained_in_its_own_type(windows):
    model = rk.RKPINN(rod(), network := sines(), tolerance=3e-3, windows=windows)
    (runner := trainer(callbacks=[rk.Checkpoints()], enable_checkpointing=True)).fit(model, rk.SobolDataModule(64))
    assert model.settings.optimizer == LEVENBERG and model.solution.result.converged and error_of(model) < 3e-3
    assert len(Windows.within(model.trial)) >= (windows or 1)
    as_released = rk.RKPINN(rod(), network, optimizer="soap")  # which uses the module as it is
    assert error_of(as_released) < 0.1 and network(torch.zeros(1, 2)).dtype == torch.float32
    loaded = rk.load(runner.checkpoint_callback.last_model_path, network=(other := sines()))
    assert loaded(0.3, 0.8) == pytest.approx(model.solution(0.3, 0.8)) and other.weight.dtype == torch.float32
    (again := rk.RKPINN(rod(), sines(), windows=windows)).load_state_dict(model.state_dict())
    assert again.solution(0.3, 0.8) == pytest.approx(model.solution(0.3, 0.8))


@pytest.mark.parametrize(
    ("network", "more"),
    [
        (nn.Sequential(nn.Linear(2, 3), nn.Dropout(), nn.Linear(3, 1)), {}),
        (nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Linear(3, 1)), {}),
        (Around(Cube.apply), {}),
        (Around(lambda h, w: h @ torch.eye(4)), {}),
        (sines(20_000), {}),
        (sines(), {"losses": {"pull": lambda u: u(0.5, 0.5)}}),
    ],
    ids=["dropout", "batch norm", "function", "float32 only", "large", "losses"],
)
def test_a_module_that_does_not_suit_levenberg_marquardt_keeps_soap(network, more):
    (model := rk.RKPINN(rod(), network, **more)).settle(trainer())
    assert model.settings.optimizer == "soap"


def test_more_points_than_there_is_memory_for_are_refused(monkeypatch):
    monkeypatch.setattr(normal, "_MOST_ENTRIES", 100)
    with pytest.raises(rk.InputError, match=r"data\.points: 41 weights leave memory for only 20"):
        rk.solve(rod(), sines())


@pytest.mark.parametrize("precision", ["bf16-mixed", "16-mixed"])
def test_mixed_precision_keeps_the_accurate_optimiser_and_its_accuracy(precision):
    scaler = torch.amp.GradScaler("cpu") if precision == "16-mixed" else None
    trainer(plugins=MixedPrecision(precision, "cpu", scaler)).fit(model := rk.RKPINN(rod(), "dgm"))
    assert model.settings.optimizer == LEVENBERG and model.solution.result.converged and error_of(model) < 1e-4


def test_a_subclass_with_a_layer_on_jets_as_released_still_trains():
    with pytest.warns(DeprecationWarning, match="Remove `layer`"):
        from rkpinn_lightning.networks.jets import inject, linear, plus, tanh

    class Fed(JetNetwork):
        @staticmethod
        def layer(plan, weight, s, y, low):
            return tanh(plan, plus(linear(weight[:, :6], s, low), inject(weight[:, 6:], y)))

        def forward(self, y):
            y = torch.cat([y, torch.ones_like(y[:, :1])], dim=1)
            s = torch.tanh(torch.cat([torch.tanh(y @ self.first.T), y], dim=1) @ self.hidden[0].T)
            return s @ self.last[:, :-1].T + self.last[:, -1]

    model = rk.RKPINN(rod(), Fed(2, 1, 6, [nn.Parameter(torch.randn(6, 9) / 3)]), tolerance=1e-3)
    trainer().fit(model)
    assert error_of(model) < 1e-3


# A GPU's code path


def test_an_iteration_is_few_operations_with_nothing_from_the_host_and_two_waits():
    _, counts = operations.count(operations.H100(), width=6)
    assert counts and all(each.tries == 1 and 500 < each.operations.total() <= 2000 for each in counts)
    assert {(each.from_the_host, each.waits) for each in counts} == {(0, 2)}


@pytest.mark.parametrize("network", ["dgm", "fourier"])
def test_passes_that_are_recorded_and_replayed_give_the_same_run(network, monkeypatch):
    """A trace is like a CUDA graph: it fails on any look at a value, and keeps the tensors that it has closed over."""

    def values():
        settings = {"optimizer": LEVENBERG, "width": 4, "depth": 1, "windows": 2, "compile": False, "tolerance": 0.05}
        return rk.solve(rod(), network, points=32, **settings)(np.linspace(0, 1, 5), 0.7)

    def record(function, tensors):
        graph = make_fx(lambda *own: function(*own))(*tensors)
        return lambda *own: replays.append(len(own)) or graph(*own)

    expected, replays = values(), []
    monkeypatch.setattr(replay, "record", record)
    np.testing.assert_allclose(values(), expected, atol=1e-9)
    assert replays.count(1) > 10 and replays.count(2) > 4  # of the network's values, and of its Jacobian


def test_a_constant_that_is_changed_in_place_is_made_again():
    with replay.Replaying():
        first = torch.tensor([1.0])
        assert torch.tensor([1.0]) is first and first.add_(1) == 2 and torch.tensor([1.0]) == 1


def test_a_large_gpu_gets_a_wider_network_and_more_work_unless_the_width_is_given():
    for given in ({}, {"width": 5}):
        small, large = (rk.RKPINN(rod(), "dgm", optimizer=LEVENBERG, **given).solver for _ in range(2))
        small.begin(Ranks()), large.begin(operations.H100())
        grown = large.adapter.weights > 3 * small.adapter.weights, large.budget.allowed > small.budget.allowed
        assert grown == (not given, not given)


@pytest.mark.parametrize(
    ("asked", "dim", "network", "stays"),
    [("auto", 1, "dgm", False), ("auto", 2, None, False), ("auto", 2, "dgm", True), ("gpu", 1, "dgm", True)],
)
def test_a_run_too_small_for_a_gpu_leaves_it_unless_it_was_asked_for(asked, dim, network, stays):
    runner, solver = trainer(), rk.RKPINN(box(dim, False), network, optimizer=network and LEVENBERG).solver
    connector, runner.strategy.accelerator = runner._accelerator_connector, CUDAAccelerator()
    connector._accelerator_flag, connector.requested_accelerator = "cuda", asked
    trainers.check_trainer(runner, solver, fitting=True)
    assert isinstance(runner.accelerator, CUDAAccelerator if stays else CPUAccelerator)


@pytest.mark.parametrize(
    ("settings", "network", "optimizer"),
    [({}, "dgm", LEVENBERG), ({"network": "mlp"}, "mlp", "soap"), ({"learning_rate": 0.01}, "dgm", "soap")],
)
def test_the_config_for_several_gpus_keeps_the_network_and_the_accurate_optimiser(settings, network, optimizer):
    overlay = read_config("multi_gpu.yaml")
    (model := rk.RKPINN(rod(), **settings | overlay["model"])).settle(
        trainer(precision=overlay["trainer"]["precision"])
    )
    assert (model.network_name, model.settings.optimizer) == (network, optimizer)
