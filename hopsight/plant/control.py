"""The input that is applied to the plant, in real units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ..health.kinds import processes
from ..health.notice import Report
from ..health.rate_limit import RateLimit
from ..util.arrays import Array
from ..util.serialization import Key, keyed

_HOLDING_NOTICES = 10  # before their rate is limited
_HOLDING_PAUSE = 100  # steps
_LASTING_HOLD = 3  # steps, from which it is always reported


@keyed
@dataclass(frozen=True, eq=False)
class InputSpec:
    """The scenario's `plant.input`.

    u(k) = clip(constant + amplitude sin(2π hertz t + phase) + series[k] + feedback x̂(k), low, high)
    """

    constant: Annotated[Array, Key("constant")]
    sine: Annotated[Array, Key("sine")]  # rows: amplitude, hertz, phase
    series: Annotated[Array | None, Key("series")]
    feedback: Annotated[Array | None, Key("feedback")]
    agent: Annotated[str | None, Key("agent")]  # whose estimate is fed back
    first_estimate: Annotated[Array, Key("first_estimate")]
    low: Annotated[Array, Key("low")]
    high: Annotated[Array, Key("high")]
    safe: Annotated[Array, Key("safe")]
    hold: Annotated[int, Key("hold")]
    blind: Annotated[int | None, Key("blind", since=3)] = None


class InputLaw:
    """Computes the input of each step.

    With feedback, an estimate serves for `hold` further steps. After that the safe input is applied, as it
    is while the agent says that it is blind.
    """

    def __init__(self, spec: InputSpec, period: float, runs: int, report: Report) -> None:
        self._spec = spec
        self._period = period
        self._report = report
        self._columns = np.ones(runs)
        self._estimate: Array | None = np.outer(spec.first_estimate, self._columns)
        self.estimate_step = 0
        self._safe = False
        self._is_blind = False
        self._holding = False  # as it was last reported
        self._holding_limit = RateLimit(_HOLDING_NOTICES, _HOLDING_PAUSE)
        self._fixed: Array | None = None
        if spec.feedback is None and spec.series is None and not spec.sine[0].any():
            self._fixed = self.at(0)

    def forget_estimate(self) -> None:
        """The first estimate says nothing of a plant that has been running: wait for one from the agent."""
        self._estimate = None
        self.estimate_step = -1
        self._is_blind = False

    def take(self, step: int, estimate: Array, is_blind: bool = False) -> None:
        if step > self.estimate_step:
            self._estimate = estimate
            self.estimate_step = step
            self._is_blind = is_blind

    def at(self, step: int) -> Array:
        """One column per run."""
        if self._fixed is not None:
            return self._fixed
        spec = self._spec
        amplitude, hertz, phase = spec.sine
        known = spec.constant + amplitude * np.sin(2 * np.pi * hertz * (step * self._period) + phase)
        u = np.outer(known if spec.series is None else known + spec.series[step], self._columns)
        if spec.feedback is not None:
            if self._is_stale(step) or self._estimate is None:
                return np.outer(spec.safe, self._columns)
            u += spec.feedback @ self._estimate
        return np.minimum(np.maximum(u, spec.low[:, None]), spec.high[:, None])

    def over(self, steps: range) -> Array:
        """With no feedback, a row for each of these steps."""
        spec = self._spec
        amplitude, hertz, phase = spec.sine
        times = np.arange(steps.start, steps.stop)[:, None] * self._period
        u = spec.constant + amplitude * np.sin(2 * np.pi * hertz * times + phase)
        if spec.series is not None:
            u += spec.series[steps.start : steps.stop]
        return np.asarray(np.clip(u, spec.low, spec.high))

    def _is_stale(self, step: int) -> bool:
        was_safe = self._safe
        self._safe = self._is_blind or self._estimate is None or step - self.estimate_step > self._spec.hold
        if self._is_blind and not was_safe:
            self._report(processes.blind(self._spec.agent, self._spec.blind))
        elif self._safe and not was_safe:
            last = None if self._estimate is None else self.estimate_step
            self._report(processes.safe_input(self._spec.agent, last))
        elif was_safe and not self._safe:
            self._report(processes.loop_closed(self._spec.agent))
        if self._safe:
            self._holding = False
        else:
            self._note_age(step, step - self.estimate_step)
        return self._safe

    def _note_age(self, step: int, age: int) -> None:
        if self._holding and age <= 0:
            self._holding = False
            self._report(processes.steering(self._spec.agent))
        elif not self._holding and age > 0 and (age >= _LASTING_HOLD or self._holding_limit.admit(step)):
            self._holding = True
            self._report(processes.holding(self._spec.agent, self.estimate_step))
