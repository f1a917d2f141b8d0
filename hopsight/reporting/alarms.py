"""When each sensor was in which state of health, from a run's events."""

from __future__ import annotations

from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from ..health.notice import Notice
from ..health.sensor_health import HEALTHY, SensorHealth, bears_on_health, is_alarm
from ..records.events import notice_of, read_events

_MOST_MARKS = 250  # along a time axis, where more would only overlap


class Spell(NamedTuple):
    """Steps in which a sensor was not healthy."""

    steps: range
    health: str


class Alarms(NamedTuple):
    """`steps` are those in which any alarm came, and `spells` has a list for each agent."""

    steps: list[int]
    spells: dict[str, list[Spell]]


def read_alarms(folder: Path, agents: list[str], steps: range) -> Alarms:
    notices: dict[str, list[Notice]] = defaultdict(list)
    marks: dict[int, int] = {}
    for event in read_events(folder):
        name = event["process"]
        notice = notice_of(event)
        if name not in agents or not bears_on_health(notice):
            continue
        notices[name].append(notice)
        if is_alarm(notice) and notice.step in steps:
            place = (notice.step - steps.start) * _MOST_MARKS // len(steps)
            marks[place] = min(notice.step, marks.get(place, notice.step))
    spells = {name: _spells(SensorHealth(), notices[name], steps) for name in agents}
    return Alarms(sorted(marks.values()), spells)


def _spells(health: SensorHealth, notices: list[Notice], steps: range) -> list[Spell]:
    in_order = sorted(notices, key=lambda notice: notice.step)
    bounds = pairwise([*(notice.step for notice in in_order), steps.stop])
    spells = []
    for notice, (first, end) in zip(in_order, bounds, strict=True):
        health.take(notice)
        within = range(max(first, steps.start), min(end, steps.stop))
        if within and health.word != HEALTHY:
            spells.append(Spell(within, health.word))
    return spells
