"""Time windows: changing them, joining them, and training them by gradients."""

import numpy as np
import pytest
import torch
from helpers import LAST, SMALL, error_of, formula, rod, trainer, write_config
from lightning.pytorch.callbacks import WeightAveraging

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.language.algebra import VALUE
from rkpinn_lightning.loss import INITIAL, Loss
from rkpinn_lightning.networks.windows import Windows
from rkpinn_lightning.problem import Scales
from rkpinn_lightning.sampling import Sampler
from rkpinn_lightning.schemes import TimeGrid, make_scheme
from rkpinn_lightning.spaces.trial import Query

X = torch.linspace(0, 1, 5, dtype=torch.float64)[:, None]


def first_window(network="dgm"):
    window = rk.RKPINN(rod(), **SMALL | {"network": network, "depth": 2, "windows": 2}).double().trial[0]
    for parameter in window.parameters():
        torch.nn.init.normal_(parameter, std=0.5)
    return window


def values(trial, *times):
    return trial([Query(X, torch.tensor([times], dtype=torch.float64), frozenset([VALUE]))])[0][VALUE]


@pytest.mark.parametrize("network", ["dgm", "mlp"])
def test_a_window_is_moved_widened_and_rescaled_without_harm(network):
    window, knots = first_window(network), np.array([0.5, 0.6, 0.75])
    before = values(window, 0, 0.5, 0.75)
    torch.testing.assert_close(values(window.moved(knots, "continued"), 0, 0.5, 0.75), before)
    torch.testing.assert_close(values(window.moved(knots, "held"), 0.5, 0.7), before[:, [1, 1]])
    torch.testing.assert_close(values(window.moved(knots, "repeated"), 0.5, 0.75), before[:, :2])
    window.neural.network = window.network.resized(11)
    window.rescale(np.array([7.0]))
    torch.testing.assert_close(after := values(window, 0, 0.5, 0.75), before)
    after.sum().backward()
    assert window.network.last.grad[:, 8:11].all()  # so the new units can be put to use


@pytest.mark.parametrize("traceable", [False, True])
def test_each_time_has_one_window_and_a_shared_one_belongs_to_the_earlier(traceable):
    windows = Windows(first := first_window())
    windows.parts.append(second := first_window().move(np.array([0.5, 0.75]), "repeated"))
    windows.traceable = traceable
    expected = torch.cat([values(first, 0, 0.5, 0.5), values(second, 0.5001, 0.75, 0.75)], dim=1)
    torch.testing.assert_close(values(windows, 0, 0.5, np.nextafter(0.5, 1), 0.5001, 0.75, 1), expected)


@pytest.mark.parametrize("norm", ["l2", "h1"])
def test_a_later_window_starts_from_the_earlier_function_and_not_from_the_data(norm):
    problem, scheme = rod(), make_scheme("radau", 2)
    earlier = formula(problem, "x*t")
    loss = Loss(problem, scheme, None, initial_norm=norm).on_window(0.5, 1.0, earlier)
    batch = {INITIAL: Sampler(loss, TimeGrid(scheme, np.array([0.5, 1.0])), 1, 1024, 1).batch([0])[INITIAL]}
    assert loss(earlier, batch)["initial/u"] == 0
    assert loss(formula(problem, "x"), batch)["initial/u"] == pytest.approx(1 / 12 + (norm == "h1") / 4, rel=1e-3)


def test_a_short_windows_boundary_term_is_a_mean_square():
    problem, scheme = rod(), make_scheme("radau", 2)
    whole, wrong = Loss(problem, scheme, Scales(problem)), formula(problem, "1")
    terms = [
        loss(wrong, Sampler(loss, TimeGrid(scheme, np.array([0.0, end])), 8, 8, 8).batch([0]))["boundary/all"]
        for loss, end in ((whole, 1.0), (whole.on_window(0, 0.01, wrong), 0.01))
    ]
    torch.testing.assert_close(*terms)


@pytest.mark.slow
def test_soap_in_windows_gives_one_solution_in_one_checkpoint(hasty):
    settings = SMALL | {"windows": 3, "intervals": 7, "steps": 240, "compile": True, "exact_dirichlet": True}
    settings |= {"learning_rate": 0.05, "input_range": 2}
    assert main(["fit", "--config", write_config(model=settings, data={"points": 32})]) == 0
    model, solution = rk.RKPINN.load_from_checkpoint(LAST), rk.load(LAST)
    assert [len(window.knots) - 1 for window in Windows.within(model.trial)] == [2, 2, 3] and error_of(model) < 0.03
    assert solution.grid.knots == pytest.approx(np.linspace(0, 1, 8))
    x, t = torch.rand(9, 1, dtype=torch.float64), torch.rand(9, dtype=torch.float64)
    program = torch.export.export(
        solution.to_module(), (x[:4], t[:4]), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}] * 2
    )
    torch.testing.assert_close(program.module()(x, t), model.solution(x, t), rtol=0, atol=1e-6)


def test_a_finished_window_is_left_alone():
    model, seen = rk.RKPINN(rod(), **SMALL, windows=2, steps=6), []

    class Watch(rk.Progress):
        def on_train_batch_end(self, *arguments):
            seen.append(model.solution(0.4, [0.3, 0.9])[:, 0])

    trainer(callbacks=[Watch()], enable_progress_bar=True).fit(model, rk.SobolDataModule(16))
    early, late = np.transpose(seen)
    assert len(set(early[2:])) == 1 and len(set(early)) == 3 and len(set(late)) == 6


def test_weights_are_not_averaged_over_windows():
    with pytest.raises(rk.InputError, match="averaged over time windows"):
        trainer(callbacks=[WeightAveraging()]).fit(rk.RKPINN(rod(), **SMALL, windows=2))
