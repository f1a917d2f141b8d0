"""summary.json: what is known of each process, and what the data says."""

from __future__ import annotations

import json
from typing import Any

from ..health.earlier_releases import suspects_in
from ..health.sensor_health import UNKNOWN
from ..util.reserved_names import PLANT
from .data_files import DataFiles
from .events import notice_of, read_events
from .judging.gaps import GapCount
from .judging.model_check import Clues, model_warnings
from .judging.requirements import judge_requirements
from .judging.statistics import measure
from .judging.twins import twin_warnings
from .layout import Description
from .process_statistics import ProcessStatistics, Totals
from .run_state import UP, state_by_rows

Summary = dict[str, Any]

ABANDONED = "The process that recorded this run was killed before the end. The steps so far are kept."
_NO_STATE = {"state": None, "last_heard": None, "last_heard_time": None}


def new_statistics(description: Description) -> dict[str, ProcessStatistics]:
    agents = {name: ProcessStatistics(agent.sources) for name, agent in description.agents.items()}
    return {PLANT: ProcessStatistics()} | agents


def no_totals(description: Description) -> dict[str, Totals]:
    return {process: ProcessStatistics().totals() for process in description.widths}


def outline(
    description: Description, processes: dict[str, ProcessStatistics], totals: dict[str, Totals]
) -> Summary:
    """The summary of a run that has just begun."""
    agents = {
        name: {
            "pid": processes[name].pid,
            "host": agent.host,
            **_NO_STATE,
            "mse": None,
            "rmse": {},
            "limit_mse": agent.limit_mse,
            "predicted_mse": agent.predicted_mse,
            "innovations": [None] * len(agent.C),
            "innovation_samples": [0] * len(agent.C),
            "outliers": 0,
            "health": None,
            "left_out": [],
            "gap_share": None,
            "silent_since": None,
            **totals[name],
            "rows": None,
            "sources": processes[name].sources,
        }
        for name, agent in description.agents.items()
    }
    plant = {
        "pid": processes[PLANT].pid,
        "host": description.plant_host,
        **_NO_STATE,
        "rejected": totals[PLANT]["rejected"],
        "rows": None,
    }
    later_start = {"first_step": description.first_step} if description.first_step else {}
    return {
        "format": description.format,
        "status": "running",
        "reason": None,
        "method": description.method,
        "estimate": description.estimate,
        **later_start,
        "steps": 0,
        "truth_steps": {},
        "setup_seconds": None,
        "steps_per_second": None,
        "missed_deadlines": 0,
        "latency_seconds": None,
        "requirements": [],
        "warnings": list(description.warnings),
        "plant": plant,
        "collector": {"rejected": 0},
        "agents": agents,
    }


def entry_of(summary: Summary, process: str) -> dict[str, Any]:
    entry: dict[str, Any] = summary["plant"] if process == PLANT else summary["agents"][process]
    return entry


def add_state(summary: Summary, stored: DataFiles) -> None:
    """Where the summary has no state, as that of an earlier release, the sizes of the files give it."""
    for process in stored.description.widths:
        entry = entry_of(summary, process)
        if entry["state"] is None:
            rows = stored.row_count(process) if entry["rows"] is None else entry["rows"]
            entry |= state_by_rows(stored.description, process, rows, summary["steps"])
            if entry["state"] != UP and entry.get("health"):
                entry["health"] = UNKNOWN


def add_measurements(summary: Summary, stored: DataFiles) -> list[str]:
    """Fills in all that comes from the data. Returns the warnings that this adds."""
    description = stored.description
    add_state(summary, stored)
    GapCount(stored).write_into(summary)
    statistics = measure(stored, stored.first_steps(summary["steps"]))
    for name, measured in statistics.agents.items():
        summary["agents"][name] |= {
            "mse": measured.mse,
            "rmse": measured.rmse,
            "innovations": measured.innovations,
            "innovation_samples": [output.samples for output in measured.outputs],
            "outliers": measured.outliers,
        }
    summary["truth_steps"] = statistics.truth_steps
    summary["missed_deadlines"] = statistics.missed
    summary["latency_seconds"] = statistics.latency
    unmeasured = [one for one in summary["requirements"] if one["name"] not in description.all_requirements]
    clues = _clues(summary, stored)
    # The gate mostly acts on what sets off the alarm too, and that is one episode.
    alarms = sum(max(one.episodes, clues.filter_alarms[name]) for name, one in statistics.agents.items())
    summary["requirements"] = judge_requirements(description, statistics, summary, alarms) + unmeasured
    warnings = [*twin_warnings(stored, statistics.steps), *model_warnings(description, statistics, clues)]
    if warnings:
        summary["diagnoses"] = warnings
    summary["warnings"] += warnings
    return warnings


def _clues(summary: Summary, stored: DataFiles) -> Clues:
    suspects = summary.get("suspects")
    clues = Clues(suspects_in(stored.description.warnings) if suspects is None else suspects)
    for event in read_events(stored.folder):
        clues.take(event["process"], notice_of(event))
    return clues


def as_json(content: dict[str, Any]) -> bytes:
    """A line per key and per agent. Indenting all of it is ten times slower, which tells at 200 agents."""

    def block(texts: dict[str, str], indent: str) -> str:
        lines = ",\n".join(f"{indent}  {json.dumps(key)}: {text}" for key, text in texts.items())
        return f"{{\n{lines}\n{indent}}}"

    agents = block({name: json.dumps(agent) for name, agent in content["agents"].items()}, "  ")
    texts = {key: agents if key == "agents" else json.dumps(value) for key, value in content.items()}
    return f"{block(texts, '')}\n".encode()
