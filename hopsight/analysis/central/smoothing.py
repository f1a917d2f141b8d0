"""`smooth`: the best estimate of a stored run, after the fact."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import Refused, RunFailed, listing
from ...health.alarm import OUTLIER_DEVIATIONS
from ...records.folder import at_home
from ...records.layout import SCENARIO
from ...records.run import Run, storage_of
from ...records.smoothed import export_smoothed, keep_smoothed
from ...scenario import Scenario, load
from ...util.arrays import Array
from ...util.blas_threads import one_thread
from ...util.html_table import html_table
from .data import FitData, from_run
from .extended_filter import ExtendedFilter, FilterStep
from .first_state import first_state, sensor_noise
from .smoother import smoothed_states

_PROGRESS_STEPS = 512
_LOCKED_OUT = 20  # steps
_MOST_OUTLIERS = 0.1  # of a sensor's readings


@dataclass(frozen=True, eq=False, repr=False)
class Smoothed:
    """The estimate of each step given a whole run, as `hopsight.smooth` returns it.

    Attributes
    ----------
    states : list of str
    time : (steps,) array
        Seconds from step 0.
    smoothed, std : (steps, states) arrays
        The estimates, and the standard deviations of their errors.
    rmse : dict
        For each state that has a truth. As in the run's summary, it is that of the second half of the steps.
    warnings : list of str

    Examples
    --------
    >>> run = hopsight.simulate("line3")
    >>> best = hopsight.smooth(run)
    >>> best.rmse["x1"] < run.summary["agents"]["a1"]["rmse"]["x1"]
    True
    >>> best.export("smoothed.csv")
    """

    states: list[str]
    time: Array
    smoothed: Array
    std: Array
    rmse: dict[str, float]
    warnings: list[str]
    _run: Run = field(kw_only=True)

    def __repr__(self) -> str:
        return f"<Smoothed {self._run.folder}: {len(self.time):,} steps, {len(self.states)} states>"

    def _repr_html_(self) -> str:
        rows = [
            [state, self.rmse.get(state), float(std)]
            for state, std in zip(self.states, self.usual_std, strict=True)
        ]
        return html_table(
            ["state", "rmse", "std"], rows, caption=f"{len(self.time):,} smoothed steps", notes=self.warnings
        )

    @property
    def usual_std(self) -> Array:
        """The root mean square of each state's `std`, over the steps of `rmse`."""
        return np.asarray(np.sqrt(np.mean(self.std[len(self.std) // 2 :] ** 2, axis=0)))

    def as_dict(self) -> dict[str, Any]:
        """What `hopsight smooth --json` prints."""
        return {"steps": len(self.time), "rmse": self.rmse, "warnings": self.warnings}

    def export(self, file: str | PathLike[str]) -> None:
        """Writes `time`, `smoothed` and `std` as .npz, .csv or .mat, by the ending of `file`."""
        export_smoothed(storage_of(self._run), self.smoothed, self.std, at_home(Path(file)))


@one_thread()
def smooth_run(run: Run, progress: Callable[[float], None] = lambda share: None) -> Smoothed:
    """It also leaves the result in the run's folder, for the report."""
    if not run.steps:
        raise Refused(f"{run.folder} has no steps to smooth.")
    scenario = _model_of(run)
    data = from_run(scenario, run)
    warnings = list(_leave_out_liars(run, data))
    try:
        with np.errstate(all="ignore"):
            smoothed, std, watch = _Passes(scenario, run, progress).best(data)
    except RunFailed as failure:
        raise Refused(f"{run.folder} cannot be smoothed. {failure}") from failure.__cause__
    if not (np.isfinite(smoothed).all() and np.isfinite(std).all()):
        raise Refused(
            f"{run.folder} cannot be smoothed: the plant grows until it overflows where no reading shows it."
        )
    warnings += watch.warnings()
    with suppress(OSError):  # a folder that cannot be written has no report either
        keep_smoothed(storage_of(run), smoothed, std)
    return Smoothed(run.states, run.time, smoothed, std, _rmse(run, smoothed), warnings, _run=run)


def _model_of(run: Run) -> Scenario:
    """The run's scenario without its sources and its method, whose files may be gone."""
    keys = [
        "plant.source",
        "plant.truth",
        "plant.input",
        "plant.actual",
        "observer.method",
        "observer.parameters",
    ]
    keys += ["run", "faults", "collector", "requirements"]
    keys += [f"agents.{name}.{key}" for name in run.agents for key in ("source", "output")]
    return load(run.folder / SCENARIO, dict.fromkeys(keys))


def _leave_out_liars(run: Run, data: FitData) -> list[str]:
    votes = Counter(name for agent in run.summary["agents"].values() for name in agent.get("left_out") or ())
    liars = [name for name, count in votes.items() if 2 * count > len(run.agents) and name in data.columns]
    for name in liars:
        data.y[:, data.columns[name]] = np.nan
    if not liars:
        return []
    return [f"All readings of {listing(liars)} are left out, since most agents left them out at the end."]


def _rmse(run: Run, smoothed: Array) -> dict[str, float]:
    half = run.steps // 2
    errors = storage_of(run).description.errors(smoothed[half:], run.truth[half:])
    return {
        state: float(np.sqrt(np.nanmean(column**2)))
        for state, column in zip(run.states, errors.T, strict=True)
        if not np.isnan(column).all()
    }


class _Passes:
    """The smoother's passes over one run. As a rule there is one."""

    def __init__(self, scenario: Scenario, run: Run, progress: Callable[[float], None]) -> None:
        self._R = sensor_noise(scenario)
        self._prior = first_state(scenario, run)
        self._first = run.first_step
        self._gate = scenario.asked_options.own.get("gate")
        self._progress = progress

    def best(self, data: FitData) -> tuple[Array, Array, _Watch]:
        """A gate that has believed a wrong reading shuts the true ones out.

        A pass with no gate then shows which readings are the outliers, and the gate is tried without those.
        """
        first = self._pass(data, self._gate)
        if self._gate is None or not first[2].is_locked_out():
            return first
        ungated = self._pass(data, None)[0]
        residuals = data.outputs.difference(data.y.T, data.outputs.expect(ungated.T, data.u.T)).T
        is_outlier = np.abs(residuals) > OUTLIER_DEVIATIONS * np.sqrt(self._R.diagonal())
        second = self._pass(replace(data, y=np.where(is_outlier, np.nan, data.y)), self._gate)
        second[2].is_outlier |= is_outlier
        return second if 2 * second[2].is_outlier.sum() < first[2].is_outlier.sum() else first

    def _pass(self, data: FitData, gate: float | None) -> tuple[Array, Array, _Watch]:
        central = ExtendedFilter(data.model, data.outputs, self._R, gate, linked=True)
        watch = _Watch(data, self._progress)
        return *smoothed_states(central, self._prior, data.y, data.u, self._first, watch), watch


class _Watch:
    """Follows the filter's pass, and counts each output's outliers."""

    def __init__(self, data: FitData, progress: Callable[[float], None]) -> None:
        self._data = data
        self._progress = progress
        self.is_outlier = np.zeros(data.y.shape, bool)
        self._steps = 0

    def __call__(self, step: FilterStep) -> None:
        self.is_outlier[self._steps, step.innovation.rows] = (
            np.abs(step.innovation.distances) > OUTLIER_DEVIATIONS
        )
        self._steps += 1
        if not self._steps % _PROGRESS_STEPS:
            self._progress(self._steps / len(self.is_outlier))

    def is_locked_out(self) -> bool:
        """Whether the filter has rejected a reading in each of many steps in a row that had any."""
        rejects = self.is_outlier[~np.isnan(self._data.y).all(axis=1)].sum(axis=1) > 0
        return (
            bool((np.convolve(rejects, np.ones(_LOCKED_OUT, int)) == _LOCKED_OUT).any())
            if len(rejects)
            else False
        )

    def warnings(self) -> list[str]:
        misfits = [
            name
            for name, columns in self._data.columns.items()
            if self.is_outlier[:, columns].sum()
            > _MOST_OUTLIERS * np.isfinite(self._data.y[:, columns]).sum()
        ]
        if not misfits:
            return []
        return [
            f"Over {_MOST_OUTLIERS:.0%} of the readings of {listing(misfits)} are outliers to the filter "
            "beneath the smoother, so do not trust its std. The model or a sensor is wrong, or "
            "the track was lost."
        ]
