"""The routing table: which readings an agent asks of whom, and which it forwards on which link.

Each receiver judges its own in-links and reports them. Every agent finds its shortest routes on the
same reports, so that the routes agree and hold no loop. A reading is forwarded only in the step in
which it first arrives, so it cannot circle even while reports are on their way.
"""

from __future__ import annotations

from collections.abc import Iterable

from ..models.readings import Reading
from ..network.graph import Link
from ..network.view import DOWN, AgentInfo, View

PATIENCE = 8  # steps of silence that make a link down; 30% loss causes that once in 15,000 steps


class LinkWatch:
    """What an agent believes about every link that it knows, its own in-links at first hand."""

    def __init__(self, info: AgentInfo, step: int) -> None:
        self._name, self._hears = info.name, info.hears
        self.reports: dict[str, tuple[int, dict[str, int]]] = {info.name: (step, {})} if step else {}
        self.on_time = dict.fromkeys(info.neighbours, step)
        self.delayed: dict[str, tuple[int, int]] = {}  # the step and the delay of the last late message
        self.silent: set[str] = set()

    def judge(self, step: int) -> bool:
        """Brings this agent's own report up to date, and says whether it changed."""
        if not self.silent and step - min(self.on_time.values(), default=step) < PATIENCE:
            return False
        self.silent = {name for name, seen in self.on_time.items() if step - seen >= PATIENCE}
        reported, old = self.reports.get(self._name, (0, {}))
        new = {}
        for name in self.silent.intersection(self._hears):
            seen, delay = self.delayed.get(name, (-PATIENCE, DOWN))
            if name in old and step - reported < PATIENCE:
                new[name] = old[name]  # a neighbour that is catching up has another delay in every step
            else:
                new[name] = delay if step - seen < PATIENCE else DOWN
        if new != old:
            self.reports[self._name] = (step, dict(sorted(new.items())))
        return new != old

    def merge(self, reports: dict[str, tuple[int, dict[str, int]]], known: dict[str, AgentInfo]) -> bool:
        newer = {
            name: report
            for name, report in reports.items()
            if name in known and name != self._name and report[0] > self.reports.get(name, (-1,))[0]
        }
        self.reports.update(newer)
        return bool(newer)

    def delays(self) -> dict[Link, int]:
        return {
            (sender, receiver): delay
            for receiver, (_, delays) in self.reports.items()
            for sender, delay in delays.items()
        }


class RoutingTable:
    """On a fixed network, readings go only where somebody has asked for them."""

    def __init__(self, info: AgentInfo) -> None:
        self.forward: dict[str, frozenset[str]] = dict.fromkeys(info.tells, frozenset())
        self.wants: dict[str, tuple[str, ...]] = dict.fromkeys(info.hears, ())

    def plan(self, view: View, needs: Iterable[str]) -> list[str]:
        """Asks for `needs` and for all that others ask of us. Returns the neighbours to tell anew."""
        wanted = set(needs).union(*self.forward.values())
        wants: dict[str, list[str]] = {name: [] for name in self.wants}
        for source, route in view.routes.items():
            if route.hops and source in wanted:
                wants[route.via].append(source)
        before, self.wants = self.wants, {name: tuple(sorted(sources)) for name, sources in wants.items()}
        return [name for name in before if before[name] != self.wants[name]]

    def take_request(self, neighbour: str, sources: tuple[str, ...]) -> bool:
        changed = neighbour in self.forward and self.forward[neighbour] != frozenset(sources)
        if changed:
            self.forward[neighbour] = frozenset(sources)
        return changed


class ResendQueue:
    """On a schedule, the readings that one neighbour is not known to have."""

    def __init__(self) -> None:
        self._waiting: dict[tuple[str, int], tuple[int, Reading]] = {}

    def queue(self, step: int, readings: list[Reading]) -> None:
        for reading in readings:
            self._waiting[reading[:2]] = (step, reading)

    def came_from_there(self, readings: Iterable[Reading]) -> None:
        for reading in readings:
            self._waiting.pop(reading[:2], None)

    def settle(self, heard: int, oldest: int) -> None:
        """Every message holds the whole backlog, so one that was heard clears all that came before."""
        while self._waiting:
            key, (queued, _) = next(iter(self._waiting.items()))
            if queued > max(heard, oldest):
                return
            del self._waiting[key]

    def readings(self) -> list[Reading]:
        return [reading for _, reading in self._waiting.values()]
