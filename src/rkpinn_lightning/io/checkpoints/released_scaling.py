"""Measuring again what formats 1 to 3 did not save: the scaling that their networks' weights are relative to.

This is the one place where an earlier release constrains the numerics. For the problems that those releases took,
`measure_again` must go on giving the numbers that they measured, or their weights would stand for another function:

- `Scales.offsets` and `Scales.amplitudes`, through `make_scales`, with the Sobol points and `Domain.untrimmed` on which
  they are measured;
- `Scaling.of`;
- `Scales.units`, and the knees and the prior that `Trainable` makes of them;
- the sizes of the distance functions in `Lifted`, and the order of `Problem.materials`.

Before changing any of these, copy the present rule into this module. The networks in tests/released/ catch a drift.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from ...networks.measured import is_measurement
from ...problem import Problem
from ...solvers import DIRECT, Settings
from ...solvers.construction import make_network, make_scales
from ...solvers.unknowns import Trainable


def with_measurements(weights: Mapping[str, Any], problem: Problem, network: str, s: Settings) -> Mapping[str, Any]:
    """A model's `state_dict`, with its measurements added if it is from a release that did not save them."""
    if s.optimizer == DIRECT or any(map(is_measurement, weights)):
        return weights
    found = measure_again(problem, network, s, "learnt.change" in weights)
    for key, state in weights.items():  # a time window of format 2 did save its scaling, beside its knots
        if window := re.fullmatch(r"(trial\.(?:inner\.)*parts\.\d+\.)_extra_state", key):
            found |= {f"{window[1]}neural.measured.{name}": array for name, array in state.items() if name != "knots"}
    return {**weights, **found}


def measure_again(problem: Problem, network: str, s: Settings, with_unknowns: bool) -> dict[str, Any]:
    """The measurements in the `state_dict` of a new run, which are the same for every network but a separable one."""
    scales, stand_in = make_scales(problem, s, as_released=True), "separable" if network == "separable" else "mlp"
    with torch.random.fork_rng([]):
        model = nn.ModuleDict({"trial": make_network(scales, stand_in, replace(s, compile=False))})
    if with_unknowns:
        model["learnt"] = Trainable(scales)
    return {key: value for key, value in model.state_dict().items() if is_measurement(key)}
