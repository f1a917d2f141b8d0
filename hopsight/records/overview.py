"""A run's main figures and sentences, as the terminal, a notebook and the report all show them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from ..errors import listing
from ..util.number_text import figure, ratio
from .judging.model_check import model_verdict
from .layout import Description
from .losses import losses
from .run_state import UP
from .summary import Summary

_COUNTS = ("outliers", "lost", "late", "rejected", "restarts")
_MOST_STATES = 6
NOTABLE_SHARE = 0.02  # of readings or messages that are missing


class Figures(NamedTuple):
    """A table of text. The columns in `words` hold words, and the others numbers."""

    headings: list[str]
    rows: list[list[str]]
    words: tuple[int, ...]


def agent_figures(summary: Summary) -> Figures:
    """A row for each agent. A column that would say nothing is left out."""
    agents = summary["agents"].values()
    steps = summary["steps"]
    columns: dict[str, Callable[[dict[str, Any]], str]] = {}
    if is_scored(summary):
        columns["error (mse)"] = lambda agent: figure(agent["mse"])
        columns["limit"] = lambda agent: figure(agent["limit_mse"])
        columns["error/limit"] = lambda agent: ratio(agent["mse"], agent["limit_mse"])
    else:
        columns["limit (mse)"] = lambda agent: figure(agent["limit_mse"])
    if shows_innovations(summary):
        columns["innovations²"] = lambda agent: (
            listing((figure(x, 3) for x in agent["innovations"]), 4) or "–"
        )
    columns["bytes/step"] = lambda agent: figure(agent["bytes_sent"] / steps if steps else None, 2)
    cells = {heading: [write(agent) for agent in agents] for heading, write in columns.items()}
    for key in _COUNTS:
        if any(agent[key] for agent in agents):
            cells[key] = [f"{agent[key]:,}" for agent in agents]
    if any(agent["gap_share"] for agent in agents):
        cells["gaps"] = [percent(agent["gap_share"]) for agent in agents]
    if any(agent["state"] != UP for agent in agents):
        cells["state"] = [agent["state"] for agent in agents]
    if any(agent["health"] not in (None, "healthy") for agent in agents):
        cells["sensor"] = [agent["health"] or "–" for agent in agents]
    headings = ["agent", *cells]
    rows = [list(row) for row in zip(summary["agents"], *cells.values(), strict=True)]
    words = [column for column, heading in enumerate(headings) if heading in ("agent", "state", "sensor")]
    return Figures(headings, rows, tuple(words))


def percent(share: float | None) -> str:
    if share is None:
        return "–"
    return "<1%" if 0 < share < 0.005 else f"{share:.0%}"


def state_figures(summary: Summary, most: int = _MOST_STATES) -> Figures | None:
    """Each agent's rmse by state. Of many states, those with the largest error. None if none is scored."""
    states = scored_states(summary)
    if not states:
        return None
    agents = summary["agents"]
    worst = {state: max(agent["rmse"].get(state) or 0.0 for agent in agents.values()) for state in states}
    shown = set(sorted(states, key=lambda state: -worst[state])[:most])
    states = [state for state in states if state in shown]
    rows = [[name, *(figure(agent["rmse"].get(state)) for state in states)] for name, agent in agents.items()]
    return Figures(["agent", *(f"rmse {state}" for state in states)], rows, (0,))


def joined(left: Figures, right: Figures | None) -> Figures:
    """Two tables with the same rows, as one."""
    if right is None:
        return left
    rows = [[*first, *second[1:]] for first, second in zip(left.rows, right.rows, strict=True)]
    return Figures([*left.headings, *right.headings[1:]], rows, left.words)


def is_scored(summary: Summary) -> bool:
    """Whether the error of the whole state is known."""
    return any(agent["mse"] is not None for agent in summary["agents"].values())


def scored_states(summary: Summary) -> list[str]:
    return [state for state, steps in summary["truth_steps"].items() if steps]


def shows_innovations(summary: Summary) -> bool:
    judged = any(verdict["name"] == "max_innovations" for verdict in summary["requirements"])
    return judged or not is_scored(summary) or any(agent["outliers"] for agent in summary["agents"].values())


def scoring_notes(summary: Summary, description: Description) -> list[str]:
    """What the figures are of, what is not scored, and what the innovations show."""
    notes = [truth_note(summary, description)]
    if shows_innovations(summary):
        notes.append(model_verdict(summary))
    return notes + missing_data_notes(summary, description)


def missing_data_notes(summary: Summary, description: Description) -> list[str]:
    agents = summary["agents"]
    missing = []
    shares = {name: agent["gap_share"] or 0.0 for name, agent in agents.items()}
    worst = max(shares, key=shares.__getitem__)
    if shares[worst] >= NOTABLE_SHARE:
        missing.append(f"{percent(shares[worst])} of the readings of {worst} were missing")
    sent = len(description.links) * summary["steps"]
    lost = sum(agent["lost"] for agent in agents.values())
    if sent and lost >= NOTABLE_SHARE * sent:
        missing.append(f"{percent(min(lost / sent, 1.0))} of the messages between agents were lost")
    if not missing:
        return []
    return [f"The limit is that of a run with no gaps and no loss, but {', and '.join(missing)}."]


def truth_note(summary: Summary, description: Description) -> str:
    states = scored_states(summary)
    estimate = description.estimate_name
    if not summary["truth_steps"]:
        return f"There is no truth to compare the {estimate} with."
    if not states:
        return f"The truth covers no step in the second half of the run, so the {estimate} is not scored."
    half = summary["steps"] - summary["steps"] // 2
    note = f"The errors are those of the {estimate}, in the second half of the run."
    fewest = min(summary["truth_steps"][state] for state in states)
    if fewest < half:
        state = next(state for state in states if summary["truth_steps"][state] == fewest)
        note += f" The truth of {state} covers {fewest:,} of those {half:,} steps."
    if unknown := [state for state in description.states if state not in states]:
        note += (
            f" There is no truth for {listing(unknown, 6)} there, and so no error of the whole state (mse)."
        )
    return note


def status_line(summary: Summary, description: Description) -> str:
    status = summary["status"].capitalize()
    if lost := summary.get("lost_hosts"):
        status += f" without {'host' if len(lost) == 1 else 'hosts'} {listing(lost, 4)}"
    elif summary["status"] == "completed" and (summary["reason"] or losses(summary, description)):
        status += ", but not whole"
    steps = "1 step" if summary["steps"] == 1 else f"{summary['steps']:,} steps"
    parts = [f"{steps} of {summary['method']}"]
    if description.first_step:
        parts[0] += f" from step {description.first_step:,}"
    if summary["steps_per_second"]:
        parts.append(f"{figure(summary['steps_per_second'], 3)} steps/s")
    if summary["latency_seconds"]:
        parts.append(f"{summary['missed_deadlines']:,} deadlines missed")
    return f"{status}: {', '.join(parts)}."
