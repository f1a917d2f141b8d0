"""What `hopsight status` prints. It fits one screen, and what is wrong comes first."""

from __future__ import annotations

from collections import Counter
from typing import Any

from rich.table import Table
from rich.text import Text

from hopsight.errors import listing
from hopsight.health.sensor_health import HEALTHY
from hopsight.records.run_state import UP
from hopsight.util.number_text import counted, figure, time_of_day

from .text import console, plain, say, table

_MOST_PROBLEMS = 6
_MOST_REMARKS = 3
_LINES = 24
_LEAST_AGENTS = 4
_STATES = 2
_LONGEST_EVENT = 150


def print_status(status: dict[str, Any], warnings: list[dict[str, Any]]) -> None:
    """`warnings` are the newest events of that level."""
    out = console()
    problems, remarks = status["problems"], status["remarks"]
    verdict = f"NOT OK: {counted(len(problems), 'problem')}" if problems else "OK"
    say(out, f"{verdict}. {_state_of_run(status)}", "bold red" if problems else "bold green")
    lines = [(f"- {text}", "red") for text in _first(problems, _MOST_PROBLEMS)]
    lines += [(f"- Note: {text}", "yellow") for text in _first(remarks, _MOST_REMARKS)]
    lines += [("", ""), (_counts(status), "")]
    for text, style in lines:
        say(out, text, style)
    room = _LINES - 7 - len(lines) - len(problems[:_MOST_PROBLEMS]) - len(warnings)
    out.print(_agents(status["agents"], max(room, _LEAST_AGENTS)))
    if warnings:
        say(out, "\nThe newest warnings, which may have passed:", "dim")
    for event in warnings:
        moment = "" if event["time"] is None else f"{time_of_day(event['time'])} "
        text = f"{moment}{event['process']}, step {event['step']:,}: {' '.join(event['text'].split())}"
        longest = min(out.width - 1, _LONGEST_EVENT)
        say(out, text if len(text) <= longest else f"{text[: longest - 1]}…", "dim")


def _first(sentences: list[str], most: int) -> list[str]:
    if len(sentences) <= most:
        return sentences
    return [*sentences[: most - 1], f"And {len(sentences) - most + 1} more, which --json lists."]


def _state_of_run(status: dict[str, Any]) -> str:
    states = {"running": "is running", "completed": "has completed", "interrupted": "was stopped"}
    state = "was last recorded" if status["stale"] else states.get(status["status"], "has failed")
    step = "" if status["step"] is None else f" at step {status['step']:,}"
    return f"{status['name']} {state}{step}, and its data is {_duration(status['age_seconds'])} old."


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3_600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.1f} s"


def _counts(status: dict[str, Any]) -> str:
    agents = status["agents"].values()
    counts = {
        "agents": Counter(agent["state"] for agent in agents),
        "sensors": Counter(agent["health"] for agent in agents if agent["health"]),
    }
    parts = [
        f"{title}: {listing(f'{count} {word}' for word, count in words.most_common())}"
        for title, words in counts.items()
        if words
    ]
    parts.append(f"plant server: {status['plant']['state']}")
    if status["loop"]:
        parts.append(f"loop: {status['loop']}")
    return ("As last known, " if status["stale"] else "") + "; ".join(parts)


def _agents(agents: dict[str, Any], room: int) -> Table:
    def is_well(name: str) -> bool:
        return agents[name]["state"] == UP and agents[name]["health"] in (None, HEALTHY)

    names = sorted(agents, key=is_well)[:room]
    states = list(agents[names[0]]["x"])[:_STATES]
    rows: list[list[Text]] = []
    for name in names:
        agent = agents[name]
        style = "" if is_well(name) else "red"
        heard = "–" if agent["last_heard"] is None else f"{agent['last_heard']:,}"
        words = [name, agent["state"], agent["health"] or "–", heard]
        words += [_estimate(agent, state) for state in states]
        rows.append([plain(word, style) for word in words])
    result = table(["agent", "state", "sensor", "last heard", *states], rows, (0, 1, 2))
    if len(agents) > room:
        result.caption = f"and {len(agents) - room} more"
        result.caption_justify = "left"
    return result


def _estimate(agent: dict[str, Any], state: str) -> str:
    if agent["state"] != UP:
        return "–"
    std = agent["std"][state]
    return figure(agent["x"][state]) + ("" if std is None else f" ± {figure(std, 2)}")
