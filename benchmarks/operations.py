"""What an iteration of Levenberg–Marquardt asks of a GPU, counted on the CPU by the code that a GPU runs.

python benchmarks/operations.py
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import torch
from common import from_config
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from rkpinn_lightning.solvers import Ranks
from rkpinn_lightning.solvers.batches import Batches
from rkpinn_lightning.solvers.neural.levenberg import normal
from rkpinn_lightning.solvers.neural.levenberg.iteration import NormalEquations

LARGE = 1e8  # arithmetic operations in one product
PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "mv", "addmv", "addmv_"}
WAITS = {"item", "tolist", "cpu", "numpy", "nonzero", "unique", "__bool__", "__float__", "__int__"}


class H100(Ranks):
    """The CPU, with work sized as for that GPU."""

    room, on_a_large_gpu = 79, True


@dataclass
class Counts:
    """Of one iteration: the operations that are not views, and the arithmetic, in all and in large products."""

    operations: Counter = field(default_factory=Counter)
    from_the_host: int = 0
    waits: int = 0
    tries: int = 0
    arithmetic: float = 0.0
    in_large_products: float = 0.0


class Operations(TorchDispatchMode):
    def __init__(self, counts: list[Counts]) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), options: Any = None) -> Any:
        result, name, counts = function(*args, **options or {}), function.overloadpacket.__name__, self.counts[-1]
        counts.from_the_host += name == "lift_fresh"
        if function.is_view or name == "_unsafe_view":
            return result
        counts.operations[name] += 1
        first = result[0] if isinstance(result, tuple | list) else result
        size = max(each.numel() for each in (first, *args, torch.empty(0)) if isinstance(each, torch.Tensor))
        if name in PRODUCTS:
            size = 2 * first.numel() * args[name.startswith("add")].shape[-1]
        elif name == "linalg_cholesky_ex":  # which is made of products
            size = len(first) ** 3 / 3
        counts.arithmetic += size
        counts.in_large_products += size * (size >= LARGE and name in {*PRODUCTS, "linalg_cholesky_ex"})
        return result


class Waits(TorchFunctionMode):
    def __init__(self, counts: list[Counts]) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(self, function: Any, types: Any, args: Any = (), options: Any = None) -> Any:
        self.counts[-1].waits += function.__name__ in WAITS
        return function(*args, **options or {})


def count(ranks: Ranks, **changes: Any) -> tuple[int, list[Counts]]:
    """The weights, and the counts of each iteration but the last, in a step of heat_radau.yaml."""
    model, data = from_config("heat_radau.yaml", optimizer="levenberg_marquardt", compile=False, **changes)
    (solver := model.solver).begin(ranks)
    solver.adapter.sweeps.starting, solver.adapter.sweeps.present.damping = False, 1e3  # so that no step is tried twice
    batch, counts, solve = Batches(data.sampling, solver).at(0), [Counts()], NormalEquations.solve

    def counted(equations: NormalEquations, at: Any, damping: float) -> Any:
        if equations._matrix is None:
            counts.append(Counts())
        counts[-1].tries += 1
        return solve(equations, at, damping)

    as_on_a_gpu = mock.patch.object(normal, "_NUMPY_DEVICES", ())
    with as_on_a_gpu, mock.patch.object(NormalEquations, "solve", counted), Waits(counts), Operations(counts):
        solver.step(batch)
    return solver.adapter.weights, counts[1:-1]


if __name__ == "__main__":
    print("| Sized for | Weights | Operations | From the host | Waits | GFLOP | In large products |\n|" + 7 * "---|")
    for name, sizes in {"A CPU": {"width": 6}, "An H100": {}}.items():
        weights, (*_, last) = count(H100(), **sizes)
        cells = name, f"{weights:,}", f"{last.operations.total():,}", last.from_the_host, last.waits
        share = last.in_large_products / last.arithmetic
        print("", *cells, f"{last.arithmetic / 1e9:.3g}", f"{share:.1%} |", sep=" | ", flush=True)
