"""The forward solves of an inverse problem: marches at other values of the unknowns, and their derivatives."""

from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ...errors import RunError
from ...language import Array
from ...loss import Loss
from ...numerics.banded import band_bytes
from ...numerics.blocks import CPU
from ...problem import Observations, Scales
from ...solvers.direct.derivative import MarchDerivative, differentiable
from ...solvers.direct.forward import ForwardSolve
from ...solvers.direct.march import March
from ...solvers.direct.stepping import GivenSteps
from .inference import Inference

_BAND_BYTES = 2**26  # a march that would need a larger factor is differentiated by functions in a coarser basis


class Marches:
    """Makes marches like those of a `forward` solve. `loss` and `scales` are those at the first guesses."""

    def __init__(self, forward: ForwardSolve) -> None:
        self.forward, self.problem, (self.loss, self.scales) = forward, forward.problem, forward.posed
        self.count = 1  # of those on the present level

    def pose(self, values: ArrayLike) -> tuple[Loss, Scales]:
        """The loss and the scales with the unknowns at some values."""
        scales = Scales(self.problem.given(values := np.asarray(values, dtype=float)))
        return self.loss.given(values, self.loss.scales and scales), scales

    def again(self, march: March, loss: Loss, scales: Scales, adapt: bool = False) -> March:
        """A march like another under a new loss, on the same intervals unless it may `adapt` them."""
        self.count += 1
        chooser = march.plan.controller
        knots, (old, new) = march.knots, (each.problem.features.time.ends for each in (march.posed[0], loss))
        if self.forward.adaptive and len(old) == len(new) and (old != new).any():  # an unknown has moved a switch
            knots = np.interp(knots, old, new).tolist()
        controller = chooser.restarted() if adapt else GivenSteps(chooser.target, knots)
        again = March(loss, scales, march.plan._replace(controller=controller), device=self.forward.device)
        again.begin(march.expansion if march.failed_at is None else None).finish()
        again.plan = again.plan if adapt else march.plan  # later marches and levels follow the one that chose the steps
        return again

    def at(self, march: March, values: Array, adapt: bool) -> March | None:
        """A march like another at new values, unless it fails."""
        try:
            loss, scales = self.pose(values)
            return None if scales.ill_posed and not march.scales.ill_posed else self.again(march, loss, scales, adapt)
        except (RunError, np.linalg.LinAlgError):
            return None


def tangent_at_measurements(march: March) -> Array:
    """The derivatives (rows, fields, unknowns) of the measured fields. They are NaN where differences are needed."""
    data = cast(Observations, march.problem.observations)
    if not (known := differentiable(march)).any():
        return np.full((*data.values.shape, len(known)), np.nan)
    return MarchDerivative(march, data.x, data.t).tangent()[:, : data.values.shape[1]]


def jacobian_by_functions(march: March, inference: Inference) -> Array:
    """The Jacobian (measurements, unknowns) of a complete march whose problem has unknown functions.

    So many columns are solved for by a factor, on the CPU. A coarser basis is taken if that factor would be large.
    """
    (loss, scales), plan, count = march.posed, march.plan, len(inference.names)
    values, basis, directions = loss.problem.values, plan.basis, max(1, march.scheme.stages) * len(march.problem.states)
    while band_bytes(basis, march.problem.domain, directions) > _BAND_BYTES:
        before, basis = basis, basis.coarsened(3 * basis.count // 4)
        if basis.count == before.count:
            break
    plan = plan._replace(basis=basis, controller=GivenSteps(plan.controller.target, march.knots))

    def again(constants: Array) -> March:
        other = loss.given(np.append(constants, values[count:]), loss.scales)
        return March(other, scales, plan).begin(march.expansion).finish()

    own = march if basis is march.plan.basis and march.system.device == CPU else again(values[:count])
    jacobian = tangent_at_measurements(own)[inference.data.measured]
    if count:
        misfit = loss.measurements.misfit
        known = jacobian[:, :count]
        known[:] = inference.jacobian(lambda near: misfit(again(near).function()), values[:count], known=known)
    return jacobian
