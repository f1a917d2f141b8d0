"""The status of a run as plain data: what `status --json` prints, and what the page and the metrics show."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hopsight.errors import Refused
from hopsight.health.kinds import network
from hopsight.records.run_state import UP
from hopsight.util.arrays import Array
from hopsight.util.reserved_names import PLANT

from .follower import Snapshot
from .problems import SiteProblem, find_problems, find_remarks, is_stale, standing_notices

Status = dict[str, Any]

_LOOK_BACK = 8  # rows, since a step that was skipped has no estimate


def status_of(snapshot: Snapshot) -> Status:
    summary, description = snapshot.summary, snapshot.description
    problems = find_problems(snapshot)
    return _verdict(problems) | {
        "remarks": [remark.sentence() for remark in find_remarks(snapshot)],
        "name": description.name,
        "folder": str(snapshot.folder),
        "status": summary["status"],
        "stale": is_stale(snapshot),
        "step": snapshot.step,
        "age_seconds": round(snapshot.age, 3),
        "loop": summary.get("loop"),
        "inputs": _newest_inputs(snapshot),
        "plant": {key: summary["plant"][key] for key in ("state", "last_heard", "host")},
        "agents": {name: _agent(snapshot, name) for name in description.agents},
        "links": _troubled_links(snapshot),
    }


def status_of_no_run(refusal: Refused) -> Status:
    what, _, remedy = str(refusal).partition(". ")
    return _verdict([SiteProblem(what.rstrip("."), remedy)]) | {
        "remarks": [],
        "status": None,
        "step": None,
        "age_seconds": None,
        "loop": None,
        "agents": {},
    }


def numbers(values: Array) -> list[float | None]:
    """As JSON can hold them."""
    return [value if math.isfinite(value) else None for value in values.tolist()]


def _verdict(problems: list[SiteProblem]) -> Status:
    return {
        "ok": not problems,
        "problems": [problem.sentence() for problem in problems],
        "problem_parts": [problem._asdict() for problem in problems],
    }


def _agent(snapshot: Snapshot, name: str) -> dict[str, Any]:
    entry = snapshot.summary["agents"][name]
    states = snapshot.description.states
    end = snapshot.end_of(name)
    rows = snapshot.rows(name, range(end - _LOOK_BACK, end))
    newest = _newest_known(rows["estimate"])
    std = rows["std"][newest] if rows["std"].size else np.full(len(states), np.nan)
    # The summary is written less often than the rows.
    last_heard = entry["last_heard"]
    if entry["state"] == UP and end > snapshot.first_step:
        last_heard = max(end - 1, last_heard or 0)
    return {
        "state": entry["state"],
        "health": entry["health"],
        "last_heard": last_heard,
        "host": entry["host"],
        "left_out": entry.get("left_out", []),
        "lost": entry["lost"],
        "restarts": entry["restarts"],
        "x": dict(zip(states, numbers(rows["estimate"][newest]), strict=True)),
        "std": dict(zip(states, numbers(std), strict=True)),
    }


def _newest_inputs(snapshot: Snapshot) -> list[float | None]:
    end = snapshot.end_of(PLANT)
    inputs = snapshot.rows(PLANT, range(end - _LOOK_BACK, end))["inputs"]
    return numbers(inputs[_newest_known(inputs)])


def _newest_known(rows: Array) -> int:
    known = np.flatnonzero(np.isfinite(rows).any(axis=1))
    return int(known[-1]) if len(known) else -1


def _troubled_links(snapshot: Snapshot) -> list[dict[str, Any]]:
    """As their receivers see them. What an agent said before it went down no longer counts."""
    agents = snapshot.summary["agents"]
    states = {
        network.link_silent.name: "silent",
        network.link_late.name: "late",
        network.link_withholds.name: "withholding",
    }
    return [
        {"from": notice.fields.get("sender"), "to": process, "state": states[notice.kind]}
        for process, notice in standing_notices(snapshot)
        if notice.kind in states and process in agents and agents[process]["state"] == UP
    ]
