"""`fit` for a model with functions, for its parameters, and for noise that is to stay as it is."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real

import numpy as np

from ...errors import Refused, RunFailed, argument, listing, suggest
from ...records.run import Run
from ...scenario import Scenario
from ..central.data import FitData
from ..central.first_state import first_state
from .central_filter import Track
from .fitter import Fitter, Progress
from .result import Fit, FittedParameter
from .scoring import Pass, Scoring, Slopes
from .search import standard_errors

_MOST_ROUNDS = 5
_SAME_OUTLIERS = 1e-3  # of the readings may change sides, from one round to the next
_DIGITS = 7


class ScoringFitter(Fitter):
    """Fits the entries `names` of plant.parameters, and Q and R unless it is to `keep_noise`."""

    def __init__(
        self,
        scenario: Scenario,
        data: FitData,
        run: Run | None,
        progress: Progress | None,
        names: Sequence[str],
        keep_noise: bool,
    ) -> None:
        self._names = list(dict.fromkeys(names))
        self._keep_noise = keep_noise
        parameters = [_value_of(scenario, name) for name in self._names]
        super().__init__(scenario, data, run, progress)
        self._first_state = first_state(scenario, run)
        self._given = np.append(parameters, self._variances.given)
        self._is_parameter = np.arange(len(self._given)) < len(parameters)
        self._free = self._is_parameter | ((self._given > 0) & (not keep_noise))

    def fit(self) -> Fit:
        try:
            return self._fit()
        except RunFailed as failure:
            raise Refused(f"The filter fails on these readings. {failure}") from failure.__cause__

    def _fit(self) -> Fit:
        before = self._scoring(self._data).filtered(self._given, self._gate)
        best, slopes = self._climbed(before)
        rounded = [float(f"{value:.{_DIGITS}g}") for value in best.values]
        values = np.where(self._free, rounded, self._given)
        errors = standard_errors(slopes.information)
        after = self._track_of(self._scoring(self._data).filtered(values, self._gate))
        self._name_outliers(after)
        innovations = self._innovations(self._track_of(before), after)
        self._name_misfits(innovations)
        count = len(self._names)
        found = map(FittedParameter, self._names, self._given.tolist(), values.tolist(), errors.tolist())
        parameters = list(found)
        if unknown := [parameter.name for parameter in parameters if not parameter.is_determined]:
            self.warnings.append(
                f"The readings do not determine {listing(unknown)}: the standard error exceeds the "
                "value. Fit fewer parameters, or a recording in which the plant does more."
            )
        R = self._variances.R(values[count:])
        scoring = self._scoring(self._kept)
        return Fit(
            Q=self._variances.Q(values[count:]),
            R={name: R[columns, columns] for name, columns in self._data.columns.items()},
            log_likelihood=scoring.filtered(values).log_likelihood,
            log_likelihood_before=scoring.filtered(self._given).log_likelihood,
            values=[] if self._keep_noise else self._values(values[count:], errors[count:]),
            innovations=innovations,
            steps=len(self._data.y),
            warnings=self.warnings,
            fitted_parameters=parameters,
            _scenario=self._scenario,
        )

    def _readings_needed(self) -> int:
        return len(self._names) + (self._scenario.model.n if self._keep_noise else super()._readings_needed())

    def _climbed(self, gated: Pass) -> tuple[Pass, Slopes]:
        """In rounds, since which readings are outliers depends on the values."""
        self._leave_out_outliers(self._track_of(gated))
        values = self._given
        for round_number in range(_MOST_ROUNDS):
            self._best_tried = -np.inf
            scoring = self._scoring(self._kept)
            best = scoring.filtered(values)
            if best.log_likelihood == -np.inf:
                raise Refused(
                    "The filter overflows on this recording: the plant grows where no reading shows it. See "
                    "what `hopsight check` says, or fit a part with no long gap."
                )
            if self._names and not self._keep_noise and not round_number:
                # Otherwise a large noise would be the first to explain what a wrong parameter does.
                best, _ = scoring.best(best, self._is_parameter)
            best, slopes = scoring.best(best, self._free)
            values = best.values
            if self._gate is None:
                break
            gaps = np.isnan(self._kept.y)
            self._leave_out_outliers(self._track_of(self._scoring(self._data).filtered(values, self._gate)))
            if np.sum(gaps != np.isnan(self._kept.y)) <= _SAME_OUTLIERS * np.sum(~gaps):
                break
        return best, slopes

    def _scoring(self, data: FitData) -> Scoring:
        return Scoring(data, self._first_state, self._variances, self._names, self._note)

    def _track_of(self, filtered: Pass) -> Track:
        residuals, distances = np.full((2, *self._data.y.shape), np.nan)
        for index, step in enumerate(filtered.steps):
            residuals[index, step.innovation.rows] = step.innovation.values
            distances[index, step.innovation.rows] = step.innovation.distances
        return Track(np.array([step.prior.x for step in filtered.steps]), residuals, distances)


def _value_of(scenario: Scenario, name: str) -> float:
    given = (scenario.file.plant.parameters or {}) if scenario.model.functions else {}
    if name not in given:
        raise Refused(
            f"{argument('parameters')}: '{name}' is not in plant.parameters. {suggest(name, given)}"
        )
    value = given[name]
    if isinstance(value, bool) or not isinstance(value, Real):
        raise Refused(
            f"{argument('parameters')}: '{name}' is not one number. Give each entry to fit a name of its own."
        )
    return float(value)
