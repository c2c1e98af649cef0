"""A solution as a file that other programs run: an ONNX model, or a `torch.export` program."""

import io
import json
import logging
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram
from torch.overrides import TorchFunctionMode

from ...analysis.solution import Solution
from ...errors import InputError, RunError
from ...language import Array
from ...problem.sections.families import spread_over
from ..files import write_bytes

ONNX, PROGRAM = ".onnx", ".pt2"
_CHECKED_POINTS, _TRACED_POINTS = 256, 7
_AGREEMENT = 1e-5  # of each output's largest value. A network of float32 weights differs by about 1e-6
_OPSET = 18
_ONNX_PACKAGES = ("onnx", "onnxruntime", "onnxscript")  # the extra `export` of pyproject.toml
_FLOAT32_ONLY = {"tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "asinh", "acosh", "atanh", "erf", "erfc"}
_WITH_NUMBERS = {"add", "sub", "rsub", "mul", "div", "truediv", "pow", "where", "clamp", "lt", "le", "gt", "ge"}

Runner = Callable[[dict[str, Tensor]], Array]


def check_format(path: Path) -> None:
    """Refuse a kind of file that cannot be written here."""
    if path.suffix.lower() not in (ONNX, PROGRAM):
        raise InputError(f"{path}: name it {ONNX} for ONNX, or {PROGRAM} for a torch.export program.")
    if path.suffix.lower() == ONNX and not all(map(find_spec, _ONNX_PACKAGES)):
        raise InputError(f"ONNX needs further packages. Install them with: pip install {' '.join(_ONNX_PACKAGES)}")


def export(solution: Solution, path: Path, names: Sequence[str], dtype: torch.dtype) -> tuple[dict[str, Any], float]:
    """Write the module that gives some fields or unknown functions, once it has been run and found to agree.

    Gives what the file says of itself, and its largest difference from the solution relative to each output's size.
    """
    check_format(path)
    module, inputs, problem = solution.to_module(*names), _probes(solution, dtype), solution.problem
    example = {name: values[:_TRACED_POINTS].clone() for name, values in inputs.items()}
    about = _description(solution, inputs, names)
    try:
        with _quiet():
            ordered = _InOrder(module, list(example), portable=path.suffix.lower() == ONNX)
            shapes = (({0: Dim("points")},) * len(example),)
            program = torch.export.export(ordered, tuple(example.values()), dynamic_shapes=shapes)
            content, run = (_as_onnx if ordered.portable else _as_program)(program, about)
            batches = ({name: v[rows] for name, v in inputs.items()} for rows in (slice(1), slice(1, None)))
            found = np.concatenate(list(map(run, batches)))
    except Exception as error:  # tracing can fail anywhere in a user's own network
        cause = " ".join(str(error).split())[:200]
        raise RunError(
            "this solution cannot be exported. It may hold a table of scattered points in its initial or built-in"
            f" boundary values, or a network that torch.export cannot follow: {cause}"
        ) from None
    columns = {name: values.double().numpy() for name, values in inputs.items()}
    columns |= zip(problem.coordinates, columns["x"].T if "x" in columns else (), strict=True)
    x, t = problem.variables.points_of(columns)
    expected = solution.table([problem.quantities[name] for name in names], x, t[:, None])[:, 0]
    gap = float((np.abs(found - expected).max(axis=0) / np.abs(expected).max(axis=0).clip(1e-300)).max())
    if not gap <= _AGREEMENT:
        raise RunError(f"the exported model differs from the solution by {gap:.1e} of its size, so it was not written.")
    write_bytes(path, content)
    return about, gap


def _probes(solution: Solution, dtype: torch.dtype) -> dict[str, Tensor]:
    """Inputs from all over the problem's range, some of them at the start and at the end."""
    problem, variables = solution.problem, solution.problem.variables
    points = problem.domain.interior(_CHECKED_POINTS, [18])
    x, t = spread_over(variables, points.x), variables.times(np.clip(1.1 * points.spare - 0.05, 0, 1))
    inputs = {"x": x[:, : problem.dim]} if problem.dim else {}
    inputs |= ({"t": t} if variables.time else {}) | dict(zip(variables.parameters, x.T[problem.dim :], strict=True))
    return {name: torch.tensor(values, dtype=dtype) for name, values in inputs.items()}


def _description(solution: Solution, inputs: dict[str, Tensor], names: Sequence[str]) -> dict[str, Any]:
    problem, variables, total = solution.problem, solution.problem.variables, solution.reported.estimate.total
    ranges = dict(zip(problem.coordinates, variables.space.tolist(), strict=True))
    ranges |= ({"t": variables.time} if variables.time else {}) | dict(variables.parameters)
    return {
        "inputs": list(inputs),
        "outputs": list(names),
        "ranges": ranges,
        "status": solution.reported.status.value,
        "estimated_error": total if math.isfinite(total) else None,
        "warnings": solution.reported.known_doubts,
    }


def _as_program(program: ExportedProgram, about: dict[str, Any]) -> tuple[bytes, Runner]:
    graphs = (part.graph for part in program.graph_module.modules() if isinstance(part, torch.fx.GraphModule))
    for node in (node for graph in graphs for node in graph.nodes):
        node.meta.pop("stack_trace", None)  # which would name the files of this installation
    torch.export.save(program, stream := io.BytesIO(), extra_files={"rkpinn.json": json.dumps(about)})
    loaded = torch.export.load(io.BytesIO(stream.getvalue())).module()
    return stream.getvalue(), lambda inputs: loaded(*inputs.values()).numpy()


def _as_onnx(program: ExportedProgram, about: dict[str, Any]) -> tuple[bytes, Runner]:
    import onnxruntime
    from onnxscript import optimizer

    names = {"input_names": about["inputs"], "output_names": ["values"]}
    converted = torch.onnx.export(program, dynamo=True, opset_version=_OPSET, optimize=False, verbose=False, **names)  # type: ignore[arg-type]
    assert converted is not None
    optimizer.fold_constants(converted.model)  # and no more: the whole optimiser drops factors that are merely near 1
    optimizer.remove_unused_nodes(converted.model)
    model = converted.model_proto
    for part in (model.graph, *model.graph.node, *model.graph.value_info, *model.graph.input, *model.graph.output):
        del part.metadata_props[:]  # which would name the files of this installation
    for value in (*model.graph.input, *model.graph.output):
        value.type.tensor_type.shape.dim[0].dim_param = "points"
    del model.graph.value_info[:]
    model.metadata_props.add(key="rkpinn", value=json.dumps(about))
    session = onnxruntime.InferenceSession(content := model.SerializeToString(), providers=["CPUExecutionProvider"])
    return content, lambda inputs: session.run(None, {name: v.numpy() for name, v in inputs.items()})[0]


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide the exporters' warnings and logs, which are about their own internals."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)


def _bucketize(values: Tensor, boundaries: Tensor, right: bool = False) -> Tensor:
    """A binary search, with the same number of steps for every value."""
    steps, found = boundaries.shape[0].bit_length(), torch.zeros_like(values, dtype=torch.int64)
    padded = torch.cat([boundaries, boundaries.new_tensor([math.nan] * 2**steps)])  # which no value passes
    for step in (2**power for power in reversed(range(steps))):
        boundary = padded[found + (step - 1)]
        found = found + step * (boundary <= values if right else boundary < values).long()
    return found


class _Rewriting(TorchFunctionMode):
    """Traces a module in operations that ONNX has, and that its runtimes have in float64."""

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", "").strip("_"), kwargs or {}
        if name == "bucketize":
            return _bucketize(*args, **kwargs)
        if not any(isinstance(arg, Tensor) and arg.dtype == torch.float64 for arg in args):
            return func(*args, **kwargs)
        if name == "cos":
            return torch.sin(args[0] + _exact(math.pi / 2))
        if name in _FLOAT32_ONLY:
            return func(*(arg.float() for arg in args)).double()
        if name in _WITH_NUMBERS and any(isinstance(value, float) for value in (*args, *kwargs.values())):
            return func(*map(_exact, args), **{key: _exact(value) for key, value in kwargs.items()})
        return func(*args, **kwargs)


def _exact(value: Any) -> Any:
    """A number as a float64 tensor. The exporter would round it to float32, which loses whole seconds of a date."""
    return torch.tensor(value, dtype=torch.float64) if isinstance(value, int | float) else value


class _InOrder(nn.Module):
    """A module that takes its inputs in the order of their `names`.

    If it is to be `portable`, the rarer functions in a user's data have only the digits of float32.
    """

    def __init__(self, module: nn.Module, names: Sequence[str], portable: bool) -> None:
        super().__init__()
        self.module, self.names, self.portable = module, names, portable

    def forward(self, *inputs: Tensor) -> Tensor:
        with _Rewriting() if self.portable else nullcontext():
            return self.module(**dict(zip(self.names, inputs, strict=True)))  # type: ignore[no-any-return]
