"""The report of `make gpu-check`: what it plans, what it counts as a failure, and that it goes on after one."""

import math
from pathlib import Path
from types import SimpleNamespace

import gpu_check
import pytest
import torch
from gpu_check import Part
from on_device import WAYS

MOCK_WORKER = """
import json, os, sys, time
kind, ranks, _, *ways = sys.argv[1:]
assert not {"SLURM_NTASKS", "LOCAL_RANK"} & set(os.environ)
for way in ways:
    trouble = TROUBLES.get((kind, way))
    if trouble == "raises":
        raise RuntimeError("an illegal memory access")
    if trouble == "hangs":
        time.sleep(1e4)
    for rank in range(int(ranks) or 1):
        value = trouble if isinstance(trouble, float) and rank == max(int(ranks) - 1, 0) else 0.5
        with open("draft", "w") as draft:
            json.dump({"numbers": {"values": [1.0, value]}, "seconds": 1.0}, draft)
        os.replace("draft", f"{way}.{rank}.json")
sys.exit(134 if trouble == "aborts" else 0)
"""


@pytest.fixture
def troubles(tmp_path, monkeypatch):
    """Puts a worker in place that agrees on every device, but for what the test gives by device and way."""
    monkeypatch.setattr(gpu_check, "WORKER", worker := tmp_path / "worker.py")
    monkeypatch.setenv("SLURM_NTASKS", "8")
    monkeypatch.setenv("LOCAL_RANK", "1")
    return lambda given: worker.write_text(f"from math import nan\nTROUBLES = {given}\n{MOCK_WORKER}")


@pytest.fixture
def gpus(monkeypatch):
    """Makes PyTorch report some GPUs."""

    def install(count, major=8, nccl=True):
        card = SimpleNamespace(name="Mock", total_memory=2**33, major=major, minor=0)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: count > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: card)
        monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: nccl)

    return install


def test_each_kind_of_failure_is_reported_and_the_other_ways_still_run(troubles, gpus, capsys):
    on_gpu = {"adam": "raises", "soap": 0.502, "inverse": 0.5001, "fp64": 0.5001, "family": math.nan}
    troubles({("cuda", way): t for way, t in (on_gpu | {"compiled": "aborts"}).items()} | {("cpu", "direct"): "raises"})
    gpus(4)
    assert gpu_check.main() == 1
    report = capsys.readouterr().out
    rows = [row.split() for row in report.rpartition("  result\n")[2].partition("\n\n")[0].splitlines()]
    assert {row[0] for row in rows if row[1] == "GPU"} == set(WAYS)
    failed = {(row[0], row[1]) for row in rows if row[-1] == "FAILED"}
    assert failed == {(way, "GPU") for way in ("adam", "soap", "fp64", "family", "compiled", "direct")} | {
        ("soap", "DDP,")
    }
    for text in ("GPU 3: Mock, 8 GiB", "DDP, 4 x GPU", "an illegal memory access", "failed on the CPU", "and 7 failed"):
        assert text in report
    assert "NO GPU" not in report


def test_a_way_that_hangs_is_ended_and_the_next_one_runs(troubles, monkeypatch):
    troubles({("cuda", "soap"): "hangs"})
    wait = gpu_check._await

    def impatient(worker, paths, deadline):
        return wait(worker, paths, -math.inf if paths[0].name.startswith("soap") else deadline)

    monkeypatch.setattr(gpu_check, "_await", impatient)
    found = dict(gpu_check.outcomes(Part("cuda", 0, ["soap", "adam"]), 1, math.inf, math.inf))
    assert "it hung" in found["soap"] and found["adam"][0]["numbers"] == {"values": [1.0, 0.5]}


def test_what_there_was_no_time_for_has_failed():
    (row,) = gpu_check.check([Part("cuda", 0, ["soap"])], 1, seconds=-1)
    assert "no time left" in row.fault


def test_what_a_machine_lacks_is_left_out_and_named(gpus):
    gpus(2, major=7, nccl=False)
    parts, _, notes = gpu_check.plan()
    assert {way for part in parts for way in part.ways} == set(WAYS) - {"bf16", "levenberg_bf16"}
    assert not any(part.ranks for part in parts) and "bf16" in notes[0] and "no NCCL" in notes[1]


@pytest.mark.slow
def test_with_no_gpu_it_passes_on_the_stand_in_and_says_so(start):
    Path("patient.py").write_text(
        f"import sys\nsys.path.append({str(gpu_check.WORKER.parent)!r})\nimport gpu_check\n"
        "gpu_check.DEADLINE, gpu_check.PATIENCE = float('inf'), 600\nsys.exit(gpu_check.main())"
    )
    report = (command := start(program=["patient.py"], CUDA_VISIBLE_DEVICES="-1")).communicate()[0]
    assert command.returncode == 0, report
    assert "DDP, 2 x stand-in" in report and " 0 failed" in report
    assert report.splitlines()[-1].startswith("NO GPU WAS USED")
