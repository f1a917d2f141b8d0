"""What a fit takes the first state to be."""

from __future__ import annotations

import numpy as np

from ...maths.linalg import root
from ...maths.riccati import steady_covariance
from ...scenario import Scenario
from ...util.arrays import Array
from ..central.data import FitData
from .central_filter import FirstState, Noise

_WIDE = 100.0  # times the state that would explain the first readings
_FIRST_READINGS = 20


class Priors:
    """The scenario's own prior, and a wide one. With `is_wide`, the wide one stands for both."""

    def __init__(self, scenario: Scenario, data: FitData, begins_late: bool) -> None:
        self._options = scenario.asked_options
        self._data = data
        self.is_wide = self._options.diffuse or begins_late
        self.wide = FirstState(self._options.x0, np.diag(_WIDE * _state_sizes(data, self._options.x0)))

    def of_scenario(self, noise: Noise) -> FirstState:
        """By default, P0 is that of the steady filter."""
        if self.is_wide:
            return self.wide
        if self._options.P0 is not None:
            return FirstState(self._options.x0, root(self._options.P0))
        try:
            whitened = np.linalg.solve(np.linalg.cholesky(noise.R), self._data.C)
            return FirstState(self._options.x0, root(steady_covariance(self._data.A, whitened, noise.Q)))
        except np.linalg.LinAlgError:
            return self.wide

    def for_search(self, noise: Noise) -> FirstState:
        """The default P0 comes from the very noise that is in doubt, so the search does not trust it.

        Only the extended filter does, which needs a first estimate to linearise at.
        """
        return (
            self.wide
            if self._options.P0 is None and self._data.outputs.is_linear
            else self.of_scenario(noise)
        )


def _state_sizes(data: FitData, x0: Array) -> Array:
    """For each state, the least change from x0 that would move an output as far as its first readings go."""
    reach = np.zeros(len(data.C))
    for column, (readings, row) in enumerate(zip(data.y.T, data.C, strict=True)):
        first = readings[~np.isnan(readings)][:_FIRST_READINGS]
        reach[column] = np.abs(first - row @ x0).max(initial=0.0)
    seen = data.C[reach > 0] / reach[reach > 0, None]
    sizes = np.zeros(len(x0))
    for _ in range(min(len(x0), _FIRST_READINGS)):
        sensitivity = np.abs(seen).max(axis=0, initial=0.0)
        first_seen = (sizes == 0) & (sensitivity > 1e-30)
        sizes[first_seen] = 1 / sensitivity[first_seen]
        seen = seen @ data.A
    return np.where(sizes > 0, sizes, 1.0)
