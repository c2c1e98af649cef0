"""Watching a pass for signs that its problem must be posed in another form."""

from dataclasses import replace

from ...problem import VALUE, Problem
from ...problem.regularisation import SHOCK_WIDTH, Regularisation, can_be_mixed
from ...problem.shocks import Characteristics, Shock
from .march import March

_FAILURES = 8  # of Newton's method in a pass. A sudden start that shorter steps cure takes up to 6
_MOST_POINTS = 2048  # at which characteristics are followed


class Recovery:
    """Knows which other forms a problem has."""

    def __init__(self, problem: Problem) -> None:
        self._hyperbolic = Characteristics.of(problem) is not None

    def remedy(self, march: March) -> Regularisation | None:
        """The regularisation with which to start again, if a pass has just shown the need for one."""
        present, problem = march.plan.regularisation, march.posed[0].problem
        if march.controller.failures >= _FAILURES and not present.mixed and can_be_mixed(problem):
            return replace(present, mixed=True)
        if self._hyperbolic and not present.speed and (shock := _next_shock(march)):
            shock.check_form(problem)
            return Regularisation(SHOCK_WIDTH, shock.speed)
        return None


def _next_shock(march: March) -> Shock | None:
    characteristics, centres = Characteristics(march.problem), march.system.blocks[0].centres
    x, c = centres[:: -(-len(centres) // _MOST_POINTS)].cpu(), march.pieces[-1][:, -1]
    index, design = march.plan.basis.evaluate(x, [VALUE, *characteristics.gradient])
    values = {derivative: (phi[..., None] * c[index]).sum(dim=1) for derivative, phi in design.items()}
    return characteristics.crossing(x.numpy(), march.knots[-1], values)
