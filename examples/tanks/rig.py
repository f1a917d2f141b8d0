"""Two water tanks, one draining into the other, as a Python rig. A pump fills the upper one."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

OPERATING_LEVEL = 1.0  # m, which the pump holds at half power
PUMP = 0.2  # m/s at full power
OUTLET = 0.1  # m/s at a level of 1 m


class Tanks:
    """The rig. hopsight calls `step` once in each period, and `close` at the end."""

    def __init__(self, levels: list[float], period: float = 0.5, seed: int = 0) -> None:
        self.levels = np.array(levels, float)
        self.period = period
        self.random = np.random.default_rng(seed)

    def truth(self) -> NDArray[np.float64]:
        """The model's state is the distance from the operating point."""
        return self.levels - OPERATING_LEVEL

    def step(self, u: NDArray[np.float64]) -> NDArray[np.float64]:
        """Reads both gauges, and then runs the pump at the power u[0] for one period."""
        readings = self.levels + self.random.normal(0, 0.01, 2)
        for _ in range(10):
            upper, lower = OUTLET * np.sqrt(self.levels.clip(0))
            self.levels += self.period / 10 * np.array([PUMP * u[0] - upper, upper - lower])
        self.levels += self.random.normal(0, 0.002 * np.sqrt(self.period), 2)
        return readings

    def close(self, safe: NDArray[np.float64]) -> None:
        print(
            f"Pump set to {safe[0]:g}, with the levels at {self.levels[0]:.2f} m and {self.levels[1]:.2f} m."
        )
