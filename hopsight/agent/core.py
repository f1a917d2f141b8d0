"""The agent's step.

In step k an agent holds x̂(k). It gets y(k), u(k) and what its neighbours sent at the end of step
k − 1. It computes x̂(k+1) and sends one message to each neighbour. Against a one-way link that
message holds routing state only.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..models.readings import Reading, Readings, make_reading
from ..network.graph import both_ways, routes_to
from ..network.messages import LinkStateUpdate, Message, Rounds
from ..network.view import AgentInfo, AgentSpec, View
from ..observers.base import Observer
from ..observers.registry import observer_class
from ..util.arrays import Array
from .gossip import Gossip
from .notices import Notices
from .routing import PATIENCE, LinkWatch, ResendQueue, RoutingTable
from .setup import discover, request


class Agent:
    """Call `set_up` or else `rejoin`, and then `step` for every step in turn.

    With `runs` > 1 every reading and estimate has one column per Monte Carlo run.
    """

    observer: Observer

    def __init__(self, spec: AgentSpec, runs: int = 1) -> None:
        self.spec, self.name, self.runs = spec, spec.info.name, runs
        self.neighbours = spec.info.neighbours
        self.view = View(spec, {self.name: spec.info})
        self.table = RoutingTable(spec.info)
        self.readings = Readings()
        self.notices = Notices(spec)
        self.rejected = 0
        self.held: tuple[Array, Array | None] | None = None  # x̂(k) and its deviations, in step k
        self._kind = observer_class(spec.options.method)
        self._has_offset = bool(spec.y0.any() or spec.D.any())
        self._backlogs = {
            name: ResendQueue() for name in spec.info.tells if spec.scheduled and self._kind.relays
        }
        self._sizes: dict[str, int] = {}
        self._needs: list[str] = []
        self._joined_at: int | None = None

    def set_up(self) -> Rounds:
        view, rounds = yield from discover(self.spec)
        observer = self._kind(view)
        yield from observer.design()
        self._needs = list(observer.sources) if observer.relays else []
        if observer.relays and not self.spec.scheduled:
            yield from request(view, self.table, self._needs, rounds)
        self.observer = observer
        self._adopt(view)
        self._begin(0, joining=False)
        observer.start(0, np.repeat(self.spec.options.x0[:, None], self.runs, axis=1), None)

    def rejoin(self, step: int) -> None:
        """Comes back at `step` knowing nothing. The neighbours' next messages bring the rest."""
        self._begin(step, joining=True)
        self._adopt(self.view)
        self._joined_at = step
        self._given: tuple[Array, Array | None] | None = None

    @property
    def estimate(self) -> Array | None:
        """The estimate for the coming step, or None while the agent is rejoining."""
        return self.observer.estimate if self._joined_at is None else None

    def source_table(self) -> dict[str, dict[str, Any]]:
        """The other agents whose sensors it draws on, and by which route they come now."""
        if self._joined_at is not None:
            return {}
        routes = {name: self.view.sources.get(name) for name in self.observer.sources if name != self.name}
        return {name: {"hops": route.hops, "via": route.via} for name, route in routes.items() if route}

    def reading(self, step: int, y: bytes, gaps: bool, u: Array) -> Reading | None:
        """This agent's raw values, with their offset taken out, as a reading that others can use."""
        if not gaps and not self._has_offset:
            return Reading(self.name, step, y) if y else None
        values = np.frombuffer(y).reshape(-1, self.runs)
        return make_reading(self.name, step, values - self.spec.y0[:, None] - self.spec.D @ u)

    def step(
        self,
        step: int,
        own: list[Reading],
        u: Array,
        inbox: list[tuple[str, Message]],
        closed: Collection[str] = (),
    ) -> dict[str, Message]:
        """One step. `u` is the input less its operating point, and `closed` the links out of schedule."""
        readings = self.readings
        readings.begin(step)
        for reading in own:
            readings.add(reading)
        shared, update = self._take(step, inbox)
        if update or self._joined_at is not None or not self.spec.scheduled:
            self._follow_network(step, update)
        values = b""
        if self._joined_at is None:
            observer = self.observer
            self.held = observer.estimate, observer.deviations
            observer.step(step, u, readings, shared)
            values = observer.share()
            if not step % PATIENCE:
                self.notices.check_sensors(step, readings, self._needs or [self.name])
        return self._send(step, values, inbox, closed)

    def is_steady(self, step: int, inbox: list[tuple[str, Message]], outbox: Mapping[str, Message]) -> bool:
        """Whether the step just taken had no news, and nothing missing, late or held already."""
        if self._joined_at is not None or not self.observer.can_repeat:
            return False
        unusual = self._has_offset or self.spec.scheduled or self.watch.silent or self.notices.quiet
        fresh, own = self.readings.fresh, [(self.name, step)] * bool(self.spec.info.sensor.p)
        came = own + [reading[:2] for _, message in inbox for reading in message.readings]
        messages = [*(message for _, message in inbox), *outbox.values()]
        return (
            not unusual
            and [(m.step, m.heard) for _, m in inbox] == [(step - 1, step - 2)] * len(self.neighbours)
            and not any(message.update or message.values for message in messages)
            and [reading[:2] for reading in fresh] == came
            and not any(reading.gaps for reading in fresh)
            and {reading.source for reading in fresh} >= set(self._needs)
        )

    def resume(self, step: int, recent: Collection[bytes]) -> None:
        """Before `step`, after steady ones that only the observer took. `recent` came in the last of them."""
        self.readings.repeat(step - len(recent), recent)
        self.watch.on_time = dict.fromkeys(self.neighbours, step - 1)
        self._gossip.heard = dict.fromkeys(self.neighbours, step - 2)

    def _begin(self, step: int, joining: bool) -> None:
        self.watch = LinkWatch(self.spec.info, step)
        self._gossip = Gossip(self.neighbours, step, joining)
        self.notices.begin(step)

    def _adopt(self, view: View) -> None:
        self.view = view
        self._sizes = {name: 8 * info.sensor.p * self.runs for name, info in view.infos.items()}
        longest = max((route.hops for route in view.routes.values()), default=0)
        depth = longest + self.spec.options.window if self._kind.relays else 0
        self.readings.depth = max(depth, self.readings.depth)

    def _take(
        self, step: int, inbox: list[tuple[str, Message]]
    ) -> tuple[dict[str, bytes], list[tuple[str, int, LinkStateUpdate]]]:
        shared, update = {}, []
        gossip, add, sizes, hears = self._gossip, self.readings.add, self._sizes, self.table.wants
        for sender, (sent, heard, readings, values, said) in inbox:
            gossip.heard[sender] = sent
            if sent == step - 1:
                self.watch.on_time[sender] = step
                if values and sender in hears:
                    shared[sender] = values
            else:
                self.watch.delayed[sender] = (step, step - 1 - sent)
            if sender in gossip.due:
                gossip.acknowledged(sender, heard)
            if said is not None:
                update.append((sender, sent, said))
            for reading in readings:
                size = sizes.get(reading.source)
                if size == len(reading.data) and reading.source != self.name and sender in hears:
                    add(reading)
                elif size is not None and reading.source != self.name:
                    self.rejected += 1
        return shared, update

    def _follow_network(self, step: int, update: list[tuple[str, int, LinkStateUpdate]]) -> None:
        """Takes in what is new about the network, and routes and designs again if it matters."""
        links_changed = not self.spec.scheduled and self.watch.judge(step)
        if not (update or links_changed or self._joined_at is not None):
            return
        gossip, infos, asked = self._gossip, self.view.infos, False
        for sender, sent, said in update:
            if said.infos:
                infos = self._with_infos(infos, said)
                self._welcomed_by(sender, step, sent, said)
            if said.joining:
                gossip.welcome.add(sender)
                gossip.tell([sender], step)
            asked |= self.table.take_request(sender, said.wants)
            links_changed |= self.watch.merge(said.links, infos)
        grown = len(infos) > len(self.view.infos)
        if grown:
            gossip.welcome.update(self.neighbours)
        before = self.view
        if grown or links_changed:
            gossip.tell(self.neighbours, step)
            self._adopt(View(self.spec, infos, self.watch.delays()))
        if self._joined_at is not None:
            if self._given is not None or step - self._joined_at >= (PATIENCE if self.table.wants else 2):
                self._restart_observer(step, self._given)
        elif grown:
            self._restart_observer(step, (self.observer.estimate, self.observer.root))
        elif self.view.delays != before.delays:
            self.notices.network_changed(step, before, self.view)
            self.observer = self.observer.adapted(self.view, step, self.notices.warn)
        if (
            self._kind.relays
            and not self.spec.scheduled
            and (asked or self.view is not before or self.held is None)
        ):
            needs = self._needs + list(self.observer.sources) if self._joined_at is None else []
            gossip.tell(self.table.plan(self.view, needs), step)

    def _with_infos(self, infos: dict[str, AgentInfo], said: LinkStateUpdate) -> dict[str, AgentInfo]:
        merged = {info.name: info for info in said.infos} | infos
        most = self.spec.options.max_hops
        near = routes_to(self.name, both_ways({name: info.hears for name, info in merged.items()}))
        return {name: merged[name] for name, route in near.items() if most is None or route.hops <= most}

    def _welcomed_by(self, sender: str, step: int, sent: int, said: LinkStateUpdate) -> None:
        if sender in self._gossip.joining:
            self._gossip.joining.discard(sender)
            self._gossip.tell([sender], step)
        # A neighbour's estimate is of use only if it is for this step and holds nothing we must ignore.
        usable = sent == step - 1 and sender in self.table.wants and not self.spec.info.ignore
        if self._joined_at is not None and self._given is None and usable and said.estimate is not None:
            self._given = said.estimate, said.root

    def _restart_observer(self, step: int, given: tuple[Array, Array | None] | None) -> None:
        first = np.repeat(self.spec.options.x0[:, None], self.runs, axis=1)
        estimate, root = given or (first, None)
        self.observer = self._kind.rebuilt(View(self.spec, self.view.infos), step, self.notices.warn)
        self.observer.start(step, estimate, root)
        self._needs = list(self.observer.sources) if self.observer.relays else []
        if self.view.delays:
            self.observer = self.observer.adapted(self.view, step, self.notices.warn)
        if self._joined_at is not None:
            self.notices.rejoined(step, alone=given is None)
        self._joined_at = None

    def _send(
        self, step: int, values: bytes, inbox: list[tuple[str, Message]], closed: Collection[str]
    ) -> dict[str, Message]:
        gossip, fresh, forward = self._gossip, self.readings.fresh, self.table.forward
        if self._backlogs:
            self._update_backlogs(step, inbox)
        outbox = {}
        for name in self.neighbours:
            if name in closed:
                continue
            wanted = forward.get(name)
            if wanted is None or not self._kind.relays:
                readings = []
            elif self._backlogs:
                readings = self._backlogs[name].readings()
            elif name in self.watch.silent:
                # Its requests may be lost while our link to it works, so it gets all that it might want.
                readings = fresh
            else:
                readings = [reading for reading in fresh if reading.source in wanted]
            update = self._update_for(name) if name in gossip.due else None
            outbox[name] = Message(
                step, gossip.heard[name], readings, b"" if wanted is None else values, update
            )
        return outbox

    def _update_backlogs(self, step: int, inbox: list[tuple[str, Message]]) -> None:
        for backlog in self._backlogs.values():
            backlog.queue(step, self.readings.fresh)
            backlog.settle(-1, step - self.readings.depth - 1)
        for sender, message in inbox:
            if sender in self._backlogs:
                self._backlogs[sender].came_from_there(message.readings)
                self._backlogs[sender].settle(message.heard, -1)

    def _update_for(self, name: str) -> LinkStateUpdate:
        links, wants = dict(self.watch.reports), self.table.wants.get(name, ())
        joining = name in self._gossip.joining
        if name not in self._gossip.welcome:
            return LinkStateUpdate(links, wants, joining)
        infos = tuple(self.view.infos.values())
        if self._joined_at is not None or name not in self.table.forward:
            return LinkStateUpdate(links, wants, joining, infos)
        return LinkStateUpdate(links, wants, joining, infos, self.observer.estimate, self.observer.root)
