"""Finds a neighbour that keeps talking, but passes on no reading of others.

A link also runs dry when the sensors behind it fall quiet, and then the routes must not change. So the agent
asks those sensors, in its report on its links. One that has been reading answers in its own report. Only
then is the link reported as withholding, until it carries a relayed reading again.

No agent's name begins with `?` or `=`, so nodes of earlier releases pass both on and find no link in them.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from ..models.blocks import BlockContents
from ..network.graph import DOWN, WITHHOLDS
from ..network.view import View

Reports = Mapping[str, tuple[int, dict[str, int]]]

QUESTION = "?"  # and then a source's name: have you been reading?
ANSWER = "="  # the steps before the report in which its agent took `_EVIDENCE` readings
_EVIDENCE = 8  # readings that went missing, and the fewest messages in a row without any
_MOST_EXCUSED = 56  # further messages, on a link that has often run dry by chance


@dataclass
class _Link:
    """An in-link over which the agent expects the readings of `sources`, from the step `since` on."""

    sources: tuple[str, ...] = ()
    since: int = 0
    every: int = 1  # of the quickest source
    dry: int = 0  # the messages since then with no relayed reading
    excused: int = 0


class WithholdingWatch:
    """One agent's part, as a receiver and as a source. `entries` belong in its report."""

    def __init__(self, name: str) -> None:
        self.entries: dict[str, int] = {}
        self.withheld: dict[str, tuple[str, ...]] = {}  # by neighbour. It is still asked for these sources
        self._name = name
        self._links: dict[str, _Link] = {}
        self._routed_on: object = None
        self._own_readings: deque[int] = deque(maxlen=_EVIDENCE)  # their steps
        self._asked_in: int | None = None  # the step of a question that awaits its answer
        self.is_calm = True  # there is nothing to judge

    def expect(self, step: int, view: View, wants: Mapping[str, tuple[str, ...]], depth: int) -> None:
        """After the routes were planned. New ones get the time to fill."""
        are_new = self._routed_on != view.delays
        self._routed_on = view.delays
        for name, wanted in wants.items():
            sources = tuple(
                source for source in wanted if source != name and view.routes[source].age <= depth
            )
            link = self._links.setdefault(name, _Link())
            if are_new or sources != link.sources:
                age = min((view.routes[source].age for source in sources), default=0)
                every = min((view.infos[source].every for source in sources), default=1)
                self._links[name] = _Link(sources, step + age, every, excused=link.excused)

    def note_own_reading(self, step: int) -> None:
        self._own_readings.append(step)

    def note_message(self, sender: str, step: int) -> None:
        """One has come on time. Call it before `note_readings`."""
        link = self._links.get(sender)
        if link is not None and link.sources and step > link.since:
            link.dry += 1
            if link.dry > _EVIDENCE:
                self.is_calm = False

    def note_readings(self, sender: str, step: int, contents: BlockContents) -> None:
        """Some have come, which may all be known already."""
        link = self._links.get(sender)
        if link is None or contents.only_source == sender:
            return
        if link.dry > 2 * link.every:
            link.excused = min(max(link.excused, 4 * (link.dry - 2 * link.every)), _MOST_EXCUSED)
        link.since = step
        link.dry = 0
        if self.withheld:
            self.withheld.pop(sender, None)

    def note_report(self, step: int, entries: Mapping[str, int]) -> None:
        """Another agent has made a new one, in `step`."""
        if QUESTION + self._name in entries:
            self._asked_in = step
            self.is_calm = False

    def excuse_until(self, step: int) -> None:
        for link in self._links.values():
            link.since = step
            link.dry = 0

    def judge(self, step: int, reports: Reports) -> bool:
        """Brings `entries` up to date, and says whether they are to be reported anew."""
        if self.is_calm:
            return False
        entries: dict[str, int] = {}
        for name, link in self._links.items():
            if name in self.withheld or link.dry <= _EVIDENCE + 2 * (link.every - 1) + link.excused:
                continue
            # A neighbour that asks too is starved itself, and gets the time to find out by whom.
            its_own = reports.get(name, (0, {}))[1] if link.dry < 2 * _MOST_EXCUSED else {}
            sources = (source for source in link.sources if QUESTION + source not in its_own)
            if any(_has_read_since(link.since, reports.get(source)) for source in sources):
                self.withheld[name] = link.sources
            else:
                entries |= {QUESTION + source: 1 for source in link.sources}
        entries |= dict.fromkeys(self.withheld, WITHHOLDS)
        is_new = entries != {key: value for key, value in self.entries.items() if key != ANSWER}
        if self._can_answer():
            self._asked_in = None
            is_new = True
            entries[ANSWER] = min(max(step - self._own_readings[0], 1), DOWN)
        self.entries = entries
        self.is_calm = not entries and self._asked_in is None
        return is_new

    def _can_answer(self) -> bool:
        readings = self._own_readings
        is_asked = self._asked_in is not None and len(readings) == _EVIDENCE
        return is_asked and readings[0] + _EVIDENCE >= (self._asked_in or 0)


def _has_read_since(step: int, report: tuple[int, dict[str, int]] | None) -> bool:
    if report is None or ANSWER not in report[1]:
        return False
    reported, entries = report
    return reported - entries[ANSWER] >= step
