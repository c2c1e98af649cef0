"""What users of Lightning count on: hyperparameters, `self.log`, their own optimiser, subclasses and notebooks."""

import csv
import json
import logging
import os
import re
from functools import partial
from pathlib import Path

import pytest
import torch
import yaml
from helpers import LAST, QUICK, SMALL, error_of, finish, free_port, rod, summary, trainer, write_config
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard import context
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.plugins import base_plugin
from tensorboard.plugins.hparams import api_pb2, backend_context, list_session_groups

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.solvers.neural.optimizers import TORCH_OPTIMIZERS

COOLING = {"parameters": {"k": "1/10"}, "equations": "u_t = k*u_xx"}


def table_of_runs(folder):
    """The hyperparameters and the metrics of each run, as TensorBoard's own backend gives them to its HParams tab."""
    events = plugin_event_multiplexer.EventMultiplexer()
    events.AddRunsFromDirectory(folder).Reload()
    provider = data_provider.MultiplexerDataProvider(events, folder)
    backend = backend_context.Context(base_plugin.TBContext(data_provider=provider))
    request = api_pb2.ListSessionGroupsRequest(slice_size=9, allowed_statuses=[api_pb2.STATUS_UNKNOWN])
    groups = list_session_groups.Handler(context.RequestContext(), backend, "", request).run().session_groups
    return [
        {name: getattr(value, value.WhichOneof("kind")) for name, value in group.hparams.items()}
        | {metric.name.tag: metric.value for metric in group.metric_values}
        for group in groups
    ]


def test_tensorboard_compares_runs_of_the_command_line_and_of_a_users_trainer():
    assert main(["fit", "--config", write_config(problem=COOLING, model=QUICK)]) == 0
    model, runner = rk.RKPINN(rod(**COOLING), **SMALL), trainer(logger=True, max_steps=3, log_every_n_steps=1)
    runner.fit(model, rk.SobolDataModule(16))
    direct, network = table_of_runs("lightning_logs")
    assert (direct["optimizer"], direct["degree"], direct["parameters/k"]) == ("gauss_newton", 4, 0.1)
    assert [direct[key] for key in ("error", "estimated_error", "trusted")] == pytest.approx(
        [summary()["error"], summary()["estimated_error"], 1]
    )
    assert (network["optimizer"], network["width"], network["points"]) == ("soap", 8, 16)
    assert network["error"] == pytest.approx(error_of(model)) == runner.callback_metrics["error"].item()
    assert network["estimated_error"] == pytest.approx(model.solution.result.estimate.total)
    assert network["gradient_norm"] == pytest.approx(torch.cat([p.grad.flatten() for p in model.parameters()]).norm())
    for version, optimizer in enumerate(("gauss_newton", "soap")):
        saved = yaml.safe_load(Path(f"lightning_logs/version_{version}/hparams.yaml").read_text())
        assert saved["optimizer"] == optimizer and saved["parameters/k"] == 0.1
    assert torch.load(LAST)["hyper_parameters"]["degree"] == 4


def test_a_subclass_keeps_its_hyperparameters_and_gets_them_back_from_a_checkpoint(hasty):
    class Mine(rk.RKPINN):
        def __init__(self, problem, network, strength=1.0, **settings):
            super().__init__(problem, network, **settings)
            self.save_hyperparameters("strength")

    model = Mine(rod(), "dgm", strength=3.0, time_budget=1e-3)
    runner = trainer(logger=CSVLogger("logs"), callbacks=[rk.Checkpoints()], enable_checkpointing=True)
    runner.fit(model, rk.SobolDataModule(16))
    saved = yaml.safe_load(Path(runner.logger.log_dir, "hparams.yaml").read_text())
    assert saved == dict(model.hparams) and (saved["strength"], saved["optimizer"]) == (3, "levenberg_marquardt")
    assert "learning_rate" not in saved
    assert Mine.load_from_checkpoint(runner.checkpoint_callback.last_model_path).hparams.strength == 3


def test_figures_go_through_log_and_the_total_is_what_a_subclass_returns(hasty):
    class Watching(rk.RKPINN):
        def log(self, name, value, **options):
            seen[name] = float(value)
            super().log(name, value, **options)

        def training_step(self, batch, index):
            self.log("loss/total", 0.0, prog_bar=True)  # which must not clash with ours
            return super().training_step(batch, index) + 1000

    seen, runner = {}, trainer(max_steps=2, logger=TensorBoardLogger("logs"), log_every_n_steps=2)
    runner.fit(Watching(rod(), **SMALL), rk.SobolDataModule(16))
    terms = [seen[f"loss/{name}"] for name in ("equation/1", "initial/u", "boundary/all")]
    assert seen["loss/total"] == pytest.approx(1000 + sum(terms)) and seen["learning_rate"] > 0


def test_callbacks_see_the_figures_of_every_step_and_loggers_those_that_are_due(hasty):
    def watch(runner, model, outputs, *_):
        pairs.append((float(runner.callback_metrics["loss/total"]), float(outputs["loss"])))

    pairs, logger = [], CSVLogger("logs")
    runner = trainer(
        max_steps=7, logger=logger, log_every_n_steps=3, callbacks=[LambdaCallback(on_train_batch_end=watch)]
    )
    runner.fit(rk.RKPINN(rod(), **SMALL), rk.SobolDataModule(16))
    seen, returned = zip(*pairs, strict=True)
    assert seen == pytest.approx(returned) and len(set(seen)) == 7
    rows = csv.DictReader(Path(logger.log_dir, "metrics.csv").read_text().splitlines())
    logged = [float(row["loss/total"]) for row in rows if row["loss/total"]]
    assert logged == pytest.approx([*returned[2::3], returned[-1]])


def rates_of(model, steps=3):
    runner, rates = trainer(max_steps=steps), []
    model.on_train_batch_start = lambda *_: rates.append([g["lr"] for g in runner.optimizers[0].param_groups])
    runner.fit(model, rk.SobolDataModule(16))
    return [rate for step in rates for rate in step], runner.optimizers[0]


@pytest.mark.parametrize("name", sorted(TORCH_OPTIMIZERS))
def test_every_named_torch_optimiser_trains_through_two_windows(name):
    model = rk.RKPINN(rod(), **SMALL, optimizer=TORCH_OPTIMIZERS[name], windows=2)
    before = model.trial[0].network.first.clone()
    assert isinstance(rates_of(model, 2)[1], TORCH_OPTIMIZERS[name]) and model.hparams.optimizer == name
    assert not torch.equal(before, model.trial[0].network.first) and len(model.trial) == 2


def test_an_optimiser_of_ones_own_keeps_its_options_and_must_be_given_again_to_resume(hasty):
    def grouped(parameters):
        return torch.optim.AdamW([{"params": parameters[:1], "lr": 0.3}, {"params": parameters[1:]}], 0.03, eps=0.1)

    rates, optimizer = rates_of(rk.RKPINN(rod(), **SMALL, optimizer=grouped))
    assert rates == pytest.approx([0.3, 0.03, 0.2, 0.02, 0.1, 0.01]) and optimizer.defaults["eps"] == 0.1
    own, saving = (
        partial(torch.optim.SGD, momentum=0.5),
        {"callbacks": [rk.Checkpoints()], "enable_checkpointing": True},
    )
    trainer(max_steps=1, logger=True, **saving).fit(rk.RKPINN(rod(), **SMALL, optimizer=own))
    with pytest.raises(rk.InputError, match="own optimiser is not stored"):
        trainer(max_steps=2).fit(rk.RKPINN.load_from_checkpoint(LAST))
    trainer(max_steps=2).fit(again := rk.RKPINN.load_from_checkpoint(LAST, optimizer=own), ckpt_path=LAST)
    assert again.steps_done == 2 and main(["test", "--ckpt_path", LAST]) == 0
    with pytest.raises(rk.InputError, match="Give its class"):
        rk.RKPINN(rod(), optimizer=optimizer)


def test_a_loaded_model_is_trained_in_training_mode_unless_the_user_then_chooses():
    model, modes = rk.RKPINN.load_from_checkpoint(Path(__file__).parent / "released/format_1/adam/last.ckpt"), []
    watch = LambdaCallback(on_train_batch_start=lambda *_: modes.append(model.trial.training))
    assert not model.training
    trainer(max_steps=1, callbacks=[watch]).fit(model)
    trainer(max_steps=1, callbacks=[watch]).fit(model.eval())
    assert modes == [True, False]


def test_a_subclass_with_its_own_optimiser_or_scheduler_keeps_its_rate():
    class Own(rk.RKPINN):
        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.004)

    class Halving(rk.RKPINN):
        def configure_optimizers(self):
            scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer := super().configure_optimizers(), 0.5)
            return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    assert rates_of(Own(rod(), **SMALL))[0] == [0.004] * 3
    assert rates_of(Own(rod(), **SMALL, learning_rate=0.3))[0] == pytest.approx([0.3, 0.2, 0.1])
    assert rates_of(Halving(rod(), **SMALL))[0] == pytest.approx([0.015, 0.0075, 0.00375])
    with pytest.warns(rk.RunWarning, match="configure_optimizers has no effect"):
        rates_of(Own(rod(), "dgm", optimizer="levenberg_marquardt", depth=1), 1)


def test_a_subclass_may_write_hooks_without_super_and_optimise_by_hand():
    class Hooks(rk.RKPINN):
        def setup(self, *arguments, **named):
            pass

        on_train_start = on_train_batch_start = on_train_batch_end = on_fit_end = setup

    class ByHand(rk.RKPINN):
        automatic_optimization = False

        def training_step(self, batch, index):
            self.optimizers().zero_grad()
            self.manual_backward(loss := super().training_step(batch, index))
            self.optimizers().step()
            return loss

    found = []
    for kind in (rk.RKPINN, Hooks, ByHand):
        torch.manual_seed(0)
        trainer().fit(model := kind(rod(), **SMALL, steps=4))
        found.append((model.steps_done, model.solution(0.3, 0.5).item()))
    assert found[0] == found[1] == found[2]


class Empty(rk.RKPINN):
    pass


class Stepping(rk.RKPINN):
    def training_step(self, batch, index):
        return super().training_step(batch, index)


@pytest.mark.parametrize(
    ("kind", "settings", "options", "words"),
    [
        (Empty, {"network": "dgm"}, {}, ["by Levenberg", "it is the most accurate"]),
        (Empty, {}, {}, ["Direct solve", "nothing asks for a network"]),
        (Empty, {"network": "dgm"}, {"max_steps": 1}, ["by soap", "the Trainer has max_steps"]),
        (Empty, {"network": "dgm", "width": 4}, {}, ["by soap", "model.width is set"]),
        (Empty, {"optimizer": "adamw"}, {}, ["by adamw", "model.optimizer asks for it"]),
        (Stepping, {"network": "dgm"}, {}, ["by soap", "the model overrides training_step"]),
    ],
    ids=lambda value: value[1] if isinstance(value, list) else "",
)
def test_a_run_says_in_one_line_which_optimiser_it_chose_and_why(kind, settings, options, words, caplog):
    model = kind(rod(), **settings, compile=False, time_budget=1e-3)
    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        trainer(**options).fit(model, rk.SobolDataModule(8))
    (line,) = {message for message in caplog.messages if "optimiser" in message}
    assert all(word in line for word in words)


PARENT = """
import json, sys
sys.path.insert(0, {tests!r})
import rkpinn_lightning as rk
from helpers import SMALL, rod, trainer

def state(model):
    result = model.solution.reported
    return [model.steps_done, model.settings.optimizer, result.status, result.message, model.solution(0.3, 0.1).item()]

if __name__ == "__main__":
    for settings in {runs}:
        model, saving = rk.RKPINN(rod(), **settings), rk.Checkpoints()
        options = dict(strategy={strategy!r}, devices=2, callbacks=[saving], enable_checkpointing=True)
        trainer(**options, default_root_dir=str(len(settings))).fit(model, rk.SobolDataModule(16))
        assert "rkpinn" not in model.state_dict()
        print("<>", json.dumps([state(model), state(rk.RKPINN.load_from_checkpoint(saving.last_model_path))]))
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="forks")
@pytest.mark.parametrize("strategy", ["ddp_notebook", "ddp_spawn"])
def test_the_whole_result_is_back_in_the_parent(strategy, start):
    windows = str(Path(__file__).parent / "released/format_2/levenberg_windows/last.ckpt")
    runs = [{"network": "dgm", "time_budget": 1e-3}, {"start": windows, "steps": 3, "compile": False}]
    program = PARENT.format(tests=str(Path(__file__).parent), runs=runs, strategy=strategy)
    Path("parent.py").write_text(program)
    output = finish(start(program=["parent.py"], MASTER_PORT=free_port()))
    (late, saved_late), (tuned, saved_tuned) = map(json.loads, re.findall("<> (.*)", output))
    assert late == saved_late and late[:3] == [1, "levenberg_marquardt", "out_of_time"]
    assert tuned == saved_tuned and tuned[:3] == [3, "soap", "trained"]
