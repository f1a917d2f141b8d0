"""An agent's filter through a run: the exact one, and the steady-state one for as long as that holds."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..models.model import Model
from ..models.readings import Reading
from ..models.sensor import Sensor
from ..util.arrays import Array
from .kalman_updates import Covariance
from .out_of_sequence import Belief, OutOfSequenceFilter, Settings
from .plan import ArrivalPlan
from .steady_state import ArrivalLayout, Pattern, SteadyStateFilter, arrival_of, pattern_of

_MOST_REHEARSED = 128  # steps
_MOST_PUT_OFF = 1024  # skipped steps that are held before they are worked out


class Steps(NamedTuple):
    """The results of some steps in a row that end with the same covariances, with a row for each."""

    predicted: Array
    filtered: Array
    covariance: Covariance
    filtered_covariance: Covariance


class RunningFilter:
    """After `advance` over step k, `estimate` is x̂(k+1|k), and `filtered` is x̂(k|k) if it is asked for."""

    def __init__(
        self,
        model: Model,
        sensors: Mapping[str, Sensor],
        step: int,
        prior: Belief,
        settings: Settings,
        may_relax: bool = True,
    ) -> None:
        self.exact = OutOfSequenceFilter(model, sensors, step, prior, settings)
        self.estimate, self.covariance = prior
        self.filtered, self.filtered_covariance = prior
        self._n = model.n
        # From the step by which every sensor has been heard, a change in the arrivals relaxes its precision.
        self._regular_from = step + settings.lag + self.exact.period if may_relax else np.inf
        self._relaxed_until = step - 1
        self._patterns: deque[Pattern] = deque(maxlen=self.exact.period)
        self._alike: deque[tuple[Array, Sequence[Reading]]] = deque()  # the last steps, of one pattern
        self._steady: SteadyStateFilter | None = None  # kept for when its pattern comes back
        self.is_steady = False
        # While it is steady, the exact filter stands still, and these hold what it will need to go on.
        self._arrivals: deque[bytes] = deque()
        self._history: deque[tuple[bytes, Array]] = deque()  # each step's arrival and next lagged estimate
        self._lagged = prior.x
        self._depth = 0

    def advance(
        self, step: int, u: Array, fresh: Sequence[Reading], depth: int, lazily: bool = False
    ) -> None:
        """One step, in which readings count up to the age `depth`. Done `lazily`, it awaits `catch_up`."""
        pattern = pattern_of(step, fresh)
        if self.is_steady:
            if pattern == self._patterns[-1] and depth == self._depth and self._steady_step(u, fresh):
                return
            self._leave_steady_state(step)
        self._follow_pattern(step, pattern)
        self._alike.append((u, fresh))
        exact = self.exact
        exact.note(step, u, fresh)
        if not lazily or step - exact.oldest_stale > depth + _MOST_PUT_OFF:
            self.catch_up()
            if len(self._alike) == self._alike.maxlen:
                self._try_steady_state(step, depth)
        exact.forget_before(step + 1 - depth)

    def catch_up(self) -> None:
        """Works out the steps that were taken lazily."""
        exact = self.exact
        if not self.is_steady:
            exact.catch_up(relaxed=exact.newest <= self._relaxed_until)
            self.estimate, self.covariance = exact.predicted
            self.filtered, self.filtered_covariance = exact.filtered

    def repeat(self, first: int, inputs: list[Array], arrivals: list[bytes], depth: int) -> Iterator[Steps]:
        """As `advance`, for many steps of one run, in the pattern with which it was last steady."""
        assert self._steady is not None
        layout = self._steady.layout
        arrivals = [u.tobytes() + readings for u, readings in zip(inputs, arrivals, strict=True)]
        done = 0
        while done < len(arrivals):
            if self.is_steady and depth == self._depth and (steps := self._steady_steps(arrivals[done:])):
                yield steps
                done += len(steps.predicted)
            if done < len(arrivals):
                self.advance(first + done, *layout.unpack(first + done, arrivals[done]), depth)
                yield Steps(self.estimate.T, self.filtered.T, self.covariance, self.filtered_covariance)
                done += 1

    @property
    def sources_when_steady(self) -> list[str]:
        """The source of each fresh reading in a step of `repeat`."""
        assert self._steady is not None
        return [source for source, _, _ in self._steady.layout.pattern]

    def get_ready(self, plan: ArrivalPlan) -> None:
        """Before the first step: works out the gains of the start, as far as they can be kept."""
        exact = self.exact
        if not exact.is_linear:
            return
        self.covariance.kept = True
        prior = Belief(np.zeros_like(self.estimate), self.covariance)
        rehearsal = RunningFilter(exact.model, plan.sensors, 0, prior, exact.settings)
        rehearsal.exact.updates = exact.updates
        rehearsal.exact.corrections = exact.corrections
        for _ in rehearsal.on_zero_readings(plan, _MOST_REHEARSED):
            if rehearsal.is_steady or len(exact.updates.known) >= exact.spare_updates:
                break
        for updates in filter(None, (exact.updates, exact.corrections)):
            for update in updates.known.values():
                update.prepare_for_reuse()
                update.result.kept = False  # the start comes only once
        self.covariance.kept = False
        self._steady = rehearsal._steady

    def on_zero_readings(self, plan: ArrivalPlan, steps: int) -> Iterator[int]:
        """Runs from step 0 on readings of 0 that come as planned, and yields each step once it is taken."""
        runs = self.estimate.shape[1]
        u = np.zeros((self.exact.model.m, runs))
        depth = plan.lag
        for step, fresh in zip(range(steps), plan.zero_readings(runs), strict=False):
            self.advance(step, u, fresh, depth)
            yield step

    def _follow_pattern(self, step: int, pattern: Pattern) -> None:
        patterns = self._patterns
        if step > self._regular_from and pattern != patterns[0]:
            self._relaxed_until = step + self.exact.settings.lag
        if not patterns or pattern != patterns[-1]:
            oldest = max([age for _, age, _ in pattern], default=0)
            self._alike = deque(maxlen=oldest + 2)
        patterns.append(pattern)

    def _try_steady_state(self, step: int, depth: int) -> None:
        exact = self.exact
        pattern = self._patterns[-1]
        lag = SteadyStateFilter.lag_if_settled(exact, pattern)
        if lag is None:
            return
        layout = ArrivalLayout(step, *self._alike[-1])
        steady = None
        if self._steady is not None and self._steady.lagged_covariance is exact.slots[step - lag].covariance:
            steady = self._steady.for_layout(layout)
        if steady is None:
            steady = SteadyStateFilter(exact, layout, lag, len(self._alike) - 1)
        self._steady = steady
        self.is_steady = True
        self._arrivals = deque((arrival_of(*alike) for alike in self._alike), maxlen=steady.depth)
        self._history = deque(maxlen=depth + 1)
        self._lagged = exact.slots[step - lag + 1].x if lag else self.estimate
        self._depth = depth

    def _steady_step(self, u: Array, fresh: Sequence[Reading]) -> bool:
        """Says whether the step could be taken."""
        assert self._steady is not None
        arrival = arrival_of(u, fresh)
        self._arrivals.append(arrival)
        estimates = self._steady.apply(self._lagged, self._arrivals)
        if estimates is None:
            return False
        self._take(estimates)
        self._history.append((arrival, self._lagged))
        return True

    def _steady_steps(self, arrivals: list[bytes]) -> Steps | None:
        """As many of the steps as can be taken."""
        assert self._steady is not None
        n = self._n
        results = self._steady.apply_often(self._lagged, [*islice(self._arrivals, 1, None), *arrivals])
        count = len(results)
        if not count:
            return None
        self._arrivals.extend(arrivals[:count])
        for index in range(max(count - self._depth - 1, 0), count):
            self._history.append((arrivals[index], results[index, :n]))
        self._take(results[-1])
        rows = results[:, :, 0]
        return Steps(rows[:, n : 2 * n], rows[:, 2 * n :], self.covariance, self.filtered_covariance)

    def _take(self, estimates: Array) -> None:
        n = self._n
        self._lagged = estimates[:n]
        self.estimate = estimates[n : 2 * n]
        self.filtered = estimates[2 * n :]

    def _leave_steady_state(self, step: int) -> None:
        """Brings the exact filter up to the step before `step`, as if it had taken every step itself."""
        steady = self._steady
        assert steady is not None
        exact = self.exact
        self.is_steady = False
        self._alike.clear()
        first = step - len(self._history)
        if first > exact.newest + 1:
            exact.slots.clear()
        for taken, (arrival, lagged) in enumerate(self._history, first):
            exact.note(taken, *steady.layout.unpack(taken, arrival))
            prior = Belief(np.ascontiguousarray(lagged), steady.lagged_covariance)
            if not steady.lag:
                exact.predicted = prior
            elif slot := exact.slots.get(taken - steady.lag + 1):
                slot.x, slot.covariance = prior
        exact.oldest_stale = step - steady.lag
        exact.forget_before(step - self._depth)
