"""The direct solve of an inverse problem: on each level of a forward solve, a search for the unknowns.

The solution is eliminated, since for any values of the unknowns a march through time gives it. So the equations hold
to the solver's accuracy, and no weight trades them against the measurements.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from ...loss import OBSERVATIONS, Batch
from ...solvers import Ranks
from ...solvers.direct.solver import DirectSolver, as_tensors
from ...spaces import Expansion
from .calibration import Calibration
from .identification import Identification
from .search import Marches


class InverseStudy(DirectSolver):
    """After each level's march, further steps move the unknowns until the measurements are fitted."""

    def start(self, network: str | nn.Module) -> Expansion:
        trial = super().start(network)
        self.marches, self._taken = Marches(self.forward), self.forward.result
        self.search = (Identification if self.problem.functions else Calibration)(self.marches)
        return trial

    def begin(self, ranks: Ranks = Ranks()) -> None:  # noqa: B008  (it is frozen)
        super().begin(ranks)
        if self.additions.start and not self.steps_done:
            self.forward.posed = self.marches.pose(self.additions.start.unknowns)

    def step(self, batch: Batch) -> dict[str, Tensor]:
        """March through the next part of the time span. After the last part, take one step of the search."""
        forward, search = self.forward, self.search
        forward.to(self.ranks.device)
        with forward.guarded():
            if march := forward.advance():
                forward.terms[OBSERVATIONS] = search.loss(march)
                if following := search.step(march):
                    forward.adopt(following)
                else:
                    forward.judge(march, *search.end_level())
        self._take_result()
        return as_tensors(forward.terms)

    def _take_result(self) -> None:
        """Add what the search has found to any new result of the forward solve."""
        forward, report = self.forward, self.search.state.report
        self.finished, self.learnt.values = forward.finished, forward.values
        if forward.result is not self._taken:
            warnings, self._taken = forward.result.warnings + report.get("warnings", []), forward.result
            self.result = self._taken.with_unknowns(report | {"warnings": warnings}) if forward.levels else self._taken

    def end_step(self) -> dict[str, float]:
        super().end_step()
        return self.forward.posed[0].problem.constants

    def state_dict(self) -> dict[str, Any]:
        values = {"values": self.forward.posed[0].problem.values.tolist()}
        return super().state_dict() | self.search.state_dict() | values

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.search.load_state_dict(state)
        self.forward.posed, self.forward.values = self.marches.pose(state["values"]), self.learnt.values
        self._taken = self.result
        super().load_state_dict(state)
