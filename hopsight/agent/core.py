"""The agent's step.

In step k an agent holds x̂(k). It gets y(k), u(k) and what its neighbours sent at the end of step
k − 1. It computes x̂(k+1) and sends one message to each neighbour. Against a one-way link that
message holds routing state only. With several hops per step, further readings come in between.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..health.kinds import network
from ..models.blocks import Block
from ..models.readings import Readings
from ..network.messages import Inbox, LinkStateUpdate, Message, Rounds
from ..network.view import AgentSpec, View
from ..observers.base import Observer
from ..observers.lookup import observer_class
from ..util.arrays import Array
from ..util.tuples import make
from .directory import Directory
from .forwarding import Forwarder
from .gossip import Gossip
from .notices import Notices
from .prior import Prior, predicted_over_gap
from .routing import PATIENCE, LinkWatch, RoutingTable
from .setup import discover, request


class AgentSample(NamedTuple):
    """What an agent is told of the plant in one step, or in a batch of steps one after the other."""

    step: int
    y: bytes  # its raw readings, with NaN for a gap
    gaps: bool  # whether there may be any
    u: Array  # the input less its operating point, with a column per run
    steps: int = 1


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
        self.directory = Directory(spec)
        self.table = RoutingTable(spec.info)
        self.readings = Readings(self.name, spec.model.m, runs, spec.model.measured)
        self.notices = Notices(spec)
        self._out_of_place = 0  # readings that came against a one-way link
        self.needs: list[str] = []  # the sources whose readings it asks for
        self.kind = observer_class(spec.options.method)
        self.has_offset = bool(spec.y0.any() or spec.D.any())
        self._has_inputs = spec.model.m > 0
        self.before_change: Callable[[], None] = lambda: None  # called before it follows the network
        self._y0 = spec.y0[:, None]
        self._feedthrough = np.flatnonzero(spec.D.any(axis=0)).tolist()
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
        self.directory.infos = view.infos
        self._open_links(0, joining=False)
        self._adopt(view)
        self._expect_readings(0)
        observer.start(0, self._first_estimate(), None)

    def rejoin(self, step: int, patience: int = PATIENCE) -> None:
        """Comes back at `step` knowing nothing, and waits `patience` steps for a neighbour's estimate."""
        self._patience = patience if self.table.wants else 2
        self._open_links(step, joining=True)
        self._adopt(self.view)
        self._joined_at = step
        self.directory.join(step)

    @property
    def joining(self) -> bool:
        """Whether it has come back, and has no estimate yet."""
        return self._joined_at is not None

    @property
    def rejected(self) -> int:
        """The neighbours' readings that did not fit."""
        return self.readings.misfits + self._out_of_place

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

    def begin(self, sample: AgentSample, inbox: Inbox, late: Sequence[AgentSample] = ()) -> None:
        """Takes in its own readings and what the neighbours sent, and follows the network."""
        step, y, gaps, u, steps = sample
        self.readings.begin(step, u.tobytes() if self._has_inputs else b"", steps)
        self._take_own(step, y, gaps, u, steps)
        for old in late:
            self._take_own(*old)
        updates = self._take(step, inbox)
        watch = self.watch
        is_calm = self.spec.scheduled or (step < watch.calm_until and watch.relays.is_calm)
        links_changed = not is_calm and watch.judge(step)
        if updates or links_changed or self._joined_at is not None:
            self.before_change()
            self._follow_network(step, updates, links_changed)
        self.forwarder.begin(step, inbox)

    def accept(self, step: int, sender: str, block: Block, forwarded: bool = False) -> None:
        """Takes in readings between `begin` and `advance`, and queues the new ones to go on."""
        if new := self._put(sender, block):
            self.forwarder.add(step, new, sender, forwarded)

    def advance(self, steps: range, rows: Array | None) -> None:
        """Works out the estimates of the next steps, which have been begun."""
        observer = self.observer
        observer.advance(steps, self.readings, self._shared, rows)
        if observer.notices:
            self.notices.take_from(observer.notices)

    def check_sensors(self, steps: range) -> None:
        """Tells of the sensors that have gone quiet or come back in these recent steps."""
        checks = range(steps.start + -steps.start % PATIENCE, steps.stop, PATIENCE)
        if checks:
            self.notices.check_sensors(checks, self.readings, self.view, self.needs or [self.name])

    def outbox(self, step: int, closed: Collection[str] = ()) -> dict[str, Message]:
        """The message that ends the step, for each neighbour but those whose links are `closed`."""
        gossip = self.gossip
        values = b"" if self.kind.relays or self.joining else self.observer.share()
        outbox = {}
        for name in self.neighbours:
            if name not in closed:
                shared = values if values and name in self.table.forward else b""
                update = self._update_for(name) if name in gossip.due else None
                outbox[name] = make(
                    Message, (step, gossip.heard[name], self.forwarder.take(name), shared, update)
                )
        return outbox

    def jump(self, step: int, inputs: Sequence[Array]) -> None:
        """Goes on at `step`, after a step with no readings for each of these inputs."""
        self.watch.reset_silence(step)
        self.notices.jumped(step)
        if not self.joining:
            inputs = [self.readings.with_measured(u) for u in inputs]
            self.observer.start(step, *predicted_over_gap(self.spec.model, self.observer, inputs))

    def _first_estimate(self) -> Array:
        return np.repeat(self.spec.options.x0[:, None], self.runs, axis=1)

    def _open_links(self, step: int, joining: bool) -> None:
        self.watch = LinkWatch(self.spec.info, step)
        self.gossip = Gossip(self.neighbours, step, joining)
        self.forwarder = Forwarder(self.spec, self.table, self.watch, self.readings, self.kind.relays)
        self.notices.begin(step)

    def _adopt(self, view: View) -> None:
        self.view = view
        sizes = {self.name: self.spec.info.width}
        depth = 0
        if self.kind.relays:
            sizes |= {name: info.width for name, info in view.infos.items()}
            depth = max((route.hops for route in view.routes.values()), default=0) + self.spec.options.window
        # On a schedule, a reading that came at the greatest age is offered for as long again.
        history = 2 * depth if self.spec.scheduled else depth
        self.forwarder.renumber(self.readings.arrange(sizes, depth, history))
        usable = (info for name, info in view.infos.items() if name not in self.spec.info.ignore)
        self.readings.locate_inputs({info.name: info.inputs for info in usable if info.inputs})

    def _take_own(self, step: int, y: bytes, gaps: bool, u: Array, steps: int) -> None:
        if not y or (gaps and steps == 1 and np.isnan(np.frombuffer(y)).all()):
            return
        if self.has_offset:
            y = self._less_offsets(y, u, steps)
        self.readings.put_own(step + steps - 1, y)
        self.watch.relays.note_own_reading(step)

    def _less_offsets(self, y: bytes, u: Array, steps: int) -> bytes:
        """Input by input, so that a batch rounds as single steps do."""
        if steps == self.runs == 1 and not self._feedthrough:
            return (np.frombuffer(y) - self.spec.y0).tobytes()
        values = np.ndarray((steps, len(self._y0), self.runs), float, y) - self._y0
        for index in self._feedthrough:
            values -= self.spec.D[:, index, None] * u.reshape(steps, -1, 1, self.runs)[:, index]
        return values.tobytes()

    def _put(self, sender: str, block: Block) -> int:
        if sender in self.table.wants:
            self.watch.relays.note_readings(sender, self.readings.step, block.contents)
            return self.readings.put(block)
        self._out_of_place += len(block.contents.entries)
        return 0

    def _take(self, step: int, inbox: Inbox) -> list[_Received]:
        if self._shared:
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
            if readings.numbers:
                self._put(sender, readings)
        return updates

    def _follow_network(self, step: int, updates: Sequence[_Received], links_changed: bool) -> None:
        """Takes in what is new about the network, and routes and designs again if it matters."""
        gossip = self.gossip
        directory = self.directory
        asked = False
        for sender, sent, update in updates:
            is_behind = False
            if update.infos:
                is_behind = directory.merge(sender, sent, update)
                self._welcomed_by(sender, step, sent, update)
            if update.joining or is_behind:
                gossip.welcome.add(sender)
                gossip.tell([sender], step)
            asked |= self._take_request(sender, update.wants)
            links_changed |= self.watch.merge(update.links, directory.infos)
        infos_changed = directory.infos is not self.view.infos
        if infos_changed:
            gossip.welcome.update(self.neighbours)
        before = self.view
        was_joining = self.joining
        if infos_changed or links_changed:
            gossip.tell(self.neighbours, step)
            self._adopt(View(self.spec, directory.infos, self.watch.delays()))
        self._adapt_observer(step, before, infos_changed)
        if not self.joining:  # or else the notice of its rejoining would cancel these
            for notice in directory.take_notices():
                self.notices.add(step, notice)
        if self.kind.relays and not self.spec.scheduled and (asked or was_joining or self.view is not before):
            needs = [] if self.joining else self.needs + list(self.observer.sources)
            gossip.tell(self.table.plan(self.view, needs), step)
            self._expect_readings(step)

    def _expect_readings(self, step: int) -> None:
        self.watch.relays.expect(step, self.view, self.table.wants, self.readings.depth)

    def _take_request(self, sender: str, wants: tuple[str, ...]) -> bool:
        before = self.table.forward.get(sender, frozenset())
        changed = self.table.take_request(sender, wants)
        if changed and self.spec.options.resend:
            self.forwarder.offer_again(sender, frozenset(wants) - before)
        return changed

    def _adapt_observer(self, step: int, before: View, infos_changed: bool) -> None:
        if self._joined_at is not None:
            if self._given is not None or step - self._joined_at >= self._patience:
                self._restart_observer(step, self._given)
            return
        delays_changed = self.view.delays != before.delays
        if delays_changed:
            self.notices.network_changed(step, before, self.view)
        if infos_changed:
            self._restart_observer(step, Prior(self.observer.estimate, self.observer.root))
        elif delays_changed:
            self.observer = self.observer.adapted(self.view, step, self.notices.add)

    def _welcomed_by(self, sender: str, step: int, sent: int, update: LinkStateUpdate) -> None:
        if sender in self.gossip.joining:
            self.gossip.joining.discard(sender)
            self.gossip.tell([sender], step)
        # A neighbour's estimate is of use only if it is for this step and holds nothing we must ignore.
        usable = sent == step - 1 and sender in self.table.wants and not self.spec.info.ignore
        usable &= self.directory.has_our_states(sender)
        if self.joining and self._given is None and usable and update.estimate is not None:
            self._given = Prior(update.estimate, update.root)
            measured = self.readings.measured
            if measured and update.inputs is not None and update.inputs.shape == measured.last.shape:
                measured.last = update.inputs

    def _restart_observer(self, step: int, given: Prior | None) -> None:
        prior = given or Prior(self._first_estimate(), None)
        left_out = {} if self.joining else self.observer.left_out
        self.observer = self.kind.rebuilt(View(self.spec, self.view.infos), step, self.notices.add)
        self.observer.left_out = left_out
        self.observer.start(step, prior.estimate, prior.root)
        self.needs = list(self.observer.sources) if self.observer.relays else []
        if self.view.delays:
            self.observer = self.observer.adapted(self.view, step, self.notices.add)
        if self.joining:
            self.notices.add(step, network.rejoined(alone=given is None))
        self._joined_at = None

    def _update_for(self, name: str) -> LinkStateUpdate:
        links = dict(self.watch.reports)
        # A neighbour that withholds is still asked, or it could never show that it has stopped.
        wants = tuple(sorted({*self.table.wants.get(name, ()), *self.watch.relays.withheld.get(name, ())}))
        joining = name in self.gossip.joining
        if name not in self.gossip.welcome:
            return LinkStateUpdate(links, wants, joining)
        infos = tuple(self.view.infos.values())
        update = LinkStateUpdate(
            links, wants, joining, infos, issued=self.directory.issued, model=self.spec.model.digests
        )
        if self.joining or name not in self.table.forward:
            return update
        inputs = self.readings.measured.last if self.readings.measured else None
        return replace(update, estimate=self.observer.estimate, root=self.observer.root, inputs=inputs)
