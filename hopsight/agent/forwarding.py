"""Which readings wait to go out on each of an agent's links."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

from ..models.blocks import NO_READINGS, Block
from ..models.readings import Readings
from ..network.messages import Inbox
from ..network.view import AgentSpec
from .routing import LinkWatch, RoutingTable

_ALL = -1  # as a set of readings


class ResendQueue:
    """The readings that one neighbour is not known to have, by the step in which they were queued."""

    def __init__(self) -> None:
        self.waiting = 0
        self._queued: deque[tuple[int, int]] = deque()

    def queue(self, step: int, bits: int) -> None:
        if bits := bits & ~self.waiting:
            self.waiting |= bits
            self._queued.append((step, bits))

    def change(self, changed: Callable[[int], int]) -> None:
        """Puts each set through this function."""
        self.waiting = changed(self.waiting)
        self._queued = deque([(step, changed(bits)) for step, bits in self._queued])

    def came_from_there(self, bits: int) -> None:
        if bits & self.waiting:
            self.change((~bits).__and__)

    def drop_until(self, last: int) -> None:
        """Forgets all that was queued up to that step."""
        while self._queued and self._queued[0][0] <= last:
            self.waiting &= ~self._queued.popleft()[1]


class Forwarder:
    """The outgoing readings of one agent.

    A reading is sent once, to the neighbours that ask for its source. With `resend` it goes out again in
    every step until the neighbour has heard one of them. On a schedule there are no routes, so all get all.
    """

    def __init__(
        self, spec: AgentSpec, table: RoutingTable, watch: LinkWatch, readings: Readings, relays: bool
    ) -> None:
        self._table = table
        self._watch = watch
        self._readings = readings
        self._floods = spec.scheduled
        receivers = spec.info.tells if relays else ()
        self._unsent = dict.fromkeys(receivers, 0)
        resends = spec.scheduled or spec.options.resend
        self._unconfirmed = {name: ResendQueue() for name in receivers if resends}
        self._offered: list[tuple[str, frozenset[str]]] = []
        self._step = 0  # from which the ages in the queues count

    def gets_all(self, name: str) -> bool:
        # A silent neighbour's requests may be lost while our link to it works.
        return self._floods or name in self._watch.silent

    def wanted_by(self, name: str) -> int:
        return _ALL if self.gets_all(name) else self._readings.bits_of(self._table.forward[name])

    def begin(self, step: int, inbox: Inbox) -> None:
        """Queues the readings that a step starts with."""
        readings = self._readings
        unsent = self._unsent
        is_usual = not (self._floods or self._watch.silent)
        for name in unsent:
            wanted = readings.source_bits.get(self._table.forward[name]) if is_usual else None
            unsent[name] = readings.fresh & (wanted or self.wanted_by(name))
        if self._unconfirmed:
            self._queue_for_resending(step, inbox)

    def add(self, step: int, bits: int, origin: str, sent: bool = False) -> None:
        """Queues readings that came from `origin` within the step. With `sent`, they have gone out once."""
        for name in self._unsent:
            if name == origin:
                continue
            wanted = bits & self.wanted_by(name)
            if not sent:
                self._unsent[name] |= wanted
            if name in self._unconfirmed:
                self._unconfirmed[name].queue(step, wanted)

    def offer_again(self, name: str, sources: frozenset[str]) -> None:
        """With `resend`, a neighbour that asks for new sources also gets their readings that we hold."""
        if name in self._unconfirmed:
            self._offered.append((name, sources))

    def renumber(self, renumbered: Callable[[int], int]) -> None:
        """The window has taken in more sources."""
        for queue in self._unconfirmed.values():
            queue.change(renumbered)

    def take(self, name: str) -> Block:
        """What goes into the next message to this neighbour."""
        bits = self._unsent.get(name)
        if not bits:
            return NO_READINGS
        self._unsent[name] = 0
        return self._readings.take(bits)

    def forget(self) -> None:
        """The neighbours have got this step's readings by other means."""
        self._unsent = dict.fromkeys(self._unsent, 0)

    def _queue_for_resending(self, step: int, inbox: Inbox) -> None:
        readings = self._readings
        shift = len(readings.sources) if step == self._step + 1 else None
        self._step = step
        for name, queue in self._unconfirmed.items():
            queue.change(lambda bits: 0 if shift is None else (bits << shift) & readings.held)
            queue.queue(step, self._unsent[name])
        while self._offered:
            name, sources = self._offered.pop()
            self._unconfirmed[name].queue(step, readings.held & readings.open & readings.bits_of(sources))
        for sender, message in inbox:
            if sender in self._unconfirmed:
                self._unconfirmed[sender].came_from_there(readings.bits_in(message.readings))
                # A step's messages hold the whole queue, so one that was heard clears all before it.
                self._unconfirmed[sender].drop_until(message.heard)
        for name, queue in self._unconfirmed.items():
            queue.drop_until(step - readings.depth - 1)
            self._unsent[name] = queue.waiting if self._floods else queue.waiting & readings.open
