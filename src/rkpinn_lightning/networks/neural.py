"""A network as a trial function: scaling in and out, and derivatives by jets or by autograd."""

import logging
import math
import os
import shutil
import sys
import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import InputError
from ..language import VALUE, Derivative
from ..problem import Problem
from ..spaces import Query, Trial, Values
from ..work import spend
from . import jets
from .dense import DGM, MLP, JetNetwork, Layer
from .fused import Kernel, find_kernel, has_kernel
from .jets import Index, Jet, Plan, SparseJet
from .measured import Measured, Measurements, is_measurement
from .scaling import Scaling

_LARGE_QUERY = 8192  # points × times from which a query is worth a pass of its own

_BACKENDS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]

log = logging.getLogger(__name__)


@contextmanager
def full_float32() -> Iterator[None]:
    """Suspend TF32 and the like, which Lightning advises on recent GPUs.

    They keep three digits of each factor. A network's values are differenced in time and divided by the step size,
    which turns that rounding into a residual that no training removes.
    """
    chosen = [backend.fp32_precision for backend in _BACKENDS]
    if set(chosen) <= {"ieee", "none"}:
        yield
        return
    overall = "highest"
    with suppress(RuntimeError):  # PyTorch has two ways to choose, and refuses to answer for the other one
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(_BACKENDS, chosen, strict=True):
            backend.fp32_precision = precision


class CompiledLayer:
    """One layer, put through torch.compile for each kind of input at its first use, and shared by all depths.

    Shapes are static, since every step has the same numbers of points. If compiling fails, the layer runs as it is.
    """

    def __init__(self, layer: Layer) -> None:
        self.layer = layer
        self._run: Layer | None = None
        self._tried: set[Hashable] = set()

    def __getstate__(self) -> dict[str, Any]:
        return {"layer": self.layer, "_run": None, "_tried": set()}

    def __call__(self, plan: Plan, weight: Tensor, state: Jet, y: SparseJet, low: torch.dtype | None) -> Jet:
        args = (plan, weight, state, y, low)
        layouts = tuple((channel.shape, channel.stride(), channel.requires_grad) for channel in state)
        kind = (plan, low, weight.dtype, weight.device, layouts)
        if self._run is not self.layer and kind not in self._tried:
            self._run = self._try_compiling(weight, args)
            self._tried.add(kind)
        assert self._run is not None
        return self._run(*args)

    def _try_compiling(self, weight: Tensor, args: tuple[Any, ...]) -> Layer:
        """The compiled layer if a trial pass forward and back works, which compiles both, and else the plain one."""
        compiler = os.environ.get("CXX") or {"darwin": "clang++", "win32": "cl"}.get(sys.platform, "g++")
        slower = "so training runs uncompiled, at about half speed."
        if weight.is_cpu and not shutil.which(compiler):
            log.warning(f"No C++ compiler ({compiler}) was found, {slower}")
            return self.layer
        logging.getLogger("torch.utils.cpp_extension").addFilter(_not_about_cuda)
        try:
            with warnings.catch_warnings(action="ignore"):  # about torch's own internals
                # Pattern matching would merge additions into the products, at the price of a copy each.
                compiled = self._run or torch.compile(self.layer, dynamic=False, options={"pattern_matcher": False})
                total = torch.stack([channel.sum() for channel in compiled(*args)]).sum()
                if total.requires_grad:
                    leaves = [weight] if weight.requires_grad else [c for c in args[2] if c.requires_grad]
                    torch.autograd.grad(total, leaves, allow_unused=True)
        except Exception as error:  # a compiler can fail in many ways, and none should end the run
            log.warning(f"torch.compile failed ({type(error).__name__}), {slower}")
            return self.layer
        return compiled


def _not_about_cuda(record: logging.LogRecord) -> bool:
    """A CUDA build of PyTorch remarks on a missing GPU even as it compiles for the CPU."""
    return "No CUDA runtime is found" not in record.getMessage()


class Scaled(Trial, Measured):
    """A trial function whose weights are relative to a `scaling`, which is saved with them."""

    scaling: Scaling

    def measurements(self) -> Measurements:
        return self.scaling.arrays

    def set_measurements(self, saved: Measurements) -> None:
        self.scaling = self.scaling.with_arrays(saved)


class Neural(Scaled):
    """A network from (x, t) to the states. Derivatives are carried forward if it can do that.

    torch.compile is used only while the queries have `fixed_sizes`, since it compiles each size afresh.
    """

    fixed_sizes = True

    def __init__(self, network: nn.Module, scaling: Scaling, forward_mode: bool = True, compile: bool = False) -> None:
        super().__init__()
        self.network, self.scaling = network, scaling
        self.forward_mode = forward_mode and isinstance(network, JetNetwork)
        self._compiled = CompiledLayer(network.layer) if compile and isinstance(network, JetNetwork) else None

    @property
    def dtype(self) -> torch.dtype:
        """The network's floating-point type."""
        return next(self.network.parameters(), torch.empty(0, dtype=torch.float64)).dtype

    @property
    def _learning(self) -> bool:
        return self.training and torch.is_grad_enabled()

    @property
    def weights(self) -> list[Tensor]:
        """The trainable weights, in the order of the fused kernel."""
        if type(network := self.network) is DGM or type(network) is MLP:
            return network.matrices
        return [weight for weight in network.parameters() if weight.requires_grad]

    def kernel(self, plan: Plan) -> Kernel | None:
        """The fused kernel for a plan that is not stacked, if there is one and it is wanted."""
        if self._compiled and self.forward_mode and has_kernel(self.network):
            return find_kernel(self.network, plan, self.scaling.input_terms(plan))
        return None

    def forward(self, queries: Sequence[Query]) -> list[Values]:
        """The values for each query."""
        device = queries[0].x.device.type
        only_values = not self._learning and all(query.derivatives == {VALUE} for query in queries)
        if not self.traceable:
            self._count(queries, only_values)
        mixed = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
        low = torch.get_autocast_dtype(device) if mixed and self.dtype == torch.float32 else None
        with torch.autocast(device if mixed else "cpu", enabled=False), full_float32():
            if only_values:
                inputs = (self.scaling.inputs(self.scaling.positions(query).to(self.dtype)) for query in queries)
                raw = [{VALUE: self.network(y)} for y in inputs]
            else:
                raw = self._by_jets(queries, low) if self.forward_mode else [self._by_autograd(q) for q in queries]
        return [
            {d: self.scaling.unscale(v, d).unflatten(0, (q.x.shape[0], q.t.shape[1])) for d, v in values.items()}
            for q, values in zip(queries, raw, strict=True)
        ]

    def _count(self, queries: Sequence[Query], only_values: bool) -> None:
        """Count the work of some queries, and of their backward pass while learning.

        The count is the fused kernel's even where another way serves, so that it is the same on every machine.
        """
        wanted, weights = frozenset().union(*(query.derivatives for query in queries)), self.weights
        values = sum(len(query.x) * query.t.shape[1] for query in queries) * self.dtype.itemsize / 8
        values *= jets.make_plan(wanted, self.scaling.variables.dim, stack=False).channels
        units, entries = sum(math.prod(w.shape[:1]) for w in weights), sum(w.numel() for w in weights)
        if only_values:  # by PyTorch's own tanh, which is far slower than the kernel's
            spend(calls=150, numbers=16 * values * units, products=values * entries)
        else:
            values *= 3 if self._learning else 1
            spend(calls=250 if self._learning else 170, numbers=values * units, products=values * entries)

    def _by_jets(self, queries: Sequence[Query], low: torch.dtype | None) -> list[Values]:
        """Answer in forward mode. A pass has a fixed cost, so small queries share the first one's."""
        alone = [k for k, query in enumerate(queries) if k and len(query.x) * query.t.shape[1] >= _LARGE_QUERY]
        answers: dict[int, Values] = {}
        for group in ([k for k in range(len(queries)) if k not in alone], *([k] for k in alone)):
            answers.update(zip(group, self._one_pass([queries[k] for k in group], low), strict=True))
        return [answers[k] for k in range(len(queries))]

    def _one_pass(self, queries: Sequence[Query], low: torch.dtype | None) -> list[Values]:
        wanted = frozenset().union(*(query.derivatives for query in queries))
        positions = [self.scaling.positions(query) for query in queries]
        inputs, sizes = self.scaling.inputs(torch.cat(positions).to(self.dtype)), [len(part) for part in positions]
        picked = {d: channel.split(sizes) for d, channel in self._derivatives(inputs, wanted, low).items()}
        return [{d: picked[d][k] for d in sorted(query.derivatives)} for k, query in enumerate(queries)]

    def _derivatives(self, inputs: Tensor, wanted: frozenset[Derivative], low: torch.dtype | None) -> Values:
        """Derivatives of the network's outputs, each (points, outputs), by the fused kernel or a compiled layer."""
        plan = jets.make_plan(wanted, self.scaling.variables.dim, stack=False)
        fusable = has_kernel(self.network) and low is None and not inputs.requires_grad
        if fusable and (kernel := self.kernel(plan)):
            return jets.pick(kernel(inputs).unbind(1), plan, wanted)
        # Rows whose length is a multiple of a large power of two would all compete for the same cache sets.
        padded = torch.cat([inputs, inputs.new_zeros((16 - len(inputs)) % 32, inputs.shape[1])])
        # A compiled layer can be differentiated only once, and a gradient by the points is usually the first of two.
        compiles = self._learning and self.fixed_sizes and not (fusable or inputs.requires_grad)
        layer = self._compiled if compiles else None
        return {d: value[: len(inputs)] for d, value in self.carried(padded, wanted, layer, low).items()}

    def carried(
        self, inputs: Tensor, wanted: frozenset[Derivative], layer: Layer | None = None, low: torch.dtype | None = None
    ) -> Values:
        """Derivatives of the outputs in forward mode by PyTorch's operations, with any compiled `layer`."""
        assert isinstance(self.network, JetNetwork)
        plan = jets.make_plan(wanted, self.scaling.variables.dim)
        jet = self.network.carry(plan, self.scaling.input_jet(inputs, plan), layer or self.network.layer, low)
        return {d: channel.T for d, channel in jets.pick(jet, plan, wanted).items()}

    def _by_autograd(self, query: Query) -> Values:
        keep_graph = torch.is_grad_enabled()
        # Stand-alone `test` and `predict` run in inference mode, which enable_grad does not lift.
        with torch.inference_mode(False), torch.enable_grad():
            positions = self.scaling.positions(query).to(self.dtype).clone().requires_grad_()
            outputs = self.network(self.scaling.inputs(positions))
            gradients: dict[tuple[int, Index], Tensor] = {}

            def take(state: int, axes: Index) -> Tensor:
                if not axes:
                    return outputs[:, state]  # type: ignore[no-any-return]
                if (state, axes[:-1]) not in gradients:
                    if not (total := take(state, axes[:-1]).sum()).requires_grad:
                        return positions.new_zeros(len(positions))
                    (gradient,) = torch.autograd.grad(total, positions, create_graph=True, materialize_grads=True)
                    gradients[state, axes[:-1]] = gradient
                return gradients[state, axes[:-1]][:, axes[-1]]

            def column(state: int, d: Derivative) -> Tensor:
                return torch.stack([take(state, axes) for axes in d.summands(self.scaling.variables.dim)]).sum(0)

            states = range(outputs.shape[1])
            values = {d: torch.stack([column(s, d) for s in states], dim=1) for d in sorted(query.derivatives)}
        return values if keep_graph else {d: value.detach() for d, value in values.items()}


class TrainedSeparable(Scaled):
    """u(x, t) = Σ φ_j(x) c_j(t), with a network for the basis functions φ and one for their coefficients.

    R points at W times cost R + W evaluations, not R × W.
    """

    def __init__(self, scaling: Scaling, width: int, depth: int, compile: bool) -> None:
        super().__init__()
        self.scaling, states = scaling, len(scaling.offsets)
        plain = replace(scaling, offsets=np.zeros(width), amplitudes=np.ones(width), warp=None)
        self.features = Neural(MLP(scaling.variables.inputs, width, width, depth), plain, compile=compile)
        self.coefficients = MLP(1, width * states, width, 2)

    def forward(self, queries: Sequence[Query]) -> list[Values]:
        """The values for each query."""
        scaling = self.scaling
        basis = self.features([q._replace(t=q.t.new_full((1, 1), scaling.center[-1])) for q in queries])
        answers = []
        for query, phi in zip(queries, basis, strict=True):
            times = query.t.flatten()
            which = torch.arange(times.shape[0], device=times.device).view_as(query.t)
            if self.training:  # in evaluation, no shape may depend on the values, or vmap and export would fail
                times, which = query.t.unique(return_inverse=True)
            times = times if scaling.warp is None else scaling.warp(times)
            times = (times[:, None] - scaling.center[-1]) * scaling.stretch[-1]
            with torch.autocast("cpu" if times.is_meta else times.device.type, enabled=False), full_float32():
                c = self.coefficients(times.to(self.features.dtype)).double().unflatten(1, (-1, len(scaling.offsets)))
            c = c[which] * c.new_tensor(scaling.amplitudes / math.sqrt(c.shape[1]))
            values = {d: torch.einsum("pj,pwjs->pws", value[:, 0], c) for d, value in phi.items()}
            answers.append({d: v + v.new_tensor(scaling.offsets) if d == VALUE else v for d, v in values.items()})
        return answers


def copy_weights(source: nn.Module, target: nn.Module) -> bool:
    """Give one network the weights of another, but not its scaling. False if their names or shapes disagree."""
    theirs, mine = ({name: getattr(w, "shape", None) for name, w in m.state_dict().items()} for m in (source, target))
    if theirs == mine:
        scaling = {name: value for name, value in target.state_dict().items() if is_measurement(name)}
        target.load_state_dict(source.state_dict() | scaling)
    return theirs == mine


def check_network(network: nn.Module, problem: Problem) -> None:
    """Refuse a user's network whose shape does not fit the problem."""
    needs = f"it must map (points, {problem.inputs}) to (points, {problem.outputs})"
    example = next(network.parameters(), torch.empty(0, dtype=torch.float64)).new_zeros(3, problem.inputs)
    try:
        with torch.no_grad():
            shape = tuple(network(example).shape)
    except (RuntimeError, IndexError, TypeError) as error:
        raise InputError(f"network: {needs}, but it fails with: {error}") from None
    if shape != (3, problem.outputs):
        each = ", in each material" if problem.outputs > len(problem.states) else ""
        raise InputError(f"network: {needs}, one output for each of {', '.join(problem.states)}{each}.")
