"""Picking the states from a network's outputs, where there are materials or states that do not vary in space."""

import json
from collections.abc import Sequence

import numpy as np
import torch

from ..language import VALUE, algebra
from ..problem import Partition, Problem
from ..spaces import Query, Trial, Values
from .measured import Measured, Measurements


class Selection(Trial, Measured):
    """An `inner` function has an output for each state in each material, and each point takes those of its own.

    A state that does not vary in space is an output at one fixed point. Its queries follow all the others.
    """

    def __init__(self, inner: Trial, problem: Problem, materials: Partition | None) -> None:
        super().__init__()
        self.inner, self._problem, self._materials = inner, problem, materials
        self._uniform = np.isin(range(len(problem.states)), problem.lumped)

    def around(self, inner: Trial) -> Trial:
        return Selection(inner, self._problem, self._materials)

    def measurements(self) -> Measurements:
        """Any partition, which orders the outputs. Its formula is JSON in bytes, so that the state is all tensors."""
        if self._materials is None:
            return {}
        label = json.dumps(algebra.dump(self._materials.label)).encode()
        return {"label": np.frombuffer(label, np.uint8), "codes": self._materials.codes}

    def set_measurements(self, saved: Measurements) -> None:
        if self._materials is not None:
            label = algebra.restore(json.loads(saved["label"].tobytes()))
            self._materials = Partition(label, saved["codes"].reshape(len(self._materials)))

    def forward(self, queries: Sequence[Query]) -> list[Values]:
        """The values for each query."""
        problem, count = self._problem, len(self._uniform)
        fixed = [self._at_the_fixed_point(query) for query in queries if problem.lumped]
        answers = self.inner([*queries, *fixed])
        for k, query in enumerate(queries):
            if self._materials:
                own = count * self._materials(query.x)[:, None, None] + torch.arange(count, device=query.x.device)
                answers[k] = {d: v.gather(2, own.expand(-1, v.shape[1], -1)) for d, v in answers[k].items()}
            if fixed:
                uniform, values = torch.tensor(self._uniform, device=query.x.device), answers[len(queries) + k]
                answers[k] = {
                    d: torch.where(uniform, 0.0 if d.in_space(problem.dim) else values[d][..., :count], v)
                    for d, v in answers[k].items()
                }
        return list(answers[: len(queries)])

    def _at_the_fixed_point(self, query: Query) -> Query:
        dim, middle = self._problem.dim, query.x.new_tensor(self._problem.domain.bounds.mean(axis=1))
        x = torch.cat([middle.expand(query.x.shape[0], -1), query.x[:, dim:]], dim=1)
        return Query(x, query.t, frozenset(d for d in query.derivatives | {VALUE} if not d.in_space(dim)))
