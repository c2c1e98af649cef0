"""Devices and precisions, as far as they can be tried without a GPU."""

import logging
import sys
from pathlib import Path

import pytest
import torch
from gpu_check import Part, check
from helpers import LAST, SMALL, rod, shipped, summary, trainer, write_config
from lightning.pytorch.accelerators import CPUAccelerator, MPSAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from on_device import WAYS
from torch.utils._python_dispatch import TorchDispatchMode

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.training import trainers

ON_THE_STAND_IN = [way for way in WAYS if way != "compiled"]
SHARING = [way for way in ON_THE_STAND_IN if way == "direct_family" or not way.startswith("direct")]


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "ways"), [(0, ON_THE_STAND_IN), (2, SHARING)], ids=["one", "two_ranks"])
def test_every_way_of_training_keeps_the_rules_of_cuda_and_nccl(ranks, ways):
    rows = check([Part("strict", ranks, ways)], steps=2, patience=2400)
    assert {row.way: row.fault for row in rows} == dict.fromkeys(ways, "")


def loss_and_gradient(model, points=64):
    (data := rk.SobolDataModule(points)).attach(model)
    total = sum(model.loss(model.trial, data.batch(0)).values())
    return total, torch.cat([part.flatten() for part in torch.autograd.grad(total, list(model.parameters()))])


def test_float16_holds_a_fourth_derivative():
    model = rk.RKPINN(shipped("kuramoto_sivashinsky"), "dgm", compile=False, depth=2)
    with torch.no_grad():
        model.trial.network.first *= 4  # as training sharpens it
    right, gradient = loss_and_gradient(model)
    with torch.autocast("cpu", torch.float16):
        (data := rk.SobolDataModule(64)).attach(model)
        total = sum(model.loss(model.trial, data.batch(0)).values())
    assert total != right and total.item() == pytest.approx(right.item(), rel=1e-2)
    # A gradient scaler would settle on some such factor.
    found = torch.autograd.grad(total / right.detach(), list(model.parameters()))
    assert torch.cosine_similarity(torch.cat([part.flatten() for part in found]), gradient, dim=0) > 0.999


def test_a_nan_under_mixed_precision_names_the_precision():
    model = rk.RKPINN(rod(boundary={"all": "sqrt(u - 9) = 0"}), **SMALL)
    with pytest.raises(rk.RunError, match=r"Try trainer\.precision 32-true"):
        trainer(precision="bf16-mixed").fit(model)


class TF32(TorchDispatchMode):
    """Rounds the factors of a float32 product to ten bits if a GPU would."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if (
            func.__name__.split(".")[0] in ("mm", "addmm", "bmm")
            and torch.backends.cuda.matmul.fp32_precision == "tf32"
        ):
            args = [(a.view(torch.int32) & ~0x1FFF).view(a.dtype) if a.dtype == torch.float32 else a for a in args]
        return func(*args, **kwargs or {})


@pytest.mark.parametrize(
    "settings", [{}, {"derivatives": "autograd"}, {"network": "separable"}], ids=["dgm", "autograd", "separable"]
)
@pytest.mark.parametrize("spelling", ["old", "new"])
def test_tf32_changes_no_result_and_stays_as_the_user_set_it(settings, spelling):
    def values():
        torch.manual_seed(0)
        with TF32():
            trainer(max_steps=3).fit(model := rk.RKPINN(rod(), **SMALL | settings), rk.SobolDataModule(16))
            return model.solution([0.2, 0.7], 0.4).tolist()

    right, third = values(), torch.full((2, 2), 1 / 3)
    try:
        if spelling == "old":
            torch.set_float32_matmul_precision("high")
        else:
            torch.backends.cuda.matmul.fp32_precision = "tf32"
        assert values() == right
        with TF32():
            assert abs((third @ third)[0, 0] - 2 / 9) > 1e-5
        assert spelling == "new" or torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.filterwarnings("ignore:.*fp16 is not supported on CPU")
def test_a_run_resumes_in_any_precision_with_the_same_weights(hasty, capsys):
    assert main(["fit", "--config", write_config(model=SMALL | {"steps": 2})]) == 0
    saved = torch.load(LAST)
    saved["rkpinn"]["trainer"]["precision"] = "16-mixed"
    torch.save(saved | {"MixedPrecision": torch.amp.GradScaler("cpu").state_dict()}, LAST)
    assert main(["fit", "--ckpt_path", LAST, "--model.steps", "4"]) == 0
    assert main(["fit", "--config", "rod.yaml", "--ckpt_path", LAST, "--model.steps", "6"]) == 0
    assert summary()["steps"] == 6
    assert main(["fit", "--ckpt_path", LAST, "--trainer.precision", "64-true"]) == 2
    assert "trainer.precision is '32-true' in the checkpoint" in capsys.readouterr().err


@pytest.mark.parametrize("stage", ["fit", "validate", "test", "predict"])
def test_apples_gpu_is_refused_at_every_stage(stage):
    runner = trainer(strategy=SingleDeviceStrategy())
    runner.strategy._root_device = torch.device("mps")
    with pytest.raises(rk.InputError, match="Apple's GPUs"):
        getattr(runner, stage)(rk.RKPINN(rod(), **SMALL))


@pytest.fixture
def on_a_mac(monkeypatch):
    """Lightning finds Apple's GPU. Any use of it fails, since there is none."""
    monkeypatch.setattr("lightning.fabric.accelerators.mps.MPSAccelerator.is_available", staticmethod(lambda: True))
    monkeypatch.setattr(trainers._AcceleratorConnector, "__init__", trainers._AcceleratorConnector.__init__)
    before_the_import = trainer(accelerator="auto")
    trainers._record_requests()
    return before_the_import


@pytest.mark.parametrize("precision", [None, "32-true", "64-true", "bf16-mixed"])
def test_on_a_mac_a_trainer_that_was_left_to_choose_runs_on_the_cpu_and_says_so(precision, on_a_mac):
    def values(runner):
        torch.manual_seed(0)
        runner.fit(model := rk.RKPINN(rod(), **SMALL, steps=2), rk.SobolDataModule(16))
        return model.solution([0.2, 0.7], 0.4).tolist()

    runner = trainer(accelerator="auto", precision=precision) if precision else on_a_mac
    assert isinstance(runner.accelerator, MPSAccelerator)
    with pytest.warns(rk.RunWarning, match="runs on the CPU") as caught:
        found = values(runner)
    assert isinstance(runner.accelerator, CPUAccelerator) and sum("Apple" in str(w.message) for w in caught) == 1
    assert found == values(trainer(precision=precision))


@pytest.mark.parametrize("accelerator", ["mps", "gpu", MPSAccelerator()], ids=["mps", "gpu", "object"])
def test_on_a_mac_a_request_for_the_gpu_is_refused(accelerator, on_a_mac):
    with pytest.raises(rk.InputError, match="Apple's GPUs"):
        trainer(accelerator=accelerator).fit(rk.RKPINN(rod(), **SMALL))


def test_on_a_mac_the_command_line_takes_auto_for_the_cpu(on_a_mac, hasty, capsys):
    fit = ["fit", "--config", write_config(model=SMALL | {"steps": 2}), "--trainer.accelerator"]
    assert (main([*fit, "auto"]), main([*fit, "mps"])) == (0, 2)
    assert capsys.readouterr().err.count("runs on the CPU") == 1


def test_apples_gpu_is_refused_for_a_saved_solution(capsys):
    saved = Path(__file__).parent / "released/format_1/adam/last.ckpt"
    assert main(["predict", "--ckpt_path", str(saved), "--grid", "3", "--trainer.accelerator", "mps"]) == 2
    assert "Apple's GPUs" in capsys.readouterr().err
    with pytest.raises(rk.InputError, match="Apple's GPUs"):
        rk.RKPINN.load_from_checkpoint(saved, "mps")


@pytest.fixture
def unfused(monkeypatch):
    """As on a GPU, where torch.compile serves in place of the fused kernel."""
    monkeypatch.setattr("rkpinn_lightning.networks.neural.has_kernel", lambda network: False)


@pytest.mark.parametrize("failure", ["backward", "other shapes"])
def test_training_goes_on_whenever_compiling_fails(failure, unfused, monkeypatch, caplog):
    def broken(*_):
        raise RuntimeError("the compiler failed")

    def compile_badly(function, **options):
        def compiled(weights, stack):
            jet = function(weights, stack)
            if failure == "backward":
                jet.register_hook(broken)
            return broken() if failure == "other shapes" and stack.shape[1] > 200 else jet

        return compiled

    monkeypatch.setattr(torch, "compile", compile_badly)
    monkeypatch.setenv("CXX", sys.executable)  # any program that exists
    plain, model = (rk.RKPINN(rod(), **SMALL | {"compile": choice}) for choice in (False, True))
    model.load_state_dict(plain.state_dict())
    for points in (8, 64):
        torch.testing.assert_close(loss_and_gradient(model, points), loss_and_gradient(plain, points))
    assert len(caplog.messages) == 1 and "uncompiled" in caplog.messages[0]


def test_compiling_for_the_cpu_does_not_remark_on_cuda(unfused, monkeypatch):
    log, shown = logging.getLogger("torch.utils.cpp_extension"), []

    def compile_noisily(layer, **options):
        log.warning("No CUDA runtime is found, using CUDA_HOME='%s'", "/cuda")
        log.warning("Something else")
        return layer

    monkeypatch.setattr(log, "callHandlers", lambda record: shown.append(record.getMessage()))
    monkeypatch.setattr(torch, "compile", compile_noisily)
    monkeypatch.setenv("CXX", sys.executable)
    loss_and_gradient(rk.RKPINN(rod(), **SMALL | {"compile": True}))
    assert shown == ["Something else"]
