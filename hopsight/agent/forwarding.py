"""Which readings wait to go out on each of an agent's links."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ..models.readings import Reading
from ..network.messages import Message
from ..network.view import AgentSpec
from .routing import LinkWatch, RoutingTable


class ResendQueue:
    """The readings that one neighbour is not known to have, each with the step in which it was queued."""

    def __init__(self) -> None:
        self._waiting: dict[tuple[str, int], tuple[int, Reading]] = {}

    def queue(self, step: int, readings: Iterable[Reading]) -> None:
        for reading in readings:
            self._waiting.setdefault((reading.source, reading.step), (step, reading))

    def came_from_there(self, readings: Iterable[Reading]) -> None:
        for reading in readings:
            self._waiting.pop((reading.source, reading.step), None)

    def drop_until(self, last: int) -> None:
        """Forgets all that was queued up to that step."""
        while self._waiting:
            key, (queued, _) = next(iter(self._waiting.items()))
            if queued > last:
                return
            del self._waiting[key]

    def readings(self) -> list[Reading]:
        return [reading for _, reading in self._waiting.values()]


class Forwarder:
    """The outgoing readings of one agent.

    A reading is sent once, to the neighbours that ask for its source. With `resend` it goes out again in
    every step until the neighbour has heard one of them. On a schedule there are no routes, so all get all.
    """

    def __init__(self, spec: AgentSpec, table: RoutingTable, watch: LinkWatch, relays: bool) -> None:
        self._table = table
        self._watch = watch
        self._floods = spec.scheduled
        receivers = spec.info.tells if relays else ()
        self._unsent: dict[str, list[Reading]] = {name: [] for name in receivers}
        resends = spec.scheduled or spec.options.resend
        self._unconfirmed = {name: ResendQueue() for name in receivers if resends}

    def gets_all(self, name: str) -> bool:
        # A silent neighbour's requests may be lost while our link to it works.
        return self._floods or name in self._watch.silent

    def wanted_by(self, name: str, readings: Sequence[Reading]) -> list[Reading]:
        if self.gets_all(name):
            return list(readings)
        wanted = self._table.forward[name]
        return [reading for reading in readings if reading.source in wanted]

    def begin(
        self, step: int, fresh: Sequence[Reading], inbox: Sequence[tuple[str, Message]], depth: int
    ) -> None:
        """Queues the readings that a step starts with. `depth` is the greatest age that still counts."""
        for name in self._unsent:
            self._unsent[name] = self.wanted_by(name, fresh)
        if not self._unconfirmed:
            return
        for name, queue in self._unconfirmed.items():
            queue.queue(step, self._unsent[name])
            queue.drop_until(step - depth - 1)
        for sender, message in inbox:
            if sender in self._unconfirmed:
                self._unconfirmed[sender].came_from_there(message.readings)
                # A step's messages hold the whole queue, so one that was heard clears all before it.
                self._unconfirmed[sender].drop_until(message.heard)
        for name, queue in self._unconfirmed.items():
            self._unsent[name] = queue.readings()
            if not self._floods:
                self._unsent[name] = [r for r in self._unsent[name] if r.step >= step - depth]

    def add(self, step: int, readings: Sequence[Reading], origin: str, sent: bool = False) -> None:
        """Queues readings that came from `origin` within the step. With `sent`, they have gone out once."""
        for name, unsent in self._unsent.items():
            if name == origin or (sent and name not in self._unconfirmed):
                continue
            wanted = self.wanted_by(name, readings)
            if not sent:
                unsent += wanted
            if name in self._unconfirmed:
                self._unconfirmed[name].queue(step, wanted)

    def offer_again(self, step: int, name: str, readings: Iterable[Reading]) -> None:
        """With `resend`, a neighbour that asks for a new source also gets its readings that we hold."""
        if name in self._unconfirmed:
            self._unconfirmed[name].queue(step, readings)

    def take(self, name: str) -> list[Reading]:
        """What goes into the next message to this neighbour."""
        readings = self._unsent.get(name)
        if not readings:
            return []
        self._unsent[name] = []
        return readings
