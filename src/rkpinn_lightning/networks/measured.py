"""Saving, beside a module's weights, the measurements that give those weights their meaning.

A network's weights are relative to numbers that were measured on the problem before training, such as the sizes of its
fields. Since these are saved too, a change to the way of measuring never changes a saved solution.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

_GROUP = "measured"

Measurements = Mapping[str, np.ndarray]


def is_measurement(key: str) -> bool:
    """Whether a key of a `state_dict` holds a measurement, and not a weight."""
    return key.split(".")[-2:-1] == [_GROUP]


class Measured(nn.Module):
    """A module whose `state_dict` has a tensor `measured.NAME` for each of its `measurements`.

    They are not buffers, which would be rounded to the precision of the weights.
    """

    def measurements(self) -> Measurements:
        """The arrays to save, by name."""
        raise NotImplementedError

    def set_measurements(self, saved: Measurements) -> None:
        """Replace the measurements. Raises ValueError if they do not fit this module."""
        raise NotImplementedError

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)  # type: ignore[no-untyped-call]
        state.update({f"{prefix}{_GROUP}.{name}": torch.tensor(array) for name, array in self.measurements().items()})

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: Any, strict: bool, missing: list[str], *rest: Any
    ) -> None:
        keys = {name: f"{prefix}{_GROUP}.{name}" for name in self.measurements()}
        saved = {name: state.pop(key).cpu().numpy().copy() for name, key in keys.items() if key in state}
        if saved:  # weights that an earlier release saved have none, and keep this module's own
            missing += [key for name, key in keys.items() if name not in saved]
        try:
            if len(saved) == len(keys):
                self.set_measurements(saved)
        except ValueError as error:
            raise RuntimeError(f"{prefix}{_GROUP} is for another problem: {error}") from None
        super()._load_from_state_dict(state, prefix, metadata, strict, missing, *rest)  # type: ignore[no-untyped-call]
