"""The report's tables: agents, errors by state, faults and events."""

from __future__ import annotations

import heapq
import time
from collections.abc import Iterator

from ...errors import listing
from ...health.sensor_health import HEALTHY
from ...network.faults import NEVER
from ...records import layout
from ...records.events import Event, read_events
from ...records.overview import percent, scored_states, state_figures, truth_note
from ...records.run_state import UP
from ...util.number_text import counted
from ...util.reserved_names import LOCAL
from ..run_data import RunData
from ..wording import number, times
from .markup import Html, section, table, tag

_MOST_ROWS = 300
_MOST_STATES = 12
_COUNTS = ("outliers", "lost", "late", "rejected", "restarts")
_WORDED = ("agent", "state", "host", "measures", "sensor", "draws on")


def agent_table(run_data: RunData) -> Html:
    rows = [_agent_row(run_data, name) for name in run_data.run.agents]
    # A column that says nothing of any agent is left out.
    usual = {"host": LOCAL, "state": UP} | dict.fromkeys(_COUNTS, "0")
    columns = [key for key in rows[0] if any(row[key] != usual.get(key, "–") for row in rows)]
    worded = sum(key in columns for key in _WORDED)
    return section("Agents", table(columns, ([row[key] for key in columns] for row in rows), worded))


def _agent_row(run_data: RunData, name: str) -> dict[str, str]:
    agent = run_data.agents[name]
    outputs = run_data.description.agents[name].outputs
    steps = run_data.run.steps
    mse = agent["mse"]
    limit = agent["limit_mse"]
    squares = [value for value in agent["innovations"] if value is not None]
    health = agent["health"]
    return {
        "agent": name,
        "state": UP if agent["state"] == UP else tag("div", agent["state"], kind="ailing"),
        "host": agent["host"],
        "measures": (listing(outputs, 4) if all(outputs) else counted(len(outputs), "output")) or "–",
        "sensor": tag("div", health, kind="well" if health == HEALTHY else "ailing") if health else "–",
        "draws on": _routes(agent["sources"]) or "–",
        "error": number(mse),
        "limit": number(limit),
        "over the limit": times(mse / limit if mse is not None and limit else None),
        "innovations²": number(sum(square / len(squares) for square in squares) if squares else None),
        "bytes per step": number(agent["bytes_sent"] / steps if steps else None),
        "gaps": percent(agent["gap_share"] or None),
        **{key: f"{agent[key]:,}" for key in _COUNTS},
    }


def _routes(sources: dict[str, dict[str, int]]) -> str:
    if len(sources) > 2:
        furthest = max(route["hops"] for route in sources.values())
        return f"{len(sources)} agents within {counted(furthest, 'hop')}"
    return ", ".join(
        f"{name} by {route['via']}" if route["hops"] > 1 else name for name, route in sources.items()
    )


def state_table(run_data: RunData) -> Html:
    summary = run_data.run.summary
    if not summary["truth_steps"]:
        return Html()
    note = truth_note(summary, run_data.description)
    figures = state_figures(summary, _MOST_STATES)
    if (scored := len(scored_states(summary))) > _MOST_STATES:
        note += f" These {_MOST_STATES} of {scored:,} states have the largest. {layout.SUMMARY} has all."
    content = [] if figures is None else [table(figures.headings, figures.rows, 1)]
    return section("Root mean squared error by state", *content, tag("p", note, kind="aside"))


def fault_table(run_data: RunData) -> Html:
    faults = run_data.description.faults_in_order
    if not faults:
        return Html()
    rows = [
        (label, f"{first:,}", "the end" if last >= NEVER else f"{last:,}")
        for label, first, last in faults[:_MOST_ROWS]
    ]
    parts = [table(("fault", "from step", "until"), rows, 1)]
    if len(faults) > len(rows):
        parts.append(tag("p", f"The first {len(rows)} of {len(faults):,}.", kind="aside"))
    return section("Scripted faults", *parts)


def event_table(run_data: RunData) -> Html:
    total = 0

    def counted_events() -> Iterator[Event]:
        nonlocal total
        for event in read_events(run_data.run.folder):
            total += 1
            yield event

    kept = heapq.nsmallest(
        _MOST_ROWS, counted_events(), key=lambda event: (event["level"] == "info", event["step"])
    )
    if not kept:
        return section("Events", tag("p", "No process noticed anything.", kind="aside"))
    rows = [_event_row(run_data, event) for event in sorted(kept, key=lambda event: event["step"])]
    parts = [table(list(rows[0]), (list(row.values()) for row in rows), len(rows[0]))]
    if total > len(kept):
        note = (
            f"{len(kept)} of {total:,} events: the warnings, and then the earliest. {layout.EVENTS} has all."
        )
        parts.append(tag("p", note, kind="aside"))
    return section("Events", *parts)


def _event_row(run_data: RunData, event: Event) -> dict[str, str]:
    row = {"step": f"{event['step']:,}"}
    if run_data.description.has_period:
        row["time"] = f"{run_data.at(event['step']):,.10g}\N{NO-BREAK SPACE}s"
    if run_data.description.is_paced:
        row["time of day"] = _time_of_day(event.get("time"))
    text = event["text"] if event["level"] == "info" else tag("mark", event["text"])
    return row | {"process": event["process"], "what it noticed": text}


def _time_of_day(unix_time: float | None) -> str:
    """Earlier releases did not store it."""
    try:
        return "–" if unix_time is None else time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(unix_time))
    except (TypeError, ValueError, OverflowError, OSError):
        return "–"
