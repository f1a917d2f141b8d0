"""The routing table: which readings an agent asks of whom, and which it forwards on which link.

Each receiver judges its own in-links and reports them. Every agent finds its shortest routes on the
same reports, so that the routes agree and hold no loop. A reading is forwarded only in the step in
which it first arrives, so it cannot circle even while reports are on their way.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from ..network.graph import DOWN, Link
from ..network.view import AgentInfo, View
from .withholding import ANSWER, QUESTION, WithholdingWatch

PATIENCE = 8  # steps of silence that make a link down; 30% loss causes that once in 15,000 steps
_STEADY_DELAY = 128  # steps between reports of a delay that keeps changing


class _LateMessage(NamedTuple):
    step: int  # in which it came
    delay: int


class LinkWatch:
    """What an agent believes about every link that it knows, its own in-links at first hand."""

    def __init__(self, info: AgentInfo, step: int) -> None:
        self._name = info.name
        self._hears = info.hears
        # For each agent, the step of its newest report and the delays that it sees.
        self.reports: dict[str, tuple[int, dict[str, int]]] = {info.name: (step, {})} if step else {}
        self.silent: set[str] = set()
        self.calm_until = step  # no link can fall silent before this step
        self.relays = WithholdingWatch(info.name)
        self._own_delays: tuple[int, dict[str, int]] = step, {}  # and the step in which they last changed
        self._on_time = dict.fromkeys(info.neighbours, step)
        self._last_late: dict[str, _LateMessage] = {}

    def note(self, sender: str, step: int, sent: int) -> None:
        """A message that was made in step `sent` has come."""
        if sent == step - 1:
            self._on_time[sender] = step
            self.relays.note_message(sender, step)
        else:
            self._last_late[sender] = _LateMessage(step, step - 1 - sent)

    def reset_silence(self, step: int) -> None:
        """The agent did not wait for its neighbours up to this step, so their lateness says nothing."""
        self._on_time.update({name: step for name in self._on_time if name not in self.silent})
        self.relays.excuse_until(step)

    def judge(self, step: int) -> bool:
        """Brings this agent's own report up to date, and says whether it changed."""
        if not self._judge_delays(step) | self.relays.judge(step, self.reports):
            return False
        self.reports[self._name] = step, self.relays.entries | self._own_delays[1]
        return True

    def _judge_delays(self, step: int) -> bool:
        self.calm_until = step if self.silent else min(self._on_time.values(), default=step) + PATIENCE
        if step < self.calm_until:
            return False
        self.silent = {name for name, seen in self._on_time.items() if step - seen >= PATIENCE}
        reported, old = self._own_delays
        new = {}
        for name in self.silent.intersection(self._hears):
            late = self._last_late.get(name)
            delay = late.delay if late and step - late.step < PATIENCE else DOWN
            # A neighbour that is catching up has another delay in every step.
            patience = PATIENCE if DOWN in (delay, old.get(name)) else _STEADY_DELAY
            new[name] = old[name] if name in old and step - reported < patience else delay
        if new != old:
            self._own_delays = step, dict(sorted(new.items()))
        return new != old

    def merge(self, reports: dict[str, tuple[int, dict[str, int]]], known: dict[str, AgentInfo]) -> bool:
        """Keeps the newest report of each other agent, and says whether any was new."""
        held = {name: step for name, (step, _) in self.reports.items()}
        newer = {
            name: (step, delays)
            for name, (step, delays) in reports.items()
            if name in known and name != self._name and step > held.get(name, -1)
        }
        self.reports.update(newer)
        for report in newer.values():
            self.relays.note_report(*report)
        return bool(newer)

    def delays(self) -> dict[Link, int]:
        return {
            (sender, receiver): delay
            for receiver, (_, delays) in self.reports.items()
            for sender, delay in delays.items()
            if not sender.startswith((QUESTION, ANSWER))
        }


class RoutingTable:
    """What an agent asks of each neighbour that it hears, and what each that it tells asks of it."""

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
        before = self.wants
        self.wants = {name: tuple(sorted(sources)) for name, sources in wants.items()}
        return [name for name in before if before[name] != self.wants[name]]

    def take_request(self, neighbour: str, sources: tuple[str, ...]) -> bool:
        changed = neighbour in self.forward and self.forward[neighbour] != frozenset(sources)
        if changed:
            self.forward[neighbour] = frozenset(sources)
        return changed
