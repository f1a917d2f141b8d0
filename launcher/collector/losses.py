"""The sentences with which a real-time run says what it lost for good."""

from __future__ import annotations

from collections.abc import Collection

from hopsight.errors import listing
from hopsight.records.recorder import Recorder

_MOST_SENTENCES = 6


def describe_losses(recorder: Recorder, gone: Collection[str]) -> str | None:
    """`gone` are the agents that did not last. A host of which the launcher has told is left out."""
    by_host: dict[str, list[str]] = {}
    for name, agent in recorder.description.agents.items():
        by_host.setdefault(agent.host, []).append(name)
    sentences = []
    for host, agents in by_host.items():
        lost = [name for name in agents if name in gone]
        if not lost or host in recorder.lost_hosts:
            continue
        step = max(recorder.progress[name] for name in lost)
        if lost == agents and len(by_host) > 1:
            sentences.append(
                f"Host {host} was lost at step {step:,} and did not come back, "
                f"so there are no later estimates of {listing(lost)}."
            )
        else:
            sentences.append(
                f"There are no estimates of {listing(lost)} from step {step:,} on: lost for good."
            )
    if len(sentences) > _MOST_SENTENCES:
        sentences[_MOST_SENTENCES:] = [f"{len(sentences) - _MOST_SENTENCES} more hosts lost nodes."]
    return " ".join(sentences) or None
