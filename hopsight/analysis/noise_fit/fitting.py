"""`fit`: reads what it is given, and chooses the search that suits the model."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...records.layout import DESCRIPTION, SCENARIO
from ...records.reader import open_run
from ...records.run import Run
from ...scenario import Scenario, load
from ...util.blas_threads import one_thread
from ..central.data import from_recordings, from_run, scenario_of
from .fitter import Fitter, Progress
from .result import Fit
from .scoring_fitter import ScoringFitter


@one_thread()
def fit_noise(
    given: Scenario | Run | Path,
    changes: Sequence[str] = (),
    progress: Progress | None = None,
    parameters: Sequence[str] = (),
    keep_noise: bool = False,
) -> Fit:
    """A path is a scenario or a run folder. `changes` are as --set takes them, for a path or a run."""
    if isinstance(given, Path):
        given = open_run(given) if _is_run(given) else load(given, changes)
    run = given if isinstance(given, Run) else None
    scenario = scenario_of(given, changes) if isinstance(given, Run) else given
    data = from_run(scenario, run) if run else from_recordings(scenario)
    has_form = any(outputs.form for outputs in scenario.outputs.values())
    if parameters or keep_noise or has_form or not scenario.model.is_linear:
        fitter: Fitter = ScoringFitter(scenario, data, run, progress, parameters, keep_noise)
    else:
        fitter = Fitter(scenario, data, run, progress)
    with np.errstate(all="ignore"):  # the search tries extreme values, and knows one that has overflowed
        return fitter.fit()


def _is_run(path: Path) -> bool:
    """An example's folder holds a scenario too. Any other folder is best refused as being no run."""
    return path.is_dir() and ((path / DESCRIPTION).exists() or not (path / SCENARIO).exists())
