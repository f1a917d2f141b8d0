"""What `run` and `check` print at their end."""

from __future__ import annotations

from typing import Any

from rich.cells import cell_len
from rich.console import Console

from hopsight.analysis.verification import Check
from hopsight.errors import listing
from hopsight.observers import DEFAULT
from hopsight.records.judging.requirements import explain
from hopsight.records.layout import ESTIMATE_NAMES
from hopsight.records.losses import shortfalls, state_notes
from hopsight.records.overview import (
    Figures,
    agent_figures,
    scored_states,
    scoring_notes,
    state_figures,
    status_line,
)
from hopsight.records.run import Run, storage_of

from .recordings import print_recording
from .resilience import resilience_lines
from .text import console, figure, ratio, say, shown_path, table

_MOST_SOURCES_PER_HOP = 6
_MOST_HOPS = 6
_GAP = 3  # between the columns of a table
_MOST_RECORDINGS = 12


def print_run(run: Run) -> None:
    out = console()
    summary = run.summary
    description = storage_of(run).description
    _print_figures(out, agent_figures(summary))
    if (by_state := state_figures(summary)) is not None:
        out.print()
        _print_figures(out, by_state)
        shown = len(by_state.headings) - 1
        if shown < (scored := len(scored_states(summary))):
            say(
                out, f"These {shown} of {scored:,} states have the largest rmse. summary.json has all.", "dim"
            )
    for note in scoring_notes(summary, description):
        say(out, note, "dim")
    for note in state_notes(summary, description):
        say(out, note)
    say(out, status_line(summary, description))
    for verdict in summary["requirements"]:
        if verdict["met"]:
            say(out, explain(verdict), "green")
    say(out, f"Stored in {shown_path(run.folder)}")
    for shortfall in shortfalls(summary, description):
        say(out, shortfall, "yellow")


def print_check(check: Check) -> None:
    out = console()
    recordings = check.recordings or []
    for recording in recordings[:_MOST_RECORDINGS]:
        print_recording(out, recording)
    if len(recordings) > _MOST_RECORDINGS:
        say(out, f"These are {_MOST_RECORDINGS} of {len(recordings)} recordings. --json shows all.\n", "dim")
    columns = _check_columns(check)
    words = [
        index for index, heading in enumerate(columns) if heading in ("agent", "dimensions", "sensors by hop")
    ]
    out.print(table(list(columns), list(zip(*columns.values(), strict=True)), words))
    when = (
        f"over the second half of {check.linearised_along}"
        if check.linearised_along
        else "in the steady state"
    )
    say(out, f"The errors are those of the {ESTIMATE_NAMES[check.estimate]}, {when}.", "dim")
    for line in (_verdict(check), *_comparisons(check), *_further_facts(check)):
        say(out, line)
    if check.resilience is not None:
        out.print()
        for line in resilience_lines(check.resilience):
            say(out, line)
        if check.linearised_at is not None:
            say(out, "What the sensors see is judged at observer.x0.", "dim")


def _print_figures(out: Console, figures: Figures) -> None:
    """Columns that do not fit go into a further table, since a number broken over two lines is misread."""
    lines = [figures.headings, *figures.rows]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    groups = [[0]]
    for column in range(1, len(widths)):
        needed = sum(widths[index] + _GAP for index in groups[-1]) + widths[column]
        if needed > out.width and len(groups[-1]) > 1:
            groups.append([0])
        groups[-1].append(column)
    for group in groups:
        if group is not groups[0]:
            out.print()
        headings, *rows = ([line[index] for index in group] for line in lines)
        out.print(
            table(headings, rows, [place for place, index in enumerate(group) if index in figures.words])
        )


def _check_columns(check: Check) -> dict[str, list[str]]:
    agents = check.agents.values()
    columns = {
        "agent": list(check.agents),
        "limit (mse)": [figure(agent["limit_mse"], 6) for agent in agents],
        "predicted": [figure(agent["predicted_mse"], 6) for agent in agents],
        "ratio": [ratio(agent["predicted_mse"], agent["limit_mse"]) for agent in agents],
    }
    if any("hop_dimensions" in agent for agent in agents):
        columns["dimensions"] = [listing(agent.get("hop_dimensions", ())) for agent in agents]
    columns["sensors by hop"] = [_hops(agent["sources"]) for agent in agents]
    return columns


def _verdict(check: Check) -> str:
    if check.linearised_along:
        return f"{check.method} is an extended filter here, whose errors depend on the track."
    if check.decay is None:
        return f"{check.method} is unverified, since it has no error analysis. Simulate or compare it."
    where = "here" if check.linearised_at is None else "near observer.x0"
    verdict = f"{check.method} works {where}. Its error decays by a factor of {check.decay:.6g} per step."
    if check.verified_by is not None:
        verdict += f" Its errors were found by {check.verified_by}, and are not exact."
    return verdict


def _comparisons(check: Check) -> list[str]:
    """What a central filter would reach, and what each other choice of the estimate and the hops would."""
    lines = [f"One filter with every sensor and no delay would reach {figure(check.central_mse, 6)}."]
    if not check.choices or len(check.choices) < 2:
        return lines
    present, *others = check.choices
    gains = [
        f"{figure(other['limit_mse'])} with {_changes(present, other)}"
        for other in others
        if not _is_same(other["limit_mse"], present["limit_mse"])
    ]
    if gains:
        lines.append(
            f"The agents' mean limit is {figure(present['limit_mse'])}. It would be {'; '.join(gains)}."
        )
        if check.method != DEFAULT:
            lines[-1] += f" These are limits, which {DEFAULT} reaches and {check.method} may not."
    return lines


def _is_same(value: float, other: float) -> bool:
    return abs(value - other) <= 1e-9 * abs(other)


def _changes(present: dict[str, Any], other: dict[str, Any]) -> str:
    keys = {"estimate": "observer.estimate", "hops_per_step": "network.hops_per_step"}
    return " and ".join(f"{key}: {other[name]}" for name, key in keys.items() if other[name] != present[name])


def _further_facts(check: Check) -> list[str]:
    lines = []
    if check.run_mse is not None:
        lines.append(
            f"This run ends before its errors settle. Its mean mse will be about {figure(check.run_mse)}."
        )
    if check.mu is not None:
        lines.append(f"The H∞ bound of the continuous observer is μ = {check.mu:.4g}.")
    loop = check.closed_loop
    if loop is not None and loop["stable"] is None:
        lines.append("The closed loop cannot be verified here. Simulate it.")
    elif loop is not None:
        verdict = "stable" if loop["stable"] else "unstable"
        lines.append(f"The closed loop is {verdict}: its spectral radius is {loop['radius']:.6g}.")
    return lines


def _hops(sources: dict[str, dict[str, Any]]) -> str:
    by_hop: dict[int, list[str]] = {}
    for name, route in sources.items():
        label = name if route["hops"] == 1 else f"{name} via {route['via']}"
        by_hop.setdefault(route["hops"], []).append(label)
    parts = [f"{hop}: {listing(names, _MOST_SOURCES_PER_HOP)}" for hop, names in sorted(by_hop.items())]
    more = [f"… to hop {max(by_hop)}"] if len(parts) > _MOST_HOPS else []
    return "; ".join(parts[:_MOST_HOPS] + more) or "none but its own"
