"""The fused kernel against nested autograd, and its cache."""

import logging
import os
import re
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import rod

from rkpinn_lightning import RKPINN, SobolDataModule
from rkpinn_lightning.language.algebra import LAPLACIAN, VALUE, Derivative
from rkpinn_lightning.language.variables import Span, Variables
from rkpinn_lightning.networks import DGM, MLP
from rkpinn_lightning.networks.fused import build, kernel
from rkpinn_lightning.networks.jacobian import jacobians
from rkpinn_lightning.networks.jets import make_plan
from rkpinn_lightning.networks.neural import Neural
from rkpinn_lightning.networks.scaling import Scaling
from rkpinn_lightning.spaces.trial import Query

COMPILER = shutil.which(os.environ.get("CXX", "c++"))
pytestmark = pytest.mark.skipif(not COMPILER or os.name != "posix", reason="needs a C++ compiler, on Linux or macOS")

RATE = Derivative(time=1)
FOURTH = [Derivative((0,) * order) for order in (1, 3, 4)]
MIXED = [Derivative((0, 1)), Derivative((0, 0, 1, 1)), Derivative((1,), time=1), LAPLACIAN, RATE]
CASES = {
    "fourth": (DGM, 1, (0,), FOURTH, torch.float64),
    "mixed": (DGM, 2, (1,), MIXED, torch.float64),
    "mixed_mlp": (MLP, 2, (), MIXED, torch.float64),
    "many_axes": (MLP, 5, (0, 3), [LAPLACIAN, Derivative((3,)), Derivative((1, 1)), Derivative((0, 4))], torch.float64),
    "single": (DGM, 3, (), [LAPLACIAN], torch.float32),
    "value": (MLP, 1, (), [], torch.float32),
}


def case(name, width=6, depth=2, points=11, times=3):
    """A fused network, the same by nested autograd, and a query."""
    kind, dim, periodic, derivatives, dtype = CASES[name]
    variables = Variables(np.array([[0.0, 2 + axis] for axis in range(dim)]), Span(0, 3), periodic=periodic)
    scaling = Scaling.of(variables, np.array([1.0, -2.0]), np.array([3.0, 0.5]), 1.5)
    network = kind(variables.inputs, 2, width, depth).to(dtype)
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=width**-0.5)
    x, t = torch.rand(points, dim, dtype=torch.float64), torch.rand(points, times, dtype=torch.float64)
    query = Query(x, t, frozenset([VALUE, *derivatives]))
    return Neural(network, scaling, compile=True), Neural(network, scaling, forward_mode=False), query


def values_and_gradient(neural, query):
    values = neural([query])[0]
    gradients = torch.autograd.grad(sum(value.sin().sum() for value in values.values()), neural.weights)
    return [values[d].detach() for d in sorted(values)] + [torch.cat([part.flatten() for part in gradients])]


def assert_alike(found, expected, dtype):
    for a, b in zip(found, expected, strict=True):
        assert (a - b).norm() <= (1e-4 if dtype == torch.float32 else 1e-9) * b.norm()


@pytest.fixture
def calls(monkeypatch):
    """The jobs that the kernel is given, so that no test passes by falling back."""
    jobs, work = [], kernel.Kernel._work
    monkeypatch.setattr(kernel.Kernel, "_work", lambda *a, **k: jobs.append(a[1]) or work(*a, **k))
    return jobs


@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_derivative_and_its_gradient_matches_autograd_at_any_size(name, calls):
    random = np.random.default_rng(0)
    for width, depth, points in [(1, 1, 1), (20, 4, 9), *random.integers(1, [15, 4, 200], size=(3, 3)).tolist()]:
        fused, nested, query = case(name, width, depth, points)
        assert_alike(values_and_gradient(fused, query), values_and_gradient(nested, query), fused.dtype)
    assert len(calls) == 10


@pytest.mark.parametrize("way", ["fused", "forward", "autograd"])
@pytest.mark.parametrize("name", ["fourth", "many_axes"])
def test_a_jacobians_rows_match_autograd(name, way, calls):
    fused, nested, query = case(name, width=3, points=5)
    seeds = {d: torch.randn(2, 5, 3, 2, dtype=torch.float64) for d in query.derivatives}
    sums = sum((seeds[d] * value).sum(dim=(2, 3)) for d, value in nested([query])[0].items()).T.flatten()
    rows = [torch.autograd.grad(total, nested.weights, retain_graph=True) for total in sums]
    expected = torch.stack([torch.cat([part.flatten() for part in row]) for row in rows]).view(5, 2, -1)
    neural = {"fused": fused, "forward": Neural(fused.network, fused.scaling), "autograd": nested}[way]
    with torch.no_grad():
        assert_alike(jacobians(neural, [(query, seeds)]), [expected], torch.float64)
    assert len(calls) == (way == "fused")


@pytest.mark.parametrize("size", [16, 64], ids=["neon", "avx512"])
def test_other_widths_of_vector_give_the_same(size, monkeypatch, calls):
    monkeypatch.setenv("CXX", f"{os.environ.get('CXX', 'c++')} -DVECTOR_BYTES={size}")
    fused, nested, query = case("value", points=70)
    assert_alike(values_and_gradient(fused, query), values_and_gradient(nested, query), fused.dtype)
    assert calls and fused.kernel(make_plan(query.derivatives, 1))._lanes == size // 4


def test_the_number_of_threads_changes_no_bit(calls):
    (fused, _, query), threads = case("single", points=500), torch.get_num_threads()
    results = []
    try:
        for count in (1, 3, 2):
            torch.set_num_threads(count)
            results.append(values_and_gradient(fused, query))
    finally:
        torch.set_num_threads(threads)
    assert [job.next_thread for job in calls[1::2]] == [1, 3, 2]
    for other in results[1:]:
        torch.testing.assert_close(other, results[0], rtol=0, atol=0)


def test_passes_that_overlap_or_are_repeated_keep_their_own_work():
    fused, nested, first = case("single")
    second = first._replace(x=first.x.flip(0))
    gradients = []
    for neural in (fused, nested):
        totals = [neural([query])[0][LAPLACIAN].square().sum() for query in (first, second)]
        gradients.append([torch.autograd.grad(totals[0], neural.weights, retain_graph=True)[0]])
        neural([second])
        gradients[-1] += [torch.autograd.grad(total, neural.weights)[0] for total in totals]
    assert_alike(*gradients, torch.float32)


@pytest.mark.parametrize("name", ["single", "fourth"])
def test_saturated_units_stay_finite_and_a_nan_shows(name):
    fused, nested, query = case(name)
    with torch.no_grad():
        fused.network.first[:, -1] = torch.tensor([1e30, -1e30, 50, -50, 0, 1])
        torch.testing.assert_close(fused([query]), nested([query]), rtol=1e-3, atol=1e-3)
        fused.network.first[0, 0] = torch.nan
        assert all(value.isnan().all() for value in fused([query])[0].values())


def test_a_subclass_is_not_taken_for_its_parent():
    class Doubled(MLP):
        def forward(self, y):
            return 2 * super().forward(y)

    assert kernel.has_kernel(MLP(2, 1)) and not kernel.has_kernel(Doubled(2, 1))


def test_the_source_holds_only_integers_from_the_problem(monkeypatch):
    sources = []

    def refuse(source):
        sources.append(source)
        raise build.BuildError("No")

    monkeypatch.setenv("CXX", "one that no other test has")
    monkeypatch.setattr(kernel, "load_library", refuse)
    text = {"fields": ["secret"], "initial": {"secret": "0.731*x"}, "boundary": {"all": "secret = 0"}, "exact": None}
    model = RKPINN(rod(equations="secret_t = 0.731*secret_xx", **text), "dgm")
    (data := SobolDataModule(8)).attach(model)
    model.loss(model.trial, data.batch(0))
    header = sources[0].partition("//")[0]
    assert "secret" not in sources[0] and re.fullmatch(r"(#define [A-Z, ()\d]+(float)?\n)+", header)


# The cache

SOURCE = 'extern "C" int answer() { return 42; }'


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "rkpinn_lightning"


def builds(monkeypatch):
    """How many times loading compiles."""
    commands, run = [], build._run
    with monkeypatch.context() as patch:
        patch.setattr(build, "_run", lambda command, source: commands.append(command) or run(command, source))
        assert build.load_library(SOURCE).answer() == 42
    return sum("-shared" in command for command in commands)


def test_a_library_is_compiled_once_for_each_target_and_again_if_damaged(cache, monkeypatch):
    assert [builds(monkeypatch), builds(monkeypatch)] == [1, 0]
    (path,) = cache.iterdir()
    contents = path.read_bytes()
    path.unlink()  # this process has it mapped
    path.write_bytes(contents[:4000])
    assert [builds(monkeypatch), builds(monkeypatch)] == [1, 0]
    monkeypatch.setenv("CXX", f"{os.environ.get('CXX', 'c++')} -DANOTHER_PROCESSOR")
    assert builds(monkeypatch) == 1


def test_a_cache_that_others_can_write_to_or_that_cannot_be_made_is_not_used(cache, monkeypatch):
    assert builds(monkeypatch) == 1 and not cache.stat().st_mode & 0o077
    cache.chmod(0o777)
    assert [builds(monkeypatch), builds(monkeypatch)] == [1, 1]
    shutil.rmtree(cache)
    cache.write_text("in the way")
    assert builds(monkeypatch) == 1 and cache.read_text() == "in the way"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists the processor's instruction sets")
@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_without_a_compiler_the_cache_serves_only_its_own_source_processor_and_owner(compiler, cache, monkeypatch):
    assert builds(monkeypatch) == 1
    monkeypatch.setenv("CXX", compiler)
    assert builds(monkeypatch) == 0
    with pytest.raises(build.BuildError, match=compiler):
        build.load_library(SOURCE.replace("42", "43"))
    with monkeypatch.context() as patch, pytest.raises(build.BuildError, match=compiler):
        patch.setattr(build, "_processor", lambda: b"flags : fpu sse2")
        build.load_library(SOURCE)
    cache.chmod(0o777)
    with pytest.raises(build.BuildError, match=compiler):
        build.load_library(SOURCE)


def test_without_a_compiler_a_processor_of_unknown_kind_takes_nothing_from_the_cache(cache, monkeypatch):
    monkeypatch.setattr(build, "_processor", lambda: b"")
    assert builds(monkeypatch) == 1
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(build.BuildError, match="was found"):
        build.load_library(SOURCE)


def test_a_compilers_path_may_have_spaces_and_backslashes(cache, tmp_path, monkeypatch):
    (wrapper := tmp_path / r"my c\c").write_text(f'#!/bin/sh\nexec "{COMPILER}" "$@"\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("CXX", str(wrapper))
    assert builds(monkeypatch) == 1


@pytest.mark.parametrize(
    ("system", "compiler", "reason"),
    [
        ("linux", "false", "(false) failed"),
        ("linux", "c++ 'unclosed", "was found"),
        ("win32", "c++ -DMINGW", "only on Linux and macOS"),
        ("cygwin", "c++ -DCYGWIN", "only on Linux and macOS"),
    ],
)
def test_no_kernel_is_reported_once_and_the_answer_is_the_same(system, compiler, reason, cache, monkeypatch, caplog):
    monkeypatch.setenv("CXX", compiler)
    monkeypatch.setattr(build, "sys", SimpleNamespace(platform=system))
    with caplog.at_level(logging.WARNING):
        for name in ("single", "value"):
            fused, nested, query = case(name)
            assert_alike(values_and_gradient(fused, query), values_and_gradient(nested, query), fused.dtype)
    assert len(caplog.messages) == 1 and reason in caplog.messages[0] and not list(cache.glob("*"))
