"""Missing readings and lost links, for the filters whose gains follow what came."""

from __future__ import annotations

from hopsight.models.readings import Reading
from hopsight.network.view import View

from ...health.kinds.network import no_guarantee
from ..base import Observer, Warn

Gaps = tuple[int, ...]  # the outputs that are missing


def gaps_in(reading: Reading | None, observer: Observer) -> Gaps:
    """All outputs are missing if there is no reading, or if the agent ignores its own sensor."""
    if reading is None or observer.name not in observer.sources:
        return tuple(range(observer.sensor.p))
    return tuple(reading.gaps)


def gaps_at(step: int, observer: Observer) -> Gaps:
    """The gaps in a run with no faults."""
    if step % observer.sensor.every or observer.name not in observer.sources:
        return tuple(range(observer.sensor.p))
    return ()


def warn_of_lost_links(view: View, step: int, warn: Warn) -> None:
    if any(receiver == view.name for _, receiver in view.delays):
        warn(step, no_guarantee("its gains adapt, but were not verified without this link"))
