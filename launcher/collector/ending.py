"""How a run that did not fail is closed: its status, and what it lost for good."""

from __future__ import annotations

from collections.abc import Collection

from hopsight.errors import listing
from hopsight.records.reader import Run
from hopsight.records.writing.recorder import Recorder
from hopsight.wire.messages import End

_MOST_SENTENCES = 6


def close_run(recorder: Recorder, end: End | None, unfinished: list[str], stopped: bool) -> Run:
    """`unfinished` are the agents that have not taken every step. With `stopped`, the user ended the run."""
    gone = [name for name in unfinished if recorder.processes[name].state in ("dead", "silent")]
    if end is None:
        return recorder.finish("interrupted", _describe_losses(recorder, gone))
    if unfinished and not stopped:
        recorder.warn(f"{listing(unfinished)} did not finish the run. Estimates that never came are NaN.")
        gone = [name for name in unfinished if recorder.processes[name].state != "crashed"]
    for name in gone:
        recorder.processes[name].state = "dead"
    whole = not unfinished or recorder.description.realtime
    status = "interrupted" if end.interrupted or (stopped and not whole) else "completed"
    return recorder.finish(status, _describe_losses(recorder, gone), end.steps if whole else None)


def _describe_losses(recorder: Recorder, gone: Collection[str]) -> str | None:
    """A host of which the launcher has told is left out."""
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
            sentences.append(f"{listing(lost)} did not come back, with no estimates from step {step:,} on.")
    if len(sentences) > _MOST_SENTENCES:
        sentences[_MOST_SENTENCES:] = [f"{len(sentences) - _MOST_SENTENCES} more hosts lost nodes."]
    return " ".join(sentences) or None
