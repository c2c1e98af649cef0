"""A network as a trial function: scaling in and out, and derivatives by jets or by autograd."""

import logging
import math
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call

from ..errors import InputError
from ..language import VALUE, Derivative
from ..problem import Problem
from ..spaces import Query, Trial, Values
from ..work import spend
from .dense import DGM, MLP, JetNetwork
from .fused import Kernel, find_kernel, has_kernel
from .jets import Index, Jet, Plan, Rules, follows, make_plan
from .measured import Measured, Measurements, is_measurement
from .replay import Pass, replayed
from .scaling import Scaling

_LARGE_QUERY = 8192  # points × times from which a query is worth a pass of its own

_BACKENDS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]

log = logging.getLogger(__name__)


@contextmanager
def float32_products(precision: str = "highest") -> Iterator[None]:
    """Multiply float32 matrices at some precision. By default, suspend TF32 and the like, which Lightning advises.

    They keep three digits of each factor. A network's values are differenced in time and divided by the step size,
    which turns that rounding into a residual that no training removes.
    """
    chosen = [backend.fp32_precision for backend in _BACKENDS]
    if precision == "highest" and set(chosen) <= {"ieee", "none"}:
        yield
        return
    overall = "highest"
    with suppress(RuntimeError):  # PyTorch has two ways to choose, and refuses to answer for the other one
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(precision)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(_BACKENDS, chosen, strict=True):
            backend.fp32_precision = precision


class Compiled:
    """A network's pass on jets, traced and put through torch.compile for each kind of input at its first use.

    Shapes are static, since every step has the same numbers of points. If compiling fails, the pass runs as it is.
    """

    def __init__(self) -> None:
        self._passes: dict[Hashable, Pass | None] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"_passes": {}}

    def __call__(self, network: nn.Module, y: Jet) -> Tensor:
        weights = dict(network.named_parameters())
        kind = (y.rules.plan, y.rules.low, y.shape, y.dtype, y.device, *(weight.shape for weight in weights.values()))
        if kind not in self._passes and None not in self._passes.values():
            plain = lambda weights, stack: functional_call(network, weights, (Jet(stack, y.rules),)).stack  # noqa: E731
            self._passes[kind] = _try_compiling(plain, weights, y.stack)
        return cast(Jet, network(y)).stack if (own := self._passes.get(kind)) is None else own(weights, y.stack)


def _try_compiling(plain: Pass, weights: Mapping[str, Tensor], stack: Tensor) -> Pass | None:
    """A pass compiled by torch.compile, or None if a trial of its forward and backward passes fails."""
    from torch.fx.experimental.proxy_tensor import make_fx  # here, since it is slow to import

    logging.getLogger("torch.utils.cpp_extension").addFilter(_not_about_cuda)
    try:
        with warnings.catch_warnings(action="ignore"):  # about torch's own internals
            compiled = torch.compile(make_fx(plain)(weights, stack), dynamic=False)
            if (total := compiled(weights, stack).sum()).requires_grad:
                torch.autograd.grad(total, [weight for weight in weights.values() if weight.requires_grad])
    except Exception as error:  # a compiler can fail in many ways, and none should end the run
        log.warning(f"torch.compile failed ({type(error).__name__}), so training runs uncompiled, at about half speed.")
        return None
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
    """A network from (x, t) to the states. Derivatives are carried forward if its operations allow that.

    torch.compile is used only while the queries have `fixed_sizes`, since it compiles each size afresh.
    """

    fixed_sizes = True

    def __init__(self, network: nn.Module, scaling: Scaling, forward_mode: bool = True, compile: bool = False) -> None:
        super().__init__()
        self.network, self.scaling = network, scaling
        self.forward_mode = forward_mode and (has_kernel(network) or follows(network, scaling.variables.inputs))
        self._compiled = Compiled() if compile and isinstance(network, JetNetwork) else None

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

    @property
    def fused(self) -> bool:
        """Whether the fused kernel is wanted, and serves this network where it is."""
        return bool(self._compiled) and self.forward_mode and has_kernel(self.network)

    def kernel(self, plan: Plan) -> Kernel | None:
        """The fused kernel for a plan, if there is one and it is wanted."""
        return find_kernel(cast(JetNetwork, self.network), plan, self.scaling) if self.fused else None

    def forward(self, queries: Sequence[Query]) -> list[Values]:
        """The values for each query."""
        device = queries[0].x.device.type
        only_values = not self._learning and all(query.derivatives == {VALUE} for query in queries)
        if not self.traceable:
            self._count(queries, only_values)
        mixed = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
        low = torch.get_autocast_dtype(device) if mixed and self.dtype == torch.float32 else None
        with torch.autocast(device if mixed else "cpu", enabled=False), float32_products():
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
        values *= make_plan(wanted, self.scaling.variables.dim).channels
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
        plan, whole = make_plan(wanted, self.scaling.variables.dim), torch.cat(positions).to(self.dtype)
        fusable = has_kernel(self.network) and low is None and not whole.requires_grad
        if fusable and (kernel := self.kernel(plan)):
            stack = kernel(self.scaling.inputs(whole)).transpose(0, 1)
        else:  # a compiled pass can be differentiated only once, and a gradient by the points is the first of two
            compiles = self._learning and self.fixed_sizes and not (fusable or whole.requires_grad)
            y = self.scaling.inputs(Jet.of_variables(whole, Rules.of(plan, whole, low)))
            if compiles and self._compiled:
                stack = self._compiled(self.network, y)
            else:
                stack = replayed(lambda stack: self.network(Jet(stack, y.rules)).stack, self.network, plan, y.stack)
        parts = stack.split([len(part) for part in positions], dim=1)
        return [plan.pick(part.unbind(), query.derivatives) for query, part in zip(queries, parts, strict=True)]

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
            with torch.autocast("cpu" if times.is_meta else times.device.type, enabled=False), float32_products():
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
