"""Which roll does a filter's work."""

from __future__ import annotations

from collections.abc import Mapping

from ..models.model import Model
from ..models.sensor import Sensor
from . import kernel
from .extended import ExtendedRoll
from .function_roll import FunctionRoll
from .kalman_updates import SMALL_PLANT
from .lane_roll import MOST_WORK, LaneRoll
from .linear_roll import LinearRoll
from .roll import Belief, Roll, Settings


def roll_for(
    model: Model, sensors: Mapping[str, Sensor], step: int, prior: Belief, settings: Settings
) -> Roll:
    """On a large plant, or with many runs, BLAS is quicker than the kernel, which takes no late input."""
    arguments = model, sensors, step, prior, settings
    if model.functions:
        return FunctionRoll(*arguments)
    if not all(function.is_linear for function in (*sensors.values(), settings.own) if function):
        return ExtendedRoll(*arguments)
    if model.n > SMALL_PLANT or prior.x.shape[1] > 1 or model.measured:
        return LinearRoll(*arguments)
    if kernel.why_unused():
        work = model.n**2 * (model.n + sum(sensor.p for sensor in sensors.values()))
        return (LaneRoll if work <= MOST_WORK and settings.gate is None else LinearRoll)(*arguments)
    from .compiled_roll import CompiledRoll

    return CompiledRoll(*arguments)
