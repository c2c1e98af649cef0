"""A piecewise linear change of a network's time input, which stretches short pulses in the data.

û takes only a network's values at the time nodes, so any increasing function of time will do as its input.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..language import Array


class Warp(nn.Module):
    """A map of the time span onto itself, which is linear in each segment between some `ends`.

    Half of the span is shared equally among the segments, and half by their lengths. It is saved with the weights.
    """

    def __init__(self, ends: Array) -> None:
        super().__init__()
        self.ends = ends

    @property
    def marks(self) -> Array:
        """The images of the `ends`."""
        return np.asarray((self.ends + np.linspace(self.ends[0], self.ends[-1], len(self.ends))) / 2)

    def forward(self, t: Tensor) -> Tensor:
        """The warped times."""
        if len(self.ends) == 2:
            return t
        ends, marks = t.new_tensor(self.ends), t.new_tensor(self.marks)
        k = torch.bucketize(t.contiguous(), ends[1:-1])
        return torch.lerp(marks[k], marks[k + 1], (t - ends[k]) / (ends[k + 1] - ends[k]))

    def at(self, t: float) -> float:
        """The warped value of one time."""
        return float(t if len(self.ends) == 2 else np.interp(t, self.ends, self.marks))

    def inverse(self, warped: float) -> float:
        """The time whose warped value is given."""
        return float(warped if len(self.ends) == 2 else np.interp(warped, self.marks, self.ends))

    def get_extra_state(self) -> Any:
        """The ends of the segments, for a checkpoint."""
        return torch.tensor(self.ends)

    def set_extra_state(self, state: Any) -> None:
        """Take the saved ends of the segments."""
        ends = state.cpu().numpy()
        if ends.ndim != 1 or len(ends) < 2 or not (np.diff(ends) > 0).all():
            raise RuntimeError("The times of its segments do not increase.")
        self.ends = ends
