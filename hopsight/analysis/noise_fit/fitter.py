"""Maximises the likelihood of all sensors' readings in one central filter, over Q and R."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...errors import Refused, listing
from ...health.alarm import OUTLIER_DEVIATIONS
from ...records.run import Run
from ...scenario import Scenario
from ...util.arrays import Array
from ..central.data import FitData, within_precision
from .central_filter import FirstState, Track, linear_problem, run_filter
from .likelihood import Likelihood
from .priors import Priors
from .result import Fit, FittedValue, Innovations
from .search import Search, standard_errors
from .variances import Variances

Progress = Callable[[int, float], None]  # the points tried so far, and the best log-likelihood

_READINGS_PER_VALUE = 10
_READINGS_TO_CHOOSE = 1000  # for each value
_READINGS_TO_JUDGE = 50  # with fewer, chance can halve or double a mean square
_MOST_ROUNDS = 8
_SETTLED = 0.05  # in log-likelihood, from one round to the next
_MOST_OUTLIERS = 0.2  # of the readings. With more, it is the noise that is wrong
_FAR_PRIOR = 20.0  # by how much a wide prior must be likelier, for the scenario's own to be wrong
_DIGITS = 5
_CONFIDENCE = 1.96  # standard errors


class Fitter:
    """Fits in rounds. Each filters with the values so far, to linearise and to find outliers."""

    def __init__(self, scenario: Scenario, data: FitData, run: Run | None, progress: Progress | None) -> None:
        self.warnings = [*scenario.warnings, *(run.damage if run else ())]
        self._scenario = scenario
        self._gate: float | None = scenario.asked_options.own.get("gate")
        self._data = within_precision(data, scenario, self.warnings.append)
        self._kept = self._data  # less the outliers
        self._variances = Variances(scenario, self._data)
        self._require_enough()
        self._typical = self._variances.typical()
        self._priors = Priors(scenario, self._data, begins_late=run is not None and run.first_step > 0)
        self._progress = progress
        self._tried = 0
        self._best_tried = -math.inf

    def fit(self) -> Fit:
        variances = self._variances
        search, found = self._rounds()
        information = search.information(found)
        found = np.array(
            [float(f"{value:.{_DIGITS}g}") for value in search.without_vanished(found, information)]
        )
        self._judge_prior(found)
        after = self._track(found)
        before = self._track(variances.given)
        self._name_outliers(after)
        self._name_noiseless()
        innovations = self._innovations(before, after)
        self._name_misfits(innovations)
        R = variances.R(found)
        return Fit(
            Q=variances.Q(found),
            R={name: R[columns, columns] for name, columns in self._data.columns.items()},
            log_likelihood=self._search(self._prior(found), after).value(found),
            log_likelihood_before=self._search(self._prior(variances.given), before).value(variances.given),
            values=self._values(found, standard_errors(information)),
            innovations=innovations,
            steps=len(self._data.y),
            warnings=self.warnings,
            _scenario=self._scenario,
        )

    def _require_enough(self) -> None:
        readings = int(np.sum(~np.isnan(self._data.y)))
        values = len(self._variances.given)
        needed = self._readings_needed()
        if readings < needed:
            raise Refused(
                f"The recording is too short to fit: it has {readings:,} readings in {len(self._data.y):,} "
                f"steps, and the {values} values of Q and R need at least {needed:,}. Record for longer, or "
                "give the plant fewer noises with plant.G."
            )

    def _readings_needed(self) -> int:
        return _READINGS_PER_VALUE * len(self._variances.given) + self._scenario.model.n

    def _rounds(self) -> tuple[Search, Array]:
        prior = self._priors.for_search(self._variances.noise(self._variances.given))
        needs_rounds = not self._data.outputs.is_linear or self._gate is not None
        track = self._first_track(prior) if needs_rounds else None
        found = None if needs_rounds else self._from_first_part(prior)
        for _ in range(_MOST_ROUNDS):
            self._best_tried = -math.inf
            if track is not None:
                self._leave_out_outliers(track)
            search = self._search(prior, track)
            best = search.best(found)
            found = best.variances
            if best.value == -math.inf:
                raise Refused(
                    "The filter overflows on this recording, whatever Q and R are: the plant grows where no "
                    "reading shows it. See what `hopsight check` says, or fit a part with no long gap."
                )
            if track is None:
                break
            track = run_filter(self._data, self._variances.noise(found), prior, self._gate)
            used = np.isnan(self._kept.y)
            self._leave_out_outliers(track)
            is_same = (used == np.isnan(self._kept.y)).all()
            if is_same and abs(self._search(prior, track).value(found) - best.value) < _SETTLED:
                break
        assert found is not None
        return search, found

    def _from_first_part(self, prior: FirstState) -> Array | None:
        """Of a long recording, a part is enough to choose among the starts."""
        data = self._data
        readings = np.cumsum(np.sum(~np.isnan(data.y), axis=1))
        enough = _READINGS_TO_CHOOSE * len(self._typical)
        if readings[-1] < 3 * enough:
            return None
        steps = int(np.searchsorted(readings, enough)) + 1
        part = linear_problem(replace(data, u=data.u[:steps], y=data.y[:steps]), prior)
        return Search(Likelihood(part), self._variances, self._typical, self._note).best().variances

    def _first_track(self, prior: FirstState) -> Track:
        """The extended filter may lose its target with the scenario's noise, so others are tried too."""
        given = self._variances.given
        guess = np.where((self._typical > 0) & (given > 0), self._typical, given)
        tracks = [
            run_filter(self._data, self._variances.noise(start), prior, self._gate)
            for start in (given, guess)
        ]
        is_read = ~np.isnan(self._data.y).all(axis=0)
        errors = [np.nanmedian(np.abs(track.residuals[:, is_read]), axis=0) for track in tracks]
        return tracks[1] if np.log(errors[0] / errors[1]).mean() > 0 else tracks[0]

    def _search(self, prior: FirstState, track: Track | None) -> Search:
        problem = linear_problem(self._kept, prior, None if track is None else track.predictions)
        return Search(Likelihood(problem), self._variances, self._typical, self._note)

    def _note(self, value: float) -> None:
        self._tried += 1
        self._best_tried = max(value, self._best_tried)
        if self._progress is not None:
            self._progress(self._tried, self._best_tried)

    def _prior(self, variances: Array) -> FirstState:
        return self._priors.of_scenario(self._variances.noise(variances))

    def _track(self, variances: Array) -> Track:
        return run_filter(self._data, self._variances.noise(variances), self._prior(variances), self._gate)

    def _leave_out_outliers(self, track: Track) -> None:
        """A scenario with a gate expects outliers, and they would count as a large R."""
        outliers = np.abs(track.innovations) > OUTLIER_DEVIATIONS
        too_many = outliers.sum(axis=0) > _MOST_OUTLIERS * np.sum(~np.isnan(self._data.y), axis=0)
        if self._gate is not None:
            self._kept = replace(self._data, y=np.where(outliers & ~too_many, np.nan, self._data.y))

    def _name_outliers(self, track: Track) -> None:
        left_out = np.isnan(self._kept.y) & ~np.isnan(self._data.y)
        outliers = np.abs(track.innovations) > OUTLIER_DEVIATIONS if self._gate is None else left_out
        if not outliers.any():
            return
        step, column = np.argwhere(outliers)[0]
        agent = next(name for name, columns in self._data.columns.items() if column < columns.stop)
        count = "One reading is" if outliers.sum() == 1 else f"{outliers.sum():,} readings are"
        said = (
            f"{count} over {OUTLIER_DEVIATIONS:g} standard deviations off, first at {agent} in step {step:,}."
        )
        if self._gate is None:
            remedy = "Name an error code in the source's missing, or set observer.gate, and fit again."
            self.warnings.append(f"{said} Such readings make Q and R too large. {remedy}")
        else:
            self.warnings.append(f"{said} They are left out of the fit, since the scenario has a gate.")

    def _name_noiseless(self) -> None:
        sensors = self._variances.sensors
        owners = zip(self._variances.owners[sensors], self._typical[sensors], strict=True)
        if keys := dict.fromkeys(key for key, size in owners if not size):
            self.warnings.append(
                f"In {listing(keys)}, a variance is left as it was, since its readings are missing or show "
                "no noise. The sensor may be stuck, or rounded too coarsely for its noise to show."
            )

    def _name_misfits(self, innovations: list[Innovations]) -> None:
        agents = dict.fromkeys(
            entry.agent
            for entry in innovations
            if entry.after is not None and entry.readings >= _READINGS_TO_JUDGE and not 0.5 < entry.after < 2
        )
        if agents:
            self.warnings.append(
                f"Even with the fitted values, the innovations of {listing(agents)} are far from 1, so do "
                "not trust those values or their ranges. The readings have no noise, or the model is wrong."
            )

    def _judge_prior(self, found: Array) -> None:
        if not self._data.outputs.is_linear or self._priors.is_wide:
            return
        own, wide = (
            self._search(prior, None).value(found) for prior in (self._prior(found), self._priors.wide)
        )
        if wide < own + _FAR_PRIOR:
            return
        said = "The first readings are much further from observer.x0 than observer.P0 allows"
        remedy = "Set observer.x0 near the true state, or set observer.P0: diffuse"
        if self._scenario.asked_options.P0 is None:
            self._priors.is_wide = True
            self.warnings.append(f"{said}, so the fit took the first state as unknown. {remedy}.")
        else:
            self.warnings.append(f"{said}, which makes the fitted values too large. {remedy}, and fit again.")

    def _values(self, found: Array, errors: Array) -> list[FittedValue]:
        variances = self._variances
        margins = _CONFIDENCE * errors
        # A variance that is known well is uncertain by a factor, and one that may be 0 by an amount.
        factors = np.exp(margins / found)
        lows = np.where(margins < found, found / factors, 0.0)
        highs = np.where(margins < found, found * factors, np.maximum(found + margins, math.e * found))
        columns = (variances.given.tolist(), found.tolist(), lows.tolist(), highs.tolist())
        return [
            FittedValue(*entry) for entry in zip(variances.owners, variances.names, *columns, strict=True)
        ]

    def _innovations(self, before: Track, after: Track) -> list[Innovations]:
        names = self._variances.names[self._variances.sensors]
        entries = []
        for agent, columns in self._data.columns.items():
            for column in range(columns.start, columns.stop):
                taken = ~np.isnan(self._kept.y[:, column])
                squares = [_mean_square(track.innovations[taken, column]) for track in (before, after)]
                entries.append(Innovations(agent, names[column], int(taken.sum()), *squares))
        return entries


def _mean_square(values: Array) -> float | None:
    """A reading that is out of view from the estimate has no innovation."""
    known = values[~np.isnan(values)]
    return float(np.mean(known**2)) if known.size else None
