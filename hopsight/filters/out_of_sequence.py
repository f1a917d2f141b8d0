"""The exact Kalman predictor for readings that arrive late, out of order or not at all.

It keeps the prior of every recent step, and recomputes from the oldest step that got something new.
Once the same readings arrive at the same ages in every step and the covariance has settled, a
whole step folds into one product of a matrix with the recent arrivals.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from ..maths.linalg import block_diagonal, relative_change, whitener
from ..models.linear import Model, Sensor
from ..models.readings import Reading, Readings, values_of
from ..util.arrays import Array
from .square_root import Predictor, correct
from .steady_state import Pattern, Stage, SteadyStateFilter


class OutOfSequenceFilter:
    """`estimate` and `root` are for the step after the last one that was advanced over."""

    def __init__(
        self,
        model: Model,
        sensors: Mapping[str, Sensor],
        step: int,
        x: Array,
        U: Array,
        filtered: bool = False,
    ) -> None:
        self._filtering = filtered
        self.filtered, self.filtered_root = x, U
        self._last_gain: Array | None = None
        self.estimate, self.root = x, U
        self._model, self._sensors, self._predictor = model, sensors, Predictor(model)
        self._priors = {step: (x, U)}
        self._inputs: dict[int, Array] = {}
        self._valid = step  # the newest prior that is up to date
        self._pattern: Pattern = []
        self._arrivals: deque[bytes] = deque()  # of the steps in a row that had this pattern
        self._repeats = 0
        self._fold: SteadyStateFilter | None = None
        self._ceiling = max(1e10 * np.sqrt(np.abs(model.Q).max()), 1e3 * np.abs(U).max()) or 1.0
        self._outputs = lru_cache(maxsize=256)(self._stack_outputs)

    @property
    def is_folded(self) -> bool:
        return self._fold is not None

    def advance(self, step: int, u: Array, readings: Readings) -> None:
        pattern = [(reading.source, step - reading.step, reading.gaps) for reading in readings.fresh]
        if pattern != self._pattern:
            self._pattern, self._fold, self._repeats = pattern, None, 0
            self._arrivals = deque(maxlen=max((age for _, age, _ in pattern), default=0) + 1)
        self._inputs[step] = u
        self._arrivals.append(u.tobytes() + b"".join([reading.data for reading in readings.fresh]))
        fold, priors = self._fold, self._priors
        if fold is None:
            self._recompute(step, readings)
        else:
            lagged, newest = fold.apply(priors[self._valid][0], self._arrivals)
            self.estimate, self.filtered = newest[: len(lagged)], newest[len(lagged) :]
            self._valid += 1
            priors[self._valid] = lagged, fold.lagged_root
        if step - readings.depth in priors:
            del priors[step - readings.depth], self._inputs[step - readings.depth]

    def repeat(
        self, first: int, inputs: list[Array], arrivals: list[bytes], depth: int
    ) -> tuple[Array, Array | None]:
        """As `advance`, for many steps of one run in the folded pattern. Row k is x̂(first + k)."""
        assert self._fold is not None
        count, before = len(arrivals), self.estimate
        blocks = [u.tobytes() + arrived for u, arrived in zip(inputs, arrivals, strict=True)]
        lagged, newest = self._fold.apply_often(
            self._priors[self._valid][0], [*self._arrivals, *blocks], count
        )
        self._arrivals.extend(blocks)
        for index in range(max(count - depth - 1, 0), count):
            self._inputs[first + index] = inputs[index]
            self._priors[self._valid + index + 1] = lagged[index], self._fold.lagged_root
        n = len(before)
        self.estimate, self.filtered, self._valid = newest[-1, :n], newest[-1, n:], self._valid + count
        self._priors = {step: prior for step, prior in self._priors.items() if step >= first + count - depth}
        self._inputs = {step: u for step, u in self._inputs.items() if step >= first + count - depth}
        return np.vstack([before.T, newest[:-1, :n, 0]]), newest[:, n:, 0] if self._filtering else None

    def _recompute(self, step: int, readings: Readings) -> None:
        A, B, priors, sensors = self._model.A, self._model.B, self._priors, self._sensors
        usable = [taken for source, taken, _, _ in readings.fresh if source in sensors and taken in priors]
        first = min([self._valid, *usable])
        x, U = priors[first]
        stages: list[Stage] = []
        for taken in range(first, step + 1):
            held = readings.by_step.get(taken, {})
            names = sorted(held.keys() & sensors.keys())
            C, H, to_white = self._outputs(tuple((name, held[name].gaps) for name in names))
            innovation = values_of([held[name] for name in names], x.shape[1]) - C @ x
            if self._filtering and taken == step:
                self.filtered_root, gain = correct(U, H)
                self._last_gain = gain @ to_white
                self.filtered = x + self._last_gain @ innovation
            U, gain = self._predictor.advance(U, H)
            K = gain @ to_white
            x = A @ x + K @ innovation + B @ self._inputs[taken]
            if np.abs(U).max() > self._ceiling:
                x, U = self._held_finite(x, U)
                self._repeats = 0  # this covariance stands still, and has not settled
            priors[taken + 1] = x, U
            stages.append((K, C, names))
        self.estimate, self.root, self._valid = x, U, step + 1
        self._repeats += 1
        self._try_folding(first, stages, readings.fresh)

    def _try_folding(self, first: int, stages: list[Stage], fresh: list[Reading]) -> None:
        ages = {source: age for source, age, _ in self._pattern if source in self._sensors}
        lag = max(ages.values(), default=0)
        regular = len(ages) == sum(source in self._sensors for source, _, _ in self._pattern)
        if not regular or self._repeats <= len(self._arrivals) or len(stages) != lag + 1:
            return
        for age, (_, _, names) in enumerate(reversed(stages)):
            if names != sorted(source for source in ages if ages[source] <= age):
                return
        before, after = self._priors[first][1], self._priors[first + 1][1]
        # Rounding may keep an ill-conditioned covariance from ever settling to the last digits.
        tolerance = 1e-13 if self._repeats < 200 else 1e-11
        if relative_change(before.T @ before, after.T @ after) < tolerance:
            sizes = [len(reading.data) // (8 * self.estimate.shape[1]) for reading in fresh]
            self._fold = SteadyStateFilter(
                self._model, stages, self._pattern, sizes, len(self._arrivals), after, self._last_gain
            )
            self._valid = first + 1

    def _stack_outputs(self, present: tuple[tuple[str, tuple[int, ...]], ...]) -> tuple[Array, Array, Array]:
        """C of these readings, its whitened form, and the map to that form, which drops the gaps."""
        blocks = []
        for name, gaps in present:
            sensor = self._sensors[name]
            rows = [row for row in range(sensor.p) if row not in gaps]
            block = np.zeros((len(rows), sensor.p))
            block[:, rows] = whitener(sensor.R[np.ix_(rows, rows)])
            blocks.append(block)
        C = np.vstack([np.zeros((0, self._model.n)), *(self._sensors[name].C for name, _ in present)])
        to_white = block_diagonal(blocks)
        H = to_white @ C
        if len(H) > 2 * self._model.n:
            basis, H = np.linalg.qr(H)
            to_white = basis.T @ to_white
        return C, H, to_white

    def _held_finite(self, x: Array, U: Array) -> tuple[Array, Array]:
        """An unstable mode that nobody sees would overflow. Hold it where nothing is known of it anyway."""
        _, sizes, directions = np.linalg.svd(U)
        kept = np.minimum(1.0, self._ceiling / np.maximum(sizes, 1e-300))
        shrunk = x - directions.T @ ((1 - kept)[:, None] * (directions @ x))
        return shrunk, (sizes * kept)[:, None] * directions
