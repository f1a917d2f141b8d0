"""The closing tables of `run`, `check` and `compare`."""

from __future__ import annotations

from typing import Any

from hopsight.analysis.verification import Check
from hopsight.errors import listing
from hopsight.records.reader import Run
from hopsight.records.requirements import explain

from .text import console, figure, ratio, say, table

_MOST_SOURCES_PER_HOP = 6
_MOST_HOPS = 6


def print_run(run: Run) -> None:
    out, summary, agents = console(), run.summary, run.summary["agents"]
    has_truth = any(agent["mse"] is not None for agent in agents.values())
    counters = [
        key for key in ("lost", "late", "rejected", "restarts") if any(a[key] for a in agents.values())
    ]
    rows = []
    for name, agent in agents.items():
        mse, limit = agent["mse"], agent["limit_mse"]
        innovations = listing((figure(mean, 3) for mean in agent["innovations"]), 4) or "–"
        judged = (
            [figure(mse), figure(limit), ratio(mse, limit)] if has_truth else [figure(limit), innovations]
        )
        sent = figure(agent["bytes_sent"] / run.steps if run.steps else None, 2)
        rows.append([name, *judged, sent, *(f"{agent[key]:,}" for key in counters)])
    headings = ["error (mse)", "limit", "error/limit"] if has_truth else ["limit (mse)", "innovations²"]
    out.print(table(["agent", *headings, "bytes/step", *counters], rows))
    if not has_truth and any(any(agent["innovations"]) for agent in agents.values()):
        say(out, "There is no truth to compare with. Innovations² near 1 bear the model out.", "dim")
    rate = f", {figure(summary['steps_per_second'], 3)} steps/s" if summary["steps_per_second"] else ""
    missed = f", {summary['missed_deadlines']:,} deadlines missed" if summary["latency_seconds"] else ""
    say(out, f"{run.status.capitalize()}: {run.steps:,} steps of {summary['method']}{rate}{missed}.")
    for verdict in summary["requirements"]:
        if verdict["met"]:
            say(out, explain(verdict), "green")
    say(out, f"Stored in {_shown(run)}")


def print_check(check: Check) -> None:
    out = console()
    dimensions = any("hop_dimensions" in agent for agent in check.agents.values())
    rows = [
        [name, figure(agent["limit_mse"], 6), figure(agent["predicted_mse"], 6)]
        + [ratio(agent["predicted_mse"], agent["limit_mse"])]
        + [listing(agent.get("hop_dimensions", ()))] * dimensions
        + [_hops(agent["sources"])]
        for name, agent in check.agents.items()
    ]
    headings = ["agent", "limit (mse)", "predicted", "ratio", *["dimensions"] * dimensions, "sources by hop"]
    out.print(table(headings, rows, words=(0, 4, 5)))
    say(out, f"{check.method} works here. Its error decays by a factor of {check.decay:.6g} per step.")
    say(out, f"One filter with every sensor and no delay would reach {figure(check.central_mse, 6)}.")
    if check.mu is not None:
        say(out, f"The H∞ bound of the continuous observer is μ = {check.mu:.4g}.")
    if (loop := check.closed_loop) is not None and loop["stable"] is None:
        say(out, "On a schedule, with plant.actual, the closed loop cannot be verified. Simulate it.")
    elif loop is not None:
        verdict = "stable" if loop["stable"] else "unstable"
        say(out, f"The closed loop is {verdict}: its spectral radius is {loop['radius']:.6g}.")


def print_comparison(results: dict[str, dict[str, Any]], runs: int) -> None:
    out = console()
    rows = [[method, *_compared(row)] for method, row in results.items() if "refused" not in row]
    out.print(table(["method", "error (mse)", "predicted", "over limit", "decay", "bytes/step"], rows))
    means = f"Means over the agents, and over {runs:,} run{'s' * (runs > 1)}."
    say(out, f"{means} `over limit` is for the steady state.", "dim")
    for method, row in results.items():
        if "refused" in row:
            say(out, f"{method} does not apply: {row['refused'].rstrip('.')}.")


def _compared(row: dict[str, Any]) -> list[str]:
    errors = figure(row["mse"]), figure(row["predicted_mse"]), ratio(row["over_limit"])
    return [*errors, f"{row['decay']:.4g}", figure(row["bytes_per_step"], 2)]


def _hops(sources: dict[str, dict[str, Any]]) -> str:
    by_hop: dict[int, list[str]] = {}
    for name, route in sources.items():
        by_hop.setdefault(route["hops"], []).append(
            name if route["hops"] == 1 else f"{name} via {route['via']}"
        )
    parts = [f"{hop}: {listing(names, _MOST_SOURCES_PER_HOP)}" for hop, names in sorted(by_hop.items())]
    more = [f"… to hop {max(by_hop)}"] if len(parts) > _MOST_HOPS else []
    return "; ".join(parts[:_MOST_HOPS] + more) or "none but its own"


def _shown(run: Run) -> str:
    here = run.folder.cwd()
    return str(run.folder.relative_to(here) if run.folder.is_relative_to(here) else run.folder)
