"""What the central filter knows before the first reading."""

from __future__ import annotations

import numpy as np

from ...filters.error_bounds import limits_of
from ...filters.first_root import root_with_no_steady_filter, sees_all
from ...maths.linalg import block_diagonal, root
from ...records.run import Run, storage_of
from ...scenario import Scenario
from ...util.arrays import Array
from .extended_filter import State

_WIDER = 10.0  # than an agent's own estimate, so that its readings hardly count twice


def sensor_noise(scenario: Scenario) -> Array:
    """The R of all sensors together, in the order of the agents."""
    return block_diagonal([spec.info.R for spec in scenario.agents.values()])


def first_state(scenario: Scenario, run: Run | None = None) -> State:
    """That of an agent with every sensor. observer.x0 says nothing of a run folder that begins later."""
    options = scenario.asked_options
    model = scenario.model
    begins_late = run is not None and run.first_step > 0
    if run is not None and begins_late and (stored := _first_stored(run)) is not None:
        return stored
    diffuse = options.diffuse or begins_late
    if options.P0 is not None and not diffuse:
        return State(options.x0, root(options.P0))
    sensors = [spec.info.sensor for _, spec in sorted(scenario.agents.items()) if spec.info.sensor.p]
    if not sees_all(model, sensors) and model.functions:
        return State(options.x0, root_with_no_steady_filter(model, diffuse))
    limits = limits_of(model)
    return State(options.x0, limits.diffuse_root(sensors) if diffuse else limits.steady(sensors).root)


def _first_stored(run: Run) -> State | None:
    stored = storage_of(run)
    for name in run.agents:
        rows = stored.rows(name, stored.first_steps(1))
        if rows["std"].size and np.isfinite([rows["estimate"], rows["std"]]).all():
            return State(rows["estimate"][0], np.diag(_WIDER * rows["std"][0]))
    return None
