"""The work of `export`."""

import argparse
from collections.abc import Sequence

import torch

from ..errors import check_names, located
from ..io.export import check_format, export
from ..threads import shared_cores
from .options import read_parameters, warn_if_unconverged
from .predicting import requested_solution


@shared_cores()
def export_command(options: argparse.Namespace, rest: Sequence[str]) -> None:
    """Load the solution that the `rest` of the arguments name, and save it as the options say."""
    with located("--output"):
        check_format(options.output)
    solution = requested_solution(["export", *rest, "--trainer.accelerator", "cpu"], options.output)
    with located("--set"):
        solution = solution.member(**given) if (given := read_parameters(options.set, solution.problem)) else solution
    with located("--fields"):
        check_names(names := options.fields or solution.fields, solution.problem.quantities, "field")
    about, gap = export(solution, options.output, names, getattr(torch, options.dtype))
    warn_if_unconverged(solution)
    inputs = (f"x (points, {solution.problem.dim})" if name == "x" else f"{name} (points)" for name in about["inputs"])
    print(f"Wrote {options.output}, which agrees with the solution to {gap:.0e} of its size.")
    print(f"  inputs  {', '.join(inputs)}, in {options.dtype}\n  output  (points, {len(names)}): {', '.join(names)}")
