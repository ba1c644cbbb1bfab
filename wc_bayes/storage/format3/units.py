"""The units of a fleet that was saved before format 4."""

from dataclasses import dataclass

import numpy as np

from wc_bayes.model.modal.parts.base import Future, Named
from wc_bayes.model.modal.per_unit import PerUnit


@dataclass(frozen=True, eq=False)
class UnitsOfFormat3(PerUnit):
    """The last two scales are those of the random walk and the damped slope. A new unit's past had one factor on both,
    and the walk between two borders had none."""

    def forecast_states(self, future: Future, factors: np.ndarray) -> dict[object, Named]:
        # Over the data, a damped slope adds about a quarter as much variance as a walk of the same sd.
        shares, merged = self.scales[-2:] ** 2 * [1, 0.25] + 1e-300, factors.copy()
        merged[:, -2:] = np.sqrt(factors[:, -2:] ** 2 @ shares / shares.sum())[:, None]
        states = super().forecast_states(future, factors)
        states[self.parts[-1]]["walk"] = self.scales[-2] * future.scale
        return states | {self: super().forecast_states(future, merged)[self]}
