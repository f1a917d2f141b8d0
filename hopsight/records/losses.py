"""What a run has lost, in sentences. They come from the state in its summary."""

from __future__ import annotations

from typing import Any

from ..errors import listing
from ..health.kinds import devices, processes, sensors
from ..network.faults import covers, sensor_off_label
from ..util.number_text import counted
from ..util.reserved_names import PLANT
from .layout import Description
from .run_state import DOWN, NEVER_SEEN, STEERING, UP

_MOST_SENTENCES = 4


def lost_processes(summary: dict[str, Any], description: Description) -> list[str]:
    """Those that are not up, unless the script has taken them out."""
    entries = {"The plant server": summary["plant"]}
    entries |= {
        name: entry for name, entry in summary["agents"].items() if not _crashed(summary, description, name)
    }
    if all(entry["state"] == NEVER_SEEN for entry in entries.values()):
        return []  # the run has not begun
    down = {name: entry["last_heard"] for name, entry in entries.items() if entry["state"] == DOWN}
    sentences = [
        f"{name} is down{'' if step is None else f', and was last heard in step {step:,}'}."
        for name, step in down.items()
    ]
    if len(sentences) > _MOST_SENTENCES:
        sentences = [f"{listing(down, 8)} are down."]
    if unseen := [name for name, entry in entries.items() if entry["state"] == NEVER_SEEN]:
        sentences.append(f"{listing(unseen, 8)} {'has' if len(unseen) == 1 else 'have'} never been seen.")
    return sentences


def silent_sensors(summary: dict[str, Any], description: Description) -> list[str]:
    """Those that have fallen silent, unless the script did that, or their recording has ended."""
    standing = summary.get("standing", ())
    ended = {event["process"] for event in standing if event["kind"] == devices.source_ended.name}
    silent = {
        name: entry["silent_since"]
        for name, entry in summary["agents"].items()
        if entry["silent_since"] is not None
        and (entry["state"] == UP or description.holder(name) == PLANT)
        and name not in ended
        and not _switched_off(summary, description, name)
    }
    if len(silent) > _MOST_SENTENCES:
        return [
            f"The sensors of {listing(silent, 8)} fell silent, the first in step {min(silent.values()):,}."
        ]
    return [f"The sensor of {name} fell silent in step {step:,}." for name, step in silent.items()]


def losses(summary: dict[str, Any], description: Description) -> list[str]:
    """While there is any, no requirement is met."""
    return [*lost_processes(summary, description), *silent_sensors(summary, description)]


def shortfalls(summary: dict[str, Any], description: Description) -> list[str]:
    """All that keeps a run from being whole, the gravest first."""
    lost = losses(summary, description)
    reason = summary["reason"] or ""
    for sentence in lost:
        reason = reason.replace(sentence, "").strip()
    return [*lost, *unreliable(summary), *filter(None, [reason]), *summary.get("lost_hosts", {}).values()]


def unreliable(summary: dict[str, Any]) -> list[str]:
    """A track that is still lost, and a loop that still steers blind."""
    sentences = {
        sensors.lost.name: "The track has been lost since step {step:,}: trust no estimate from then on.",
        processes.steering_blind.name: "The loop has steered blind since step {step:,}.",
    }
    first = {event["kind"]: event for event in reversed(summary.get("standing", ()))}
    return [sentence.format_map(first[kind]) for kind, sentence in sentences.items() if kind in first]


def state_notes(summary: dict[str, Any], description: Description) -> list[str]:
    """What is no loss, and should still be known: agents that the script took out, liars, and the loop."""
    notes = []
    down = [name for name, entry in summary["agents"].items() if entry["state"] == DOWN]
    if crashed := [name for name in down if _crashed(summary, description, name)]:
        notes.append(
            f"{listing(crashed, 8)} {'is' if len(crashed) == 1 else 'are'} down, as the script says."
        )
    notes += _outvoted(summary)
    if summary.get("safe_steps") or summary.get("loop", STEERING) != STEERING:
        notes.append(
            f"The safe input was applied in {summary['safe_steps']:,} of {summary['steps']:,} steps. "
            f"At the newest step the loop is {summary['loop']}."
        )
    return notes


def _outvoted(summary: dict[str, Any]) -> list[str]:
    since: dict[str, list[int]] = {}
    for event in summary.get("standing", ()):
        if event["kind"] in (sensors.outvoted.name, sensors.left_out.name):
            since.setdefault(event["fields"]["source"], []).append(event["fields"]["since"])
    return [
        f"The other sensors contradict that of {name}. It is left out by {counted(len(steps), 'agent')}, "
        f"since step {min(steps):,}."
        for name, steps in since.items()
    ]


def _crashed(summary: dict[str, Any], description: Description, name: str) -> bool:
    """One that was gone before its scripted crash, or was let back in long ago, does not count."""
    entry = summary["agents"][name]
    last_step = description.first_step + summary["steps"] - 1
    missing_from = description.first_step if entry["last_heard"] is None else entry["last_heard"] + 1
    return any(
        crash <= missing_from and last_step <= restart for crash, restart in description.agents[name].outages
    )


def _switched_off(summary: dict[str, Any], description: Description, name: str) -> bool:
    last_step = description.first_step + summary["steps"] - 1
    every = description.agents[name].every
    off = [
        (first, last + every) for label, first, last in description.faults if label == sensor_off_label(name)
    ]
    return covers(off, last_step)
