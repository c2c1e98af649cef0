"""Exported models, run without this package, and for ONNX without torch."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import LAST, SMALL, quietly, rod, write_config
from torch import nn

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.io.output import export

pytestmark = pytest.mark.usefixtures("hasty")
WITHOUT_TORCH = """
import sys
sys.modules["torch"] = sys.modules["rkpinn_lightning"] = None
import numpy as np, onnxruntime
table = np.genfromtxt("predictions.csv", delimiter=",", names=True)
session = onnxruntime.InferenceSession("model.onnx")
inputs = {"x": table["x"][:, None], "t": table["t"], "k": table["k"]}
print(np.abs(session.run(None, {name: v.copy() for name, v in inputs.items()})[0][:, 0] - table["u"]).max())
print(session.run(None, {"x": np.zeros((1, 1)), "t": table["t"][:1].copy(), "k": np.ones(1)})[0][0, 0])
print(session.get_modelmeta().custom_metadata_map["rkpinn"])
"""


@pytest.mark.slow
def test_onnxruntime_agrees_with_predict_in_the_users_units():
    """A family, at times that float32 could not tell apart, and with a start that is given as it jumps."""
    start = 1.7e9 + 0.1
    problem = {"time": [start, start + 1], "vary": {"k": [0.01, 0.1]}, "equations": "u_t = k*u_xx", "exact": None}
    problem |= {"initial": {"u": "293.15 + where(x < 0.3, cos(x) + erf(x), 0)"}, "boundary": {"all": "u_n = 0"}}
    model = {"tolerance": 0.5, "stages": 1, "degree": 3, "intervals": 2}
    assert main(["fit", "--config", write_config(problem=problem, model=model), "--trainer.max_steps", "10"]) == 0
    points = np.random.default_rng(0).random((300, 3)) * [1, 1, 0.09] + [start, 0, 0.01]
    points[:20, 0] = start
    np.savetxt("points.csv", points, delimiter=",", header="t,x,k", comments="")
    assert (
        main(["predict", "--ckpt_path", LAST, "--points", "points.csv"]) == main(["export", "--ckpt_path", LAST]) == 0
    )
    run = subprocess.run([sys.executable, "-c", WITHOUT_TORCH], capture_output=True, text=True, check=True)
    gap, beyond, about = run.stdout.splitlines()
    assert float(gap) < 1e-6 and beyond == "nan" and json.loads(about)["ranges"]["k"] == [0.01, 0.1]
    assert not run.stderr and Path(rk.__file__).parent.as_posix().encode() not in Path("model.onnx").read_bytes()


def test_a_program_of_a_network_takes_any_number_of_points():
    problem = rod(boundary={"x": "periodic"})
    solution = quietly(problem, **SMALL | {"steps": 1, "stages": 1})
    export.export(solution, Path("model.pt2"), ["u"], torch.float32)
    module = torch.export.load("model.pt2").module()
    assert Path(rk.__file__).parent.as_posix().encode() not in Path("model.pt2").read_bytes()
    for count in (1, 50):
        x, t = torch.rand(count, 1), torch.rand(count)
        torch.testing.assert_close(module(x, t), solution(x, t).float())


@pytest.mark.parametrize("right", [False, True])
@pytest.mark.parametrize("count", [0, 1, 2, 7, 8])
def test_the_portable_search_is_torchs(count, right):
    boundaries, values = torch.arange(count).double(), torch.arange(-2, 20).double().view(2, -1) / 2
    assert torch.equal(export._bucketize(values, boundaries, right), torch.bucketize(values, boundaries, right=right))


def test_what_cannot_be_exported_is_refused_and_nothing_is_lost(monkeypatch):
    class Wayward(nn.Linear):
        def forward(self, y):
            return super().forward(y) + torch.compiler.is_exporting()

    solution, path = quietly(rod(), network=Wayward(2, 1), steps=1, stages=1), Path("model.pt2")
    path.write_text("earlier")
    with pytest.raises(rk.RunError, match="differs from the solution"):
        export.export(solution, path, ["u"], torch.float64)
    with pytest.raises(rk.InputError, match=r"name it \.onnx"):
        export.export(solution, Path("model.h5"), ["u"], torch.float64)
    monkeypatch.setattr(export, "find_spec", lambda _: None)
    with pytest.raises(rk.InputError, match=r"pip install onnx onnxruntime onnxscript$"):
        export.export(solution, Path("model.onnx"), ["u"], torch.float64)
    assert path.read_text() == "earlier"
