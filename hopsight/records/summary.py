"""summary.json: what is known of each process, and what the data says."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import Any

from ..network.counts import Counts
from ..util.reserved_names import PLANT
from ..util.serialization import to_plain
from .data_files import DataFiles
from .layout import FORMAT, Description
from .requirements import judge_requirements, model_warnings
from .statistics import measure

ABANDONED = "The process that recorded this run was killed before the end. The steps so far are kept."


@dataclass
class ProcessStatistics:
    """One process over all its lives. `state` is a word for the live view."""

    sources: dict[str, dict[str, Any]] = field(default_factory=dict)
    pid: int | None = None
    state: str = "starting"
    restarts: int = 0
    lives: dict[str, Counts] = field(default_factory=dict)

    def totals(self) -> dict[str, int]:
        lives = [to_plain(counts) for counts in self.lives.values()]
        return {key: sum(life[key] for life in lives) for key in to_plain(Counts())}


def new_statistics(description: Description) -> dict[str, ProcessStatistics]:
    return {PLANT: ProcessStatistics()} | {
        name: ProcessStatistics(agent.sources) for name, agent in description.agents.items()
    }


def outline(description: Description, processes: dict[str, ProcessStatistics]) -> dict[str, Any]:
    """The summary of a run that has just begun."""
    agents = {
        name: {
            "pid": processes[name].pid,
            "host": agent.host,
            "mse": None,
            "limit_mse": agent.limit_mse,
            "predicted_mse": agent.predicted_mse,
            "innovations": [None] * len(agent.C),
            **processes[name].totals(),
            "restarts": processes[name].restarts,
            "sources": processes[name].sources,
        }
        for name, agent in description.agents.items()
    }
    plant = processes[PLANT]
    return {
        "format": FORMAT,
        "status": "running",
        "reason": None,
        "method": description.method,
        "steps": 0,
        "setup_seconds": None,
        "steps_per_second": None,
        "missed_deadlines": 0,
        "latency_seconds": None,
        "requirements": [],
        "warnings": list(description.warnings),
        "plant": {"pid": plant.pid, "host": description.plant_host, "rejected": plant.totals()["rejected"]},
        "collector": {"rejected": 0},
        "agents": agents,
    }


def add_measurements(summary: dict[str, Any], stored: DataFiles) -> list[str]:
    """Fills in all that comes from the data. Returns the warnings that this adds."""
    description, steps = stored.description, summary["steps"]
    statistics = measure(stored, steps)
    for name, agent in summary["agents"].items():
        agent["mse"], agent["innovations"] = statistics.mse[name], statistics.innovations[name]
    summary["missed_deadlines"], summary["latency_seconds"] = statistics.missed, statistics.latency
    summary["requirements"] = judge_requirements(description, statistics, steps)
    warnings = model_warnings(description, statistics)
    summary["warnings"] += warnings
    return warnings


def as_json(content: dict[str, Any]) -> bytes:
    """A line per key and per agent. Indenting all of it is ten times slower, which tells at 200 agents."""

    def block(texts: dict[str, str], indent: str) -> str:
        lines = ",\n".join(f"{indent}  {json.dumps(key)}: {text}" for key, text in texts.items())
        return f"{{\n{lines}\n{indent}}}"

    agents = block({name: json.dumps(agent) for name, agent in content["agents"].items()}, "  ")
    texts = {key: agents if key == "agents" else json.dumps(value) for key, value in content.items()}
    return f"{block(texts, '')}\n".encode()
