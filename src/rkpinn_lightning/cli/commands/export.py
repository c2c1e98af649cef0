"""`export`: saving a solution for other programs."""

from argparse import Namespace

import torch

from ...errors import check_names, located
from ...io.output.export import check_format, export
from ...threads import shared_cores
from ..solutions import read_parameters, requested_solution, warn_if_unconverged


@shared_cores()
def run(options: Namespace) -> None:
    """Load the solution that the arguments name, and save it as the options say."""
    with located("--output"):
        check_format(options.output)
    solution = requested_solution([*options.arguments, "--trainer.accelerator", "cpu"], options.output)
    with located("--set"):
        solution = solution.member(**given) if (given := read_parameters(options.set, solution.problem)) else solution
    with located("--fields"):
        check_names(names := options.fields or solution.fields, solution.problem.quantities, "field")
    about, gap = export(solution, options.output, names, getattr(torch, options.dtype))
    warn_if_unconverged(solution)
    inputs = (f"x (points, {solution.problem.dim})" if name == "x" else f"{name} (points)" for name in about["inputs"])
    print(f"Wrote {options.output}, which agrees with the solution to {gap:.0e} of its size.")
    print(f"  inputs  {', '.join(inputs)}, in {options.dtype}\n  output  (points, {len(names)}): {', '.join(names)}")
