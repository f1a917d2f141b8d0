"""What the page plots of one agent: its newest estimates and readings, and its track on the map."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hopsight.records.data_files import StoredRows
from hopsight.records.judging.innovations import innovations_of, readings_of
from hopsight.records.layout import AgentFacts, Description
from hopsight.util.arrays import Array
from hopsight.util.reserved_names import PLANT

from .follower import Snapshot
from .status import numbers

MOST_PANELS = 12
_USUAL_PANELS = 4
_MOST_POINTS = 600
_ELLIPSE_RADIUS = float(np.sqrt(-2 * np.log(0.05)))  # in standard deviations: 95% in the plane


def curves_of(snapshot: Snapshot, agent: str, length: int, chosen: Sequence[str] | None) -> dict[str, Any]:
    """The newest `length` steps. A panel is a state, with the readings of it, or else an output."""
    description = snapshot.description
    facts = description.agents[agent]
    steps = range(max(snapshot.steps.stop - length, snapshot.first_step), snapshot.steps.stop)
    plant, rows = snapshot.rows(PLANT, steps), snapshot.rows(agent, steps)
    readings = readings_of(description, agent, plant, rows)
    with np.errstate(all="ignore"):
        expected = readings - innovations_of(description, agent, plant, rows)
    direct = _directly_measured(facts)
    titles = {f"x:{state}": state for state in description.states}
    outputs = [name or f"reading {number}" for number, name in enumerate(facts.outputs, 1)]
    titles |= {f"y:{row}": name for row, name in enumerate(outputs) if row not in direct}
    shown = [panel for panel in titles if panel in chosen] if chosen is not None else []
    if not shown and chosen != []:
        shown = _usual_panels(description, list(titles), direct)
    at = np.arange(steps.start, steps.stop)
    # Thinned by the steps' own numbers, so that a curve keeps its points as it moves.
    kept = at % (-(-length // _MOST_POINTS)) == 0
    panels = []
    for panel in shown[:MOST_PANELS]:
        if panel.startswith("x:"):
            state = description.states.index(titles[panel])
            own = [readings[:, row] - facts.y0[row] for row, measured in direct.items() if measured == state]
            curves: dict[str, Any] = {
                "estimate": numbers(rows["estimate"][kept, state]),
                "std": numbers(rows["std"][kept, state]) if rows["std"].size else None,
                "truth": _if_known(plant["truth"][kept, state]),
                "readings": [_points(at, values) for values in own],
            }
        else:
            row = int(panel.removeprefix("y:"))
            curves = {"expected": _points(at, expected[:, row]), "readings": [_points(at, readings[:, row])]}
        panels.append({"id": panel, "title": titles[panel]} | curves)
    return {
        "agent": agent,
        "estimate": description.estimate,
        "steps": at[kept].tolist(),
        "range": [steps.start, steps.stop - 1],
        "choices": titles,
        "panels": panels,
        "map": None if description.plane is None else _map(description, plant, rows, kept),
    }


def _directly_measured(facts: AgentFacts) -> dict[int, int]:
    """For each output that reads one state as it is, that state."""
    if not facts.function.is_linear:
        return {}
    return {
        row: int(np.argmax(weights))
        for row, weights in enumerate(facts.C)
        if np.count_nonzero(weights) == 1 and weights.max() == 1 and not facts.D[row].any()
    }


def _usual_panels(description: Description, panels: list[str], direct: dict[int, int]) -> list[str]:
    """What the agent reads itself comes first."""
    own = [f"x:{description.states[state]}" for state in direct.values()]
    own += [panel for panel in panels if panel.startswith("y:")]
    usual = list(dict.fromkeys([*own[: _USUAL_PANELS // 2], *panels]))[:_USUAL_PANELS]
    return [panel for panel in panels if panel in usual]


def _if_known(values: Array) -> list[float | None] | None:
    return numbers(values) if np.isfinite(values).any() else None


def _points(steps: np.ndarray, values: Array) -> dict[str, list[Any]]:
    """Of too many, the highest and the lowest of each stretch are kept, so that no outlier is hidden."""
    known = np.flatnonzero(np.isfinite(values))
    if len(known) > _MOST_POINTS:
        stretches = np.array_split(known, _MOST_POINTS // 2)
        known = np.unique([(one[values[one].argmin()], one[values[one].argmax()]) for one in stretches])
    return {"steps": steps[known].tolist(), "values": values[known].tolist()}


def _map(description: Description, plant: StoredRows, rows: StoredRows, kept: np.ndarray) -> dict[str, Any]:
    assert description.plane is not None
    plane = list(description.plane)
    anchors = {
        (output.landmark[plane[0]], output.landmark[plane[1]]): name
        for name, agent in description.agents.items()
        for output in agent.nonlinear
        if all(state in output.landmark for state in plane)
    }
    known = np.flatnonzero(np.isfinite(rows["estimate"][:, plane]).all(axis=1))
    return {
        "axes": [description.states[state] for state in plane],
        "track": [numbers(rows["estimate"][kept, state]) for state in plane],
        "truth": [_if_known(plant["truth"][kept, state]) for state in plane],
        "now": rows["estimate"][known[-1], plane].tolist() if len(known) else None,
        "ellipse": _ellipse(rows, plane, known[-1]) if len(known) and rows["plane_covariance"].size else None,
        "anchors": [{"agent": name, "at": [float(x), float(y)]} for (x, y), name in anchors.items()],
    }


def _ellipse(rows: StoredRows, plane: list[int], row: int) -> list[list[float | None]] | None:
    (variance_x, variance_y), shared = rows["std"][row, plane] ** 2, rows["plane_covariance"][row, 0]
    covariance = np.array([[variance_x, shared], [shared, variance_y]])
    if not np.isfinite(covariance).all():
        return None
    variances, directions = np.linalg.eigh(covariance)
    angles = np.linspace(0, 2 * np.pi, 49)
    circle = _ELLIPSE_RADIUS * np.array([np.cos(angles), np.sin(angles)])
    outline = rows["estimate"][row, plane][:, None] + directions * np.sqrt(variances.clip(0)) @ circle
    return [numbers(axis) for axis in outline]
