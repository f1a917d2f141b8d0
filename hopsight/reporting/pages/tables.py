"""The report's tables: agents, faults and events."""

from __future__ import annotations

import heapq
import json
from collections.abc import Iterator
from typing import Any

from hopsight.errors import listing
from hopsight.network.faults import NEVER
from hopsight.records import layout
from hopsight.records.reader import Run
from hopsight.util.reserved_names import LOCAL

from ..run_data import RunData
from ..wording import counted, number, times
from .markup import Html, section, table, tag

_MOST_ROWS = 300
_COUNTS = ("lost", "late", "rejected", "restarts")


def agent_table(run_data: RunData) -> Html:
    rows = [_agent_row(run_data, name) for name in run_data.run.agents]
    # A column that says nothing of any agent is left out.
    usual = {"host": LOCAL} | dict.fromkeys(_COUNTS, "0")
    columns = [key for key in rows[0] if any(row[key] != usual.get(key, "–") for row in rows)]
    worded = sum(key in columns for key in ("agent", "host", "measures", "draws on"))
    return section("Agents", table(columns, ([row[key] for key in columns] for row in rows), worded))


def _agent_row(run_data: RunData, name: str) -> dict[str, str]:
    statistics, outputs, steps = (
        run_data.processes[name],
        run_data.description.agents[name].outputs,
        run_data.run.steps,
    )
    mse, limit, sources = (
        statistics["mse"],
        statistics["limit_mse"],
        statistics["sources"],
    )
    squares = [value for value in statistics["innovations"] if value is not None]
    if len(sources) <= 2:
        routes = [
            f"{source} by {route['via']}" if route["hops"] > 1 else source
            for source, route in sources.items()
        ]
    else:
        furthest = max(route["hops"] for route in sources.values())
        routes = [f"{len(sources)} agents within {counted(furthest, 'hop')}"]
    return {
        "agent": name,
        "host": statistics["host"],
        "measures": (listing(outputs, 4) if all(outputs) else counted(len(outputs), "output")) or "–",
        "draws on": ", ".join(routes) or "–",
        "error": number(mse),
        "limit": number(limit),
        "over the limit": times(mse / limit if mse is not None and limit else None),
        "innovations²": number(sum(squares) / len(squares) if squares else None),
        "bytes per step": number(statistics["bytes_sent"] / steps if steps else None),
        **{key: f"{statistics[key]:,}" for key in _COUNTS},
    }


def fault_table(run_data: RunData) -> Html:
    faults = sorted(run_data.description.faults, key=lambda fault: fault[1])
    if not faults:
        return Html()
    rows = [
        (label, f"{first:,}", "the end" if last >= NEVER else f"{last:,}")
        for label, first, last in faults[:_MOST_ROWS]
    ]
    rest = [tag("p", f"The first {len(rows)} of {len(faults):,}.", kind="aside")] * (len(faults) > len(rows))
    return section("Scripted faults", table(("fault", "from step", "until"), rows, 1), *rest)


def event_table(run: Run) -> Html:
    total = 0

    def events() -> Iterator[dict[str, Any]]:
        """Line by line, since a long run with faults has too many for `run.events` to be small."""
        nonlocal total
        if (path := run.folder / layout.EVENTS).exists():
            with path.open("rb") as file:
                for line in file:
                    if line.endswith(b"\n"):
                        total += 1
                        yield json.loads(line)

    kept = heapq.nsmallest(_MOST_ROWS, events(), key=lambda event: (event["level"] == "info", event["step"]))
    if not kept:
        return section("Events", tag("p", "No process noticed anything.", kind="aside"))
    rows = [
        (
            f"{event['step']:,}",
            event["process"],
            event["text"] if event["level"] == "info" else tag("mark", event["text"]),
        )
        for event in sorted(kept, key=lambda event: event["step"])
    ]
    parts = [table(("step", "process", "what it noticed"), rows, 3)]
    if total > len(kept):
        note = (
            f"{len(kept)} of {total:,} events: the warnings, and then the earliest. {layout.EVENTS} has all."
        )
        parts.append(tag("p", note, kind="aside"))
    return section("Events", *parts)
