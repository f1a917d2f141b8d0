"""The exact Kalman filter for readings that arrive late, out of order or not at all.

It keeps the prior and the readings of every recent step, and recomputes from the oldest step that got
something new. With nonlinear sensors it is the extended filter: each step is linearised at its prior, and
linearised anew whenever it is recomputed.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ..models.model import Model
from ..models.readings import Reading
from ..models.sensor import Sensor
from ..util.arrays import Array
from .gate import NOTHING_KNOWN, Outlier, distances, raised_noise, spreads
from .kalman_updates import EXACT, RELAXED, Covariance, Update, Updates
from .outputs import OutputTable, Whitened
from .overflow import OverflowGuard
from .square_root import Predictor, corrector_of, predictor_of

SUSPICIOUS = 4.0  # standard deviations, from which an extended filter with no gate notes an outlier
_SPARE_BYTES = 4 * 2**20  # for the updates of the start, and of detours
_CYCLE_BYTES = 64 * 2**20  # for those of one period


class Settings(NamedTuple):
    """What a filter is asked for, and what it can expect."""

    filtered: bool = False  # also work out x̂(k|k)
    gate: float | None = None
    diffuse: bool = False
    lag: int = 0  # the greatest age at which a reading is due


class Belief(NamedTuple):
    """An estimate, with a column per run, and the covariance of its error."""

    x: Array
    covariance: Covariance


class Slot:
    """One recent step: its input, the readings of it that have come, and what was last made of them."""

    __slots__ = ("covariance", "data", "mask", "u", "update", "x")

    def __init__(self, u: Array, sensors: int, prior: Belief) -> None:
        self.u = u
        self.mask = 0
        self.data = [b""] * sensors
        self.x, self.covariance = prior
        self.update: Update | None = None  # None where it depended on the values


class _Judged(NamedTuple):
    innovation: Array
    white: Whitened


class OutOfSequenceFilter:
    """Give it each step in turn with `note`. After `catch_up`, `predicted` is for the step after the last."""

    def __init__(
        self, model: Model, sensors: Mapping[str, Sensor], step: int, prior: Belief, settings: Settings
    ) -> None:
        self.model = model
        self.settings = settings
        self.table = OutputTable(sensors, model.n)
        self.predicted = prior
        self.filtered = prior
        self.last_correction: Update | None = None  # what made `filtered`, unless it depended on the values
        self.outliers: list[Outlier] = []  # the caller empties it. One may be listed again when recomputed
        self.slots: dict[int, Slot] = {}
        self.oldest_stale = step  # its prior is up to date, and the later ones are not
        self.newest = step - 1
        self._first_step = step
        self._guard = OverflowGuard(model, self.table, prior.covariance.root)
        self.is_linear = self.table.function.is_linear
        self._judges = settings.gate is not None or not self.is_linear
        if self._judges and prior.x.shape[1] > 1:
            raise ValueError("with a gate or a nonlinear sensor, each run needs a filter of its own")

        bytes_per_update = 8 * 3 * model.n * (model.n + len(self.table.C)) + 1000
        self.period = math.lcm(*(sensor.every for sensor in sensors.values()))
        if self.period * (settings.lag + 2) * bytes_per_update > _CYCLE_BYTES:
            self.period = 1
        self.spare_updates = min(max(_SPARE_BYTES // bytes_per_update, 2), 512)
        most = 2 * self.period * (settings.lag + 2) + self.spare_updates
        self.updates = Updates(predictor_of(model), most)
        self.corrections = Updates(corrector_of(model), most) if settings.filtered else None

    def note(self, step: int, u: Array, fresh: Iterable[Reading]) -> None:
        """Files the input of a new step, and the readings that came in it."""
        slots = self.slots
        places = self.table.places
        slots[step] = Slot(u, len(places), self.predicted)
        self.newest = step
        for source, taken, data, gaps in fresh:
            place = places.get(source)
            slot = slots.get(taken)
            if place is None or slot is None:
                continue
            if gaps:
                slot.mask |= place.mask_without(gaps)
                rows = np.frombuffer(data).reshape(place.size, -1)
                slot.data[place.position] = np.delete(rows, gaps, axis=0).tobytes()
            else:
                slot.mask |= place.mask
                slot.data[place.position] = data
            if taken < self.oldest_stale:
                self.oldest_stale = taken

    def catch_up(self, relaxed: bool = False) -> None:
        """Works out the estimates. When `relaxed`, it gives up digits that no noise would let matter."""
        first = self.oldest_stale
        if first > self.newest:
            return
        x = self.slots[first].x
        covariance = self.slots[first].covariance
        for taken in range(first, self.newest + 1):
            slot = self.slots[taken]
            slot.x = x
            slot.covariance = covariance
            readings = b"".join(slot.data)
            judged = self._judge(taken, slot, readings) if self._judges else None
            if taken == self.newest and self.corrections is not None:
                self._correct(self.corrections, slot, readings, judged, relaxed)
            if judged is None:
                x, covariance = self._predict(taken, slot, readings, relaxed)
            else:
                slot.update = None
                x, covariance = self._held_finite(self._by_values(self.updates.predictor, slot, judged))
        self.predicted = Belief(x, covariance)
        self.oldest_stale = self.newest + 1

    def forget_before(self, step: int) -> None:
        """Drops the steps before this one, but for those that are still to be worked out."""
        slots = self.slots
        while slots and (oldest := next(iter(slots))) < step and oldest < self.oldest_stale:
            del slots[oldest]

    def _predict(self, taken: int, slot: Slot, readings: bytes, relaxed: bool) -> tuple[Array, Covariance]:
        prior = slot.covariance
        update = self.updates.known.get((prior, slot.mask))
        if update is not None:
            update.prepare_for_reuse()
            update.result.kept |= prior.kept or update.result is prior
            slot.update = update
            return update.apply(slot.x, slot.u, readings), update.result

        # The oldest step of a recomputation is the one that has all its readings, and that can settle.
        may_settle = taken == self.oldest_stale
        most_cancellation = RELAXED if relaxed else 0.0 if may_settle else EXACT
        update = self.updates.work_out(prior, self.table.select(slot.mask), most_cancellation)
        x = update.apply(slot.x, slot.u, readings)
        if self._guard.must_hold(update.result.root):
            slot.update = None
            return self._held_finite(Belief(x, update.result))
        if may_settle:
            occasion = (taken % self.period, self.newest - taken, slot.mask)
            if taken == self._first_step:
                self.updates.expect(prior, occasion)  # the default prior has settled already
            update.result = self.updates.settle(update.result, occasion)
        if prior.kept:
            self.updates.keep(prior, slot.mask, update)
            update.result.kept |= not relaxed
        slot.update = update
        return x, update.result

    def _correct(
        self, corrections: Updates, slot: Slot, readings: bytes, judged: _Judged | None, relaxed: bool
    ) -> None:
        if judged is not None:
            self.last_correction = None
            self.filtered = self._by_values(corrections.predictor, slot, judged)
            return
        prior = slot.covariance
        update = corrections.known.get((prior, slot.mask))
        if update is None:
            update = corrections.work_out(prior, self.table.select(slot.mask), RELAXED if relaxed else EXACT)
            if prior.kept:
                corrections.keep(prior, slot.mask, update)
        else:
            update.prepare_for_reuse()
        self.last_correction = update
        self.filtered = Belief(update.apply(slot.x, slot.u, readings), update.result)

    def _by_values(self, predictor: Predictor, slot: Slot, judged: _Judged) -> Belief:
        update = Update.by_qr(predictor, slot.covariance, self.table.select(slot.mask), judged.white)
        return Belief(update.apply_to_innovation(slot.x, slot.u, judged.innovation[:, None]), update.result)

    def _held_finite(self, belief: Belief) -> Belief:
        if not self._guard.must_hold(belief.covariance.root):
            return belief
        x, root = self._guard.held(belief.x, belief.covariance.root)
        return Belief(x, Covariance(root))

    def _judge(self, taken: int, slot: Slot, readings: bytes) -> _Judged | None:
        """The step's innovations and their weights, or None where it is an ordinary linear step."""
        if not slot.mask:
            return None
        outputs = self.table.select(slot.mask)
        y = np.frombuffer(readings)
        x = slot.x[:, 0]
        u = slot.u[:, 0]
        innovation = outputs.function.difference(y, outputs.function.expect(x, u))
        C = outputs.function.jacobian(x, u)
        if self.is_linear:
            spread = self.spreads_of(slot.covariance).take(outputs.rows)
        else:
            spread = spreads(slot.covariance.root, C)
        noise = np.sqrt(outputs.variances)
        gate = self.settings.gate
        with np.errstate(over="ignore"):
            distance = distances(innovation, spread, noise)
            far = (distance > (gate or SUSPICIOUS)).nonzero()[0]
            if self.settings.diffuse:
                far = far[spread[far] < NOTHING_KNOWN * noise[far]]
            if not len(far) and self.is_linear:
                return None
            if gate is not None:
                noise[far] = np.maximum(noise[far], raised_noise(innovation[far], spread[far], gate))
        for row in far:
            self.outliers.append(Outlier(self.table.owners[outputs.rows[row]], taken, float(distance[row])))
        return _Judged(innovation, outputs.whiten(C, noise))

    def spreads_of(self, covariance: Covariance) -> Array:
        """The standard deviation of the prediction of every linear output in the table."""
        if covariance.spreads is None:
            covariance.spreads = spreads(covariance.root, self.table.C)
        return covariance.spreads
