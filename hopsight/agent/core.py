"""The agent's step.

In step k an agent holds x̂(k). It gets y(k), u(k) and what its neighbours sent at the end of step
k − 1. It computes x̂(k+1) and sends one message to each neighbour. Against a one-way link that
message holds routing state only. With several hops per step, further readings come in between.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..health.kinds import network
from ..models.readings import Reading, Readings, make_reading
from ..models.sensor import less_offsets
from ..network.graph import both_ways, routes_to
from ..network.messages import Inbox, LinkStateUpdate, Message, Rounds
from ..network.view import AgentInfo, AgentSpec, View
from ..observers.base import Observer
from ..observers.lookup import observer_class
from ..util.arrays import Array
from .forwarding import Forwarder
from .gossip import Gossip
from .notices import Notices
from .prior import Prior, predicted_over_gap
from .routing import PATIENCE, LinkWatch, RoutingTable
from .setup import discover, request


class _Received(NamedTuple):
    sender: str
    sent: int
    update: LinkStateUpdate


class Agent:
    """One agent's estimator with its routing, and no I/O.

    Call `set_up` or else `rejoin`. Then, for every step in turn, call `begin`, and `advance` and `outbox`.
    With `runs` > 1 every reading and estimate has one column per Monte Carlo run.
    """

    observer: Observer

    def __init__(self, spec: AgentSpec, runs: int = 1) -> None:
        self.spec = spec
        self.name = spec.info.name
        self.runs = runs
        self.neighbours = spec.info.neighbours
        self.view = View(spec, {self.name: spec.info})
        self.table = RoutingTable(spec.info)
        self.readings = Readings()
        self.notices = Notices(spec)
        self.rejected = 0
        self.needs: list[str] = []  # the sources whose readings it asks for
        self.kind = observer_class(spec.options.method)
        self.has_offset = bool(spec.y0.any() or spec.D.any())
        self._sizes: dict[str, int] = {}  # the bytes in a reading of each other agent
        self._shared: dict[str, bytes] = {}
        self._joined_at: int | None = None
        self._patience = PATIENCE
        self._given: Prior | None = None

    def set_up(self) -> Rounds:
        view, rounds = yield from discover(self.spec)
        observer = self.kind(view)
        yield from observer.design()
        self.needs = list(observer.sources) if observer.relays else []
        if observer.relays and not self.spec.scheduled:
            yield from request(view, self.table, self.needs, rounds)
        self.observer = observer
        self._adopt(view)
        self._open_links(0, joining=False)
        observer.start(0, self._first_estimate(), None)

    def rejoin(self, step: int, patience: int = PATIENCE) -> None:
        """Comes back at `step` knowing nothing, and waits `patience` steps for a neighbour's estimate."""
        self._patience = patience if self.table.wants else 2
        self._open_links(step, joining=True)
        self._adopt(self.view)
        self._joined_at = step

    @property
    def joining(self) -> bool:
        """Whether it has come back, and has no estimate yet."""
        return self._joined_at is not None

    @property
    def estimate(self) -> Array | None:
        """The prediction for the coming step, or None while the agent is rejoining."""
        return None if self.joining else self.observer.estimate

    @property
    def sends_estimate(self) -> bool:
        """Whether this step's messages have to wait for `advance`."""
        return not self.kind.relays or bool(self.gossip.welcome)

    def source_table(self) -> dict[str, dict[str, Any]]:
        """The other agents whose sensors it draws on, and by which route they come now."""
        if self.joining:
            return {}
        routes = {name: self.view.sources.get(name) for name in self.observer.sources if name != self.name}
        return {name: {"hops": route.hops, "via": route.via} for name, route in routes.items() if route}

    def reading(self, step: int, y: bytes, gaps: bool, u: Array) -> Reading | None:
        """This agent's raw values, with their offset taken out, as a reading that others can use."""
        if not gaps and not self.has_offset:
            return Reading(self.name, step, y) if y else None
        values = np.frombuffer(y).reshape(-1, self.runs)
        return make_reading(self.name, step, less_offsets(values, self.spec.y0, self.spec.D, u))

    def begin(self, step: int, own: Iterable[Reading], inbox: Inbox) -> None:
        """Takes in its own readings and what the neighbours sent, and follows the network."""
        readings = self.readings
        readings.begin(step)
        readings.add(own)
        updates = self._take(step, inbox)
        if updates or self.joining or not self.spec.scheduled:
            self._follow_network(step, updates)
        self.forwarder.begin(step, readings.fresh, inbox, readings.depth)

    def usable(self, sender: str, readings: Sequence[Reading]) -> list[Reading]:
        """Those of a neighbour's readings that fit another agent's sensor. A misfit is counted."""
        sizes = self._sizes
        fitting = []
        if sender in self.table.wants:
            fitting = [reading for reading in readings if sizes.get(reading.source) == len(reading.data)]
        if len(fitting) < len(readings):
            self.rejected += sum(reading.source in sizes for reading in readings) - len(fitting)
        return fitting

    def accept(self, step: int, sender: str, readings: Iterable[Reading], forwarded: bool = False) -> None:
        """Takes in usable readings between `begin` and `advance`, and queues the new ones to go on."""
        fresh = self.readings.fresh
        before = len(fresh)
        self.readings.add(readings)
        if len(fresh) > before:
            self.forwarder.add(step, fresh[before:], sender, forwarded)

    def advance(self, step: int, u: Array, readings: Readings) -> None:
        """Works out the next estimate. `u` is the input less its operating point."""
        observer = self.observer
        observer.step(step, u, readings, self._shared)
        if observer.notices:
            self.notices.take_from(observer.notices)

    def check_sensors(self, step: int) -> None:
        """Now and then, tells of the sensors that have gone quiet or come back."""
        if not step % PATIENCE:
            self.notices.check_sensors(step, self.readings, self.view, self.needs or [self.name])

    def outbox(self, step: int, closed: Collection[str] = ()) -> dict[str, Message]:
        """The message that ends the step, for each neighbour but those whose links are `closed`."""
        gossip = self.gossip
        values = b"" if self.kind.relays or self.joining else self.observer.share()
        return {
            name: Message(
                step,
                gossip.heard[name],
                self.forwarder.take(name),
                values if name in self.table.forward else b"",
                self._update_for(name) if name in gossip.due else None,
            )
            for name in self.neighbours
            if name not in closed
        }

    def jump(self, step: int, inputs: Sequence[Array]) -> None:
        """Goes on at `step`, after a step with no readings for each of these inputs."""
        self.watch.reset_silence(step)
        self.notices.jumped(step)
        if not self.joining:
            self.observer.catch_up()
            self.observer.start(step, *predicted_over_gap(self.spec.model, self.observer, inputs))
        self.readings.forget()

    def _first_estimate(self) -> Array:
        return np.repeat(self.spec.options.x0[:, None], self.runs, axis=1)

    def _open_links(self, step: int, joining: bool) -> None:
        self.watch = LinkWatch(self.spec.info, step)
        self.gossip = Gossip(self.neighbours, step, joining)
        self.forwarder = Forwarder(self.spec, self.table, self.watch, self.kind.relays)
        self.notices.begin(step)

    def _adopt(self, view: View) -> None:
        self.view = view
        self._sizes = {name: 8 * info.sensor.p * self.runs for name, info in view.infos.items()}
        del self._sizes[self.name]
        longest = max((route.hops for route in view.routes.values()), default=0)
        depth = longest + self.spec.options.window if self.kind.relays else 0
        self.readings.depth = max(depth, self.readings.depth)

    def _take(self, step: int, inbox: Inbox) -> list[_Received]:
        self._shared = {}
        updates = []
        gossip = self.gossip
        for sender, (sent, heard, readings, values, update) in inbox:
            gossip.heard[sender] = sent
            self.watch.note(sender, step, sent)
            if values and sent == step - 1 and sender in self.table.wants:
                self._shared[sender] = values
            if sender in gossip.due:
                gossip.acknowledged(sender, heard)
            if update is not None:
                updates.append(_Received(sender, sent, update))
            if readings:
                self.readings.add(self.usable(sender, readings))
        return updates

    def _follow_network(self, step: int, updates: Sequence[_Received]) -> None:
        """Takes in what is new about the network, and routes and designs again if it matters."""
        links_changed = not self.spec.scheduled and self.watch.judge(step)
        if not (updates or links_changed or self.joining):
            return
        gossip = self.gossip
        infos = self.view.infos
        asked = False
        for sender, sent, update in updates:
            if update.infos:
                infos = self._with_infos(infos, update)
                self._welcomed_by(sender, step, sent, update)
            if update.joining:
                gossip.welcome.add(sender)
                gossip.tell([sender], step)
            asked |= self._take_request(step, sender, update.wants)
            links_changed |= self.watch.merge(update.links, infos)
        grown = len(infos) > len(self.view.infos)
        if grown:
            gossip.welcome.update(self.neighbours)
        before = self.view
        was_joining = self.joining
        if grown or links_changed:
            gossip.tell(self.neighbours, step)
            self._adopt(View(self.spec, infos, self.watch.delays()))
        self._adapt_observer(step, before, grown)
        if self.kind.relays and not self.spec.scheduled and (asked or was_joining or self.view is not before):
            needs = [] if self.joining else self.needs + list(self.observer.sources)
            gossip.tell(self.table.plan(self.view, needs), step)

    def _take_request(self, step: int, sender: str, wants: tuple[str, ...]) -> bool:
        before = self.table.forward.get(sender, frozenset())
        changed = self.table.take_request(sender, wants)
        if changed and self.spec.options.resend:
            self.forwarder.offer_again(step, sender, self.readings.of(set(wants) - before))
        return changed

    def _adapt_observer(self, step: int, before: View, grown: bool) -> None:
        if self._joined_at is not None:
            if self._given is not None or step - self._joined_at >= self._patience:
                self._restart_observer(step, self._given)
        elif grown:
            self.observer.catch_up()
            self._restart_observer(step, Prior(self.observer.estimate, self.observer.root))
        elif self.view.delays != before.delays:
            self.notices.network_changed(step, before, self.view)
            self.observer = self.observer.adapted(self.view, step, self.notices.add)

    def _with_infos(self, infos: dict[str, AgentInfo], update: LinkStateUpdate) -> dict[str, AgentInfo]:
        merged = {info.name: info for info in update.infos} | infos
        most = self.spec.options.max_hops
        near = routes_to(self.name, both_ways({name: info.hears for name, info in merged.items()}))
        return {name: merged[name] for name, route in near.items() if most is None or route.hops <= most}

    def _welcomed_by(self, sender: str, step: int, sent: int, update: LinkStateUpdate) -> None:
        if sender in self.gossip.joining:
            self.gossip.joining.discard(sender)
            self.gossip.tell([sender], step)
        # A neighbour's estimate is of use only if it is for this step and holds nothing we must ignore.
        usable = sent == step - 1 and sender in self.table.wants and not self.spec.info.ignore
        if self.joining and self._given is None and usable and update.estimate is not None:
            self._given = Prior(update.estimate, update.root)

    def _restart_observer(self, step: int, given: Prior | None) -> None:
        prior = given or Prior(self._first_estimate(), None)
        self.observer = self.kind.rebuilt(View(self.spec, self.view.infos), step, self.notices.add)
        self.observer.start(step, prior.estimate, prior.root)
        self.needs = list(self.observer.sources) if self.observer.relays else []
        if self.view.delays:
            self.observer = self.observer.adapted(self.view, step, self.notices.add)
        if self.joining:
            self.notices.add(step, network.rejoined(alone=given is None))
        self._joined_at = None

    def _update_for(self, name: str) -> LinkStateUpdate:
        links = dict(self.watch.reports)
        wants = self.table.wants.get(name, ())
        joining = name in self.gossip.joining
        if name not in self.gossip.welcome:
            return LinkStateUpdate(links, wants, joining)
        infos = tuple(self.view.infos.values())
        if self.joining or name not in self.table.forward:
            return LinkStateUpdate(links, wants, joining, infos)
        return LinkStateUpdate(links, wants, joining, infos, self.observer.estimate, self.observer.root)
