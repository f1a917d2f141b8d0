"""Scores a filter for each set of sensors that may be lying, and says which set the readings speak for.

In each step a filter's score grows by ν' S⁻¹ ν over the model's misfit, and by 2 for each number that it
leaves out. The least score leads. No filter falls further behind than a cap, which makes this Page's
cumulative sum test: a long honest past does not hide a new lie, and a huge lie is forgiven as soon as any.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hopsight.models.model import Model
from hopsight.models.sensor import Sensor
from hopsight.util.arrays import Array

from .filters import Filters
from .hypotheses import Hypotheses
from .misfit import misfit, running_sums
from .suspects import Suspect, reviewed
from .updates import Roots

TO_LEAVE_OUT = 18.0  # the cap, for each further sensor that a filter leaves out
TO_TAKE_BACK = 30.0  # and for each that it uses, while the leader does not
_REVIEW_STEPS = 16
_ASTRAY = 4.0  # standard deviations from the leader, beyond which a beaten filter is put back beside it


class BankState(NamedTuple):
    """The bank before a step."""

    x: Array  # each filter's prior
    roots: Roots
    behind: Array  # each one's score, less the leader's
    sums: Array  # from which the misfit follows
    leader: int
    readings: np.ndarray  # how many each sensor has given
    suspects: Mapping[str, Suspect]

    @property
    def named(self) -> dict[str, int]:
        """The liars, each with the step since which it is left out."""
        return {name: suspect.since for name, suspect in self.suspects.items() if suspect.is_named}


class _Span(NamedTuple):
    """The states before the steps from `first` on, which differ from the `last` only in these arrays."""

    first: int
    x: Array
    behind: Array
    sums: Array
    have_read: np.ndarray
    last: BankState

    @property
    def stop(self) -> int:
        return self.first + len(self.x)


class Bank:
    """A bank of filters over arrays. It stands before `step`, and can go back to any that it has kept."""

    def __init__(
        self,
        model: Model,
        sensors: Mapping[str, Sensor],
        hypotheses: Hypotheses,
        step: int,
        x: Array,
        root: Array,
        gate: float | None,
        named: Mapping[str, int],
    ) -> None:
        """`named` are the sensors that an earlier bank left out, each since a step."""
        self.hypotheses = hypotheses
        self._filters = Filters(model, sensors, hypotheses, root, gate)
        # What a trial leaves in a cache must not change the numbers of the steps that are kept.
        self._on_trial = Filters(model, sensors, hypotheses, root, gate)
        self._caps: dict[int, Array] = {}
        count = len(hypotheses)
        roots = Roots(np.tile(root, (count, 1, 1)))
        nothing = np.zeros(len(sensors), int)
        self._spans: list[_Span] = []
        leader = hypotheses.sets.index(frozenset(named)) if frozenset(named) in hypotheses.sets else 0
        suspects = {name: Suspect(named[name], 0, 0, True, True) for name in hypotheses.sets[leader]}
        self._keep(
            step,
            BankState(
                np.tile(x, (count, 1)),
                roots,
                self._cap(leader),
                np.zeros((2, count)),
                leader,
                nothing,
                suspects,
            ),
        )

    @property
    def step(self) -> int:
        return self._spans[-1].stop - 1

    @property
    def oldest(self) -> int:
        return self._spans[0].first

    def standing(self, step: int) -> BankState:
        span = next(span for span in reversed(self._spans) if span.first <= step)
        if step == span.stop - 1:
            return span.last
        index = step - span.first
        readings = span.last.readings - (span.stop - 1 - step) * span.have_read
        return span.last._replace(
            x=span.x[index], behind=span.behind[index], sums=span.sums[index], readings=readings
        )

    def verdicts(self, since: int) -> list[tuple[range, BankState]]:
        """The steps from `since` on, in runs with one leader and the same suspects."""
        spans = (span for span in self._spans if span.stop > since)
        return [(range(max(span.first, since), span.stop), span.last) for span in spans]

    def forget_before(self, step: int) -> None:
        while len(self._spans) > 1 and self._spans[0].stop <= step:
            del self._spans[0]

    def roll(self, first: int, y: Array, u: Array, anchored: int, anchors: Mapping[int, Array]) -> None:
        """Takes the steps from `first` on, with a row of y and u for each. NaN is a gap.

        `anchors` has better priors for the filter `anchored`, by step, such as an iterated filter finds.
        """
        now = self.standing(first)
        if first < self.step:
            while self._spans and self._spans[-1].first >= first:
                self._spans.pop()
            if self._spans and self._spans[-1].stop > first:
                self._cut_last(first)
            self._keep(first, now)
        step = first
        with np.errstate(all="ignore"):
            while step < first + len(y):
                if step in anchors:
                    now = now._replace(x=now.x.copy())
                    now.x[anchored] = anchors[step]
                most = _REVIEW_STEPS - step % _REVIEW_STEPS if now.suspects else len(y)
                rows = slice(step - first, step - first + most)
                now = self._take(step, now, y[rows], u[rows])
                step = self.step

    def best_after(self, first: int, y: Array, u: Array) -> int:
        """The filter that would lead after these steps, whose readings may not all be in. Nothing is kept.

        A sensor is not taken back on such grounds.
        """
        now = self.standing(first)
        x = now.x
        roots = now.roots
        factor = misfit(now.sums)
        scores = np.where(self._only_takes_back(now.leader), np.inf, now.behind)
        with np.errstate(all="ignore"):
            for row in range(len(y)):
                stretch = self._on_trial.take(None, x, roots, y[row : row + 1], u[row : row + 1], now.leader)
                x = stretch.priors[0]
                roots = stretch.roots
                added = stretch.squares[0] / factor + stretch.outputs.cost
                scores = scores + (added - added.min())
        return int(scores.argmin())

    def _take(self, step: int, now: BankState, y: Array, u: Array) -> BankState:
        """As many steps as can go at once, up to the one in which the lead changes."""
        priors, squares, roots, outputs = self._filters.take(step, now.x, now.roots, y, u, now.leader)
        have_read = outputs.have_read
        sums = running_sums(now.sums, squares, outputs.counts)
        scores = squares / misfit(sums) + outputs.cost
        cap = self._cap(now.leader)
        # This is behind ← min(behind + loss, cap), for all the steps together.
        losses = np.minimum(scores - scores[:, now.leader, None], cap).cumsum(axis=0)
        behind = losses + np.minimum(now.behind, np.minimum.accumulate(cap - losses))
        overtaken = behind.min(axis=1) < 0
        count = int(overtaken.argmax()) + 1 if overtaken.any() else len(behind)

        def after(steps: int) -> BankState:
            readings = now.readings + steps * have_read
            row = steps - 1
            return BankState(priors[row], roots, behind[row], sums[row], now.leader, readings, now.suspects)

        is_due = overtaken[count - 1] or bool(now.suspects and not (step + count) % _REVIEW_STEPS)
        if plain := count - bool(is_due):
            self._spans.append(
                _Span(step + 1, priors[:plain], behind[:plain], sums[:plain], have_read, after(plain))
            )
        if is_due:
            self._keep(step + count, self._reviewed(step + count - 1, after(count)))
        return self._spans[-1].last

    def _reviewed(self, step: int, now: BankState) -> BankState:
        leader = int(now.behind.argmin()) if now.behind.min() < 0 else now.leader
        left_out = self.hypotheses.sets[leader]
        returning = self.hypotheses.sets[now.leader] - left_out
        if self._only_takes_back(now.leader)[leader] and any(
            now.suspects[name].is_sure for name in returning
        ):
            now = self._afresh(now, leader, returning)
        cap = self._cap(leader)
        behind = np.minimum(now.behind - now.behind[leader], cap)
        std = now.roots.std
        is_near = (np.abs(now.x - now.x[leader]) <= _ASTRAY * (std + std[leader])).all(axis=1)
        x = np.where(((behind >= cap - 1e-6) & ~is_near)[:, None], now.x[leader], now.x)
        sensors = self.hypotheses.sensors
        margins = np.where(self.hypotheses.leaves_out, np.inf, behind[:, None]).min(axis=0)
        refuted = [sensors[index] for index in np.flatnonzero(margins >= TO_TAKE_BACK - 1e-6)]
        readings = dict(zip(sensors, now.readings.tolist(), strict=True))
        suspects = reviewed(now.suspects, step, left_out, refuted, readings)
        return now._replace(x=x, behind=behind, leader=leader, suspects=suspects)

    def _afresh(self, now: BankState, leader: int, returning: frozenset[str]) -> BankState:
        """The filters that took in the lies of these sensors start again from the one that did not."""
        tainted = np.array([not returning <= names for names in self.hypotheses.sets])
        x = np.where(tainted[:, None], now.x[now.leader], now.x)
        U = np.where(tainted[:, None, None], now.roots.U[now.leader], now.roots.U)
        return now._replace(x=x, roots=Roots(U), behind=self._cap(leader))

    def _only_takes_back(self, leader: int) -> np.ndarray:
        """For each filter, whether it leaves out some of the leader's sensors but not all, and no other."""
        leaves_out = self.hypotheses.leaves_out
        within: np.ndarray = (leaves_out <= leaves_out[leader]).all(axis=1)
        within[leader] = False
        return within

    def _cap(self, leader: int) -> Array:
        if leader not in self._caps:
            leaves_out = self.hypotheses.leaves_out
            more = (leaves_out > leaves_out[leader]).sum(axis=1)
            fewer = (leaves_out < leaves_out[leader]).sum(axis=1)
            self._caps[leader] = TO_LEAVE_OUT * more + TO_TAKE_BACK * fewer
        return self._caps[leader]

    def _keep(self, step: int, standing: BankState) -> None:
        arrays = standing.x[None], standing.behind[None], standing.sums[None]
        self._spans.append(_Span(step, *arrays, standing.readings, standing))

    def _cut_last(self, stop: int) -> None:
        span = self._spans[-1]
        count = stop - span.first
        last = self.standing(stop - 1)
        self._spans[-1] = span._replace(
            x=span.x[:count], behind=span.behind[:count], sums=span.sums[:count], last=last
        )
