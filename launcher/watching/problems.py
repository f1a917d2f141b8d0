"""What is wrong with a run now, since when, and what to do. The states themselves are the summary's."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from hopsight.errors import listing
from hopsight.health.notice import WARNING, Notice
from hopsight.health.sensor_health import HEALTHY, OUTVOTED, UNKNOWN, bears_on_health
from hopsight.health.standing import HOLDING, LIARS, LINK, SAFE_INPUT
from hopsight.network.faults import covers
from hopsight.records.events import is_event, notice_of
from hopsight.records.judging.requirements import explain
from hopsight.records.run_state import DOWN, HELD, NEVER_SEEN, SAFE, UP
from hopsight.records.summary import ABANDONED
from hopsight.util.number_text import time_of_day
from hopsight.util.reserved_names import COLLECTOR, PLANT

from ..deploying.units import Installation
from .follower import Snapshot

_MOST_OF_A_KIND = 3  # more are named together
_STILL_SECONDS = 4.0  # with a clock or a rig, and beyond two periods
_STILL_SECONDS_UNPACED = 10.0
_SUMMARY_SECONDS = 10.0  # a collector that works writes one every two seconds


class SiteProblem(NamedTuple):
    """`what` is a sentence with no full stop. `time` is when it began, in Unix seconds."""

    what: str
    remedy: str = ""
    time: float | None = None
    step: int | None = None

    def since(self) -> str:
        step = "" if self.step is None else f"step {self.step:,}"
        if self.time is None:
            return step
        return f"{time_of_day(self.time)} ({step})" if step else time_of_day(self.time)

    def sentence(self) -> str:
        since = f", since {self.since()}" if self.since() else ""
        return f"{self.what}{since}. {self.remedy}".strip()


def standing_notices(snapshot: Snapshot) -> list[tuple[str, Notice]]:
    """Those that still hold, each with its process."""
    events = snapshot.summary.get("standing", ())
    return [(event["process"], notice_of(event)) for event in events if is_event(event)]


def find_problems(snapshot: Snapshot) -> list[SiteProblem]:
    """The gravest come first. The run is all right if there is none."""
    notices = standing_notices(snapshot)
    return [
        *_of_the_recording(snapshot),
        *_of_the_loop(snapshot, notices),
        *_of_the_processes(snapshot),
        *_of_the_sensors(snapshot, notices),
        *_of_the_requirements(snapshot),
    ]


def find_remarks(snapshot: Snapshot) -> list[SiteProblem]:
    """What also holds now, and does not make the run unwell."""
    agents = snapshot.summary["agents"]
    up = {name for name, entry in agents.items() if entry["state"] == UP}
    remarks = []
    for process, notice in standing_notices(snapshot):
        if notice.is_a(*LINK.raised_by):
            is_news = {process, notice.fields.get("sender")} <= up
        else:
            is_problem = bears_on_health(notice) or notice.is_a(*SAFE_INPUT.raised_by)
            is_news = notice.level == WARNING and not is_problem and (process in up or process == PLANT)
        if is_news:
            remarks.append(SiteProblem(f"{process}: {notice.text}", "", notice.time, notice.step))
    return remarks


def is_stale(snapshot: Snapshot) -> bool:
    """Whether the summary's states may no longer hold, since nobody keeps it up to date."""
    summary = snapshot.summary
    if summary["status"] == "running":
        has_begun = bool(snapshot.steps) or summary["setup_seconds"] is not None
        return has_begun and snapshot.time - max(snapshot.summarised, snapshot.grown) > _SUMMARY_SECONDS
    return summary["reason"] == ABANDONED or _should_go_on(snapshot)


def _should_go_on(snapshot: Snapshot) -> bool:
    """An unattended run outlives its collector."""
    if not snapshot.is_unattended:
        return False
    has_ended = snapshot.description.steps is not None or not snapshot.is_series
    return not (snapshot.summary["status"] == "completed" and has_ended)


def _of_the_recording(snapshot: Snapshot) -> Iterator[SiteProblem]:
    summary, description = snapshot.summary, snapshot.description
    since: dict[str, Any] = {"time": snapshot.grown, "step": snapshot.step}
    start_it = f"Check the room on its disk and its log, and start it again.{_log_of(snapshot, COLLECTOR)}"
    if snapshot.damage:
        remedy = "`hopsight report` shows what is intact."
        yield SiteProblem(f"{snapshot.folder} is damaged, in {listing(snapshot.damage, 4)}", remedy)
    elif summary["status"] == "failed" and not snapshot.is_unattended:
        yield SiteProblem("The run has failed", summary["reason"] or "", **since)
    elif summary["status"] != "running" and _should_go_on(snapshot):
        yield SiteProblem(
            "The collector has stopped writing, so the run's state is not known", start_it, **since
        )
    elif is_stale(snapshot):
        remedy = f"It may be frozen, or its disk full.{_log_of(snapshot, COLLECTOR)}"
        yield SiteProblem(
            "The collector has stopped writing, so the run's state is not known", remedy, **since
        )
    elif summary["status"] == "running" and snapshot.steps:
        limit = _STILL_SECONDS + 2 * description.period if description.is_paced else _STILL_SECONDS_UNPACED
        if snapshot.age > limit:
            remedy = "Check that the collector runs, and that the other processes can reach it."
            yield SiteProblem("The run's folder has stopped growing", remedy, **since)


def _of_the_loop(snapshot: Snapshot, notices: list[tuple[str, Notice]]) -> Iterator[SiteProblem]:
    loop = snapshot.summary.get("loop")
    if loop not in (SAFE, HELD):
        return
    matter = SAFE_INPUT if loop == SAFE else HOLDING
    cause = next((notice for _, notice in notices if notice.is_a(*matter.raised_by)), None)
    what = "The loop is not steering: the rig " + ("gets the safe input" if loop == SAFE else "is held")
    if snapshot.summary["plant"]["state"] != UP:
        yield SiteProblem(
            "The loop is not steering, as there is no plant server", "The rig keeps its last input."
        )
    elif cause is None:
        yield SiteProblem(what, "Check the agent that steers.")
    else:
        agent = cause.fields.get("agent", "the agent that steers")
        remedy = f"Check {agent} and its links. The plant server reports: {cause.text.rstrip('.')}."
        yield SiteProblem(what, remedy, cause.time, cause.step)


def _of_the_processes(snapshot: Snapshot) -> Iterator[SiteProblem]:
    summary = snapshot.summary
    entries = {PLANT: summary["plant"]} | summary["agents"]
    if all(entry["state"] == NEVER_SEEN for entry in entries.values()):
        remedy = "It may be setting up. If this lasts, check that the rig and the processes have started."
        yield SiteProblem("No process has sent a step yet", remedy, snapshot.grown)
        return
    for state, (singular, plural) in {
        DOWN: ("is down", "are down"),
        NEVER_SEEN: ("has never been seen", "have never been seen"),
    }.items():
        names = [name for name, entry in summary["agents"].items() if entry["state"] == state]
        if summary["plant"]["state"] == state:
            yield _absent(snapshot, PLANT, summary["plant"], f"The plant server {singular}")
        if scripted := [name for name in names if _is_taken_out(snapshot, name)]:
            what = f"{listing(scripted, 8)} {singular if len(scripted) == 1 else plural}"
            yield SiteProblem(what, "The scenario's faults say so.", **_absence(entries[scripted[0]]))
            names = [name for name in names if name not in scripted]
        if len(names) <= _MOST_OF_A_KIND:
            yield from (_absent(snapshot, name, entries[name], f"{name} {singular}") for name in names)
            continue
        first = min((_absence(entries[name]) for name in names), key=lambda since: since["step"] or 0)
        hosts = listing(dict.fromkeys(entries[name]["host"] for name in names), 6)
        remedy = f"Check the power and the network of their hosts: {hosts}."
        yield SiteProblem(f"{len(names)} agents {plural}: {listing(names, 8)}", remedy, **first)


def _is_taken_out(snapshot: Snapshot, name: str) -> bool:
    return covers(snapshot.description.agents[name].outages, snapshot.step or 0)


def _absent(snapshot: Snapshot, name: str, entry: dict[str, Any], what: str) -> SiteProblem:
    remedy = f"Check that it runs on host {entry['host']}, and can reach the collector."
    return SiteProblem(what, remedy + _log_of(snapshot, name), **_absence(entry))


def _absence(entry: dict[str, Any]) -> dict[str, Any]:
    return {"time": entry.get("last_heard_time"), "step": entry["last_heard"]}


def _of_the_sensors(snapshot: Snapshot, notices: list[tuple[str, Notice]]) -> Iterator[SiteProblem]:
    agents = snapshot.summary["agents"]
    ailing: dict[str, list[str]] = {}
    for name, entry in agents.items():
        if entry["health"] not in (None, HEALTHY, UNKNOWN, OUTVOTED):
            ailing.setdefault(entry["health"], []).append(name)
    for health, names in ailing.items():
        causes = [(name, notice) for name, notice in notices if name in names and bears_on_health(notice)]
        if len(names) > _MOST_OF_A_KIND:
            first = min((notice for _, notice in causes), key=lambda notice: notice.step, default=None)
            what = f"{len(names)} sensors are not healthy ({health}): {listing(names, 8)}"
            yield _caused(what, "Check what they share, such as the rig or the model.", first)
            continue
        for name in names:
            own = [notice for process, notice in causes if process == name]
            cause = next((notice for notice in own if notice.kind == health), own[0] if own else None)
            report = f"{name} reports: {cause.text.rstrip('.')}. " if cause else ""
            remedy = f"{report}If this lasts, repair the sensor, or correct its description."
            yield _caused(f"The sensor of {name} is not healthy ({health})", remedy, cause)
    yield from _of_those_left_out(agents, notices)


def _of_those_left_out(agents: dict[str, Any], notices: list[tuple[str, Notice]]) -> Iterator[SiteProblem]:
    accusers: dict[str, list[str]] = {}
    for name, entry in agents.items():
        for culprit in entry.get("left_out", ()) if entry["state"] == UP else ():
            accusers.setdefault(culprit, []).append(name)
    for culprit, names in accusers.items():
        remedy = f"The other sensors contradict it, so it is left out by {listing(names, 6)}. Calibrate it."
        causes = (n for _, n in notices if n.is_a(*LIARS.raised_by) and n.fields.get("source") == culprit)
        first = min(causes, key=lambda notice: notice.step, default=None)
        yield _caused(f"The sensor of {culprit} is outvoted", remedy, first)


def _of_the_requirements(snapshot: Snapshot) -> Iterator[SiteProblem]:
    if snapshot.summary["status"] == "completed":
        for verdict in snapshot.summary["requirements"]:
            if not verdict["met"]:
                yield SiteProblem("The run has failed a requirement", explain(verdict))


def _caused(what: str, remedy: str, cause: Notice | None) -> SiteProblem:
    return SiteProblem(what, remedy) if cause is None else SiteProblem(what, remedy, cause.time, cause.step)


def _log_of(snapshot: Snapshot, process: str) -> str:
    if snapshot.is_unattended:
        unit = Installation.of(snapshot.description.name).unit_name(process).removesuffix(".service")
        return f" Its log: `journalctl --user-unit {unit}`."
    return "" if process == COLLECTOR else f" Its log is logs/{process}.log in the run folder."
