"""What the places of the anchors, and of the first estimate among them, mean for ranges and bearings."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..errors import listing
from ..models.nonlinear.range_bearing import Anchored, Range
from ..models.sensor import Sensor
from ..scenario import Scenario
from ..util.arrays import Array

_FLAT = 1e-3  # anchors lie on a line, or in a plane, if they leave it by less than this share of their span

Anchors = list[tuple[str, Anchored]]  # with the agent that reads each


def blind_spot(scenario: Scenario, sensors: Mapping[str, Sensor], unseen: Array) -> str | None:
    """Why ranges and bearings leave the subspace `unseen` hidden at observer.x0, if it is down to them."""
    x0 = scenario.options.x0
    anchors = _anchors(sensors)
    size = np.abs(unseen).max(axis=1)
    for states, placing in _by_position(anchors).items():
        if size[list(states)].max() < 1e-6 * size.max():
            continue
        position = listing(scenario.model.states[state] for state in states)
        if on := _stood_on(placing, x0):
            return (
                f"observer.x0 is on the anchor of {listing(on)}, where it has no direction. Move observer.x0."
            )
        distinct = {(output.kind, output.anchor) for _, output in placing}
        if len(distinct) < len(states):
            return (
                f"These are too few anchors: {position} need {len(states)} ranges or bearings, and it gets "
                f"{len(distinct)}. Add an anchor, or a link from one."
            )
        return (
            f"From observer.x0, the anchors of {listing(dict(placing))} cannot fix {position}, "
            "as they are in line with it. Move observer.x0, or add an anchor off that line."
        )
    return None


def geometry_warnings(scenario: Scenario) -> list[str]:
    sensors = {name: spec.info.sensor for name, spec in scenario.agents.items()}
    anchors = _anchors(sensors)
    kinds = dict.fromkeys(output.kind for sensor in sensors.values() for output in sensor.nonlinear.values())
    if not kinds:
        return []
    outputs = " and ".join(f"{kind}s" for kind in kinds)
    notes = [f"The {outputs} are linearised at observer.x0 for these figures, which hold only near it."]
    if on := _stood_on(anchors, scenario.options.x0):
        notes.append(
            f"observer.x0 is on the anchor of {listing(on)}, where a range or a bearing has no direction. "
            "Give a first estimate near where the track begins."
        )
    if scenario.options.diffuse:
        notes.append(
            f"With observer.P0 diffuse, the first {outputs} are still linearised at observer.x0. "
            "If that is far off, the track may never be found."
        )
    linear = np.vstack([sensor.C[sensor.linear_rows] for sensor in sensors.values()])
    for states, placing in _by_position(anchors).items():
        if not linear[:, list(states)].any() and _has_mirror_image(placing, len(states)):
            shape = {1: "at one point", 2: "on one line"}.get(len(states), "in one plane")
            notes.append(
                f"The anchors of {listing(dict(placing))} are too few, or lie {shape}: a mirror image of the "
                "track gives the same ranges, and only observer.x0 decides between the two. "
                "Add an anchor elsewhere."
            )
    return notes


def _anchors(sensors: Mapping[str, Sensor]) -> Anchors:
    return [
        (name, output)
        for name, sensor in sensors.items()
        for output in sensor.nonlinear.values()
        if isinstance(output, Anchored)
    ]


def _by_position(anchors: Anchors) -> dict[tuple[int, ...], Anchors]:
    """Grouped by the states that they locate."""
    groups: dict[tuple[int, ...], Anchors] = {}
    for name, output in anchors:
        groups.setdefault(output.states, []).append((name, output))
    return groups


def _stood_on(anchors: Anchors, x: Array) -> list[str]:
    """The agents whose anchor is at x, or straight above or below it."""
    return list({name: None for name, output in anchors if not output.gradient(x, np.zeros(0)).any()})


def _has_mirror_image(anchors: Anchors, dimensions: int) -> bool:
    if not all(isinstance(output, Range) for _, output in anchors):
        return False
    places = np.array([output.anchor[:dimensions] for _, output in anchors])
    extents = np.linalg.svd(places - places[0], compute_uv=False)
    return int(np.count_nonzero(extents > _FLAT * extents[0])) < dimensions
