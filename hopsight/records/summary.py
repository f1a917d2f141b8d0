"""summary.json: what is known of each process, and what the data says."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from typing import Any

from ..names import PLANT
from ..wire.messages import Counts
from .layout import FORMAT, Description
from .statistics import measure
from .stored import Stored
from .verdict import judge_requirements, model_warnings

ABANDONED = "The process that recorded this run was killed before the end. The steps so far are kept."


@dataclass
class Account:
    """One process over all its lives. `state` is a word for the live view."""

    sources: dict[str, dict[str, Any]] = field(default_factory=dict)
    pid: int | None = None
    state: str = "starting"
    restarts: int = 0
    lives: dict[str, Counts] = field(default_factory=dict)

    def totals(self) -> dict[str, int]:
        return {key: sum(getattr(life, key) for life in self.lives.values()) for key in asdict(Counts())}


def new_accounts(description: Description) -> dict[str, Account]:
    return {PLANT: Account()} | {name: Account(agent.sources) for name, agent in description.agents.items()}


def outline(description: Description, accounts: dict[str, Account]) -> dict[str, Any]:
    """The summary of a run that has just begun."""
    agents = {
        name: {
            "pid": accounts[name].pid,
            "host": agent.host,
            "mse": None,
            "limit_mse": agent.limit_mse,
            "predicted_mse": agent.predicted_mse,
            "innovations": [None] * len(agent.C),
            **accounts[name].totals(),
            "restarts": accounts[name].restarts,
            "sources": accounts[name].sources,
        }
        for name, agent in description.agents.items()
    }
    plant = accounts[PLANT]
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


def add_measurements(summary: dict[str, Any], stored: Stored) -> list[str]:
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
