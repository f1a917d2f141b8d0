"""The life of a plant server in an unattended run, where any process may die and return.

It first listens to the nodes' Hellos, while the rig gets the safe input. It then begins at the rig's
counter, or else at the step that the nodes have reached. If that carries their numbering on, it takes over
their epoch, and they go on undisturbed. Otherwise it names a new one, and they join anew.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

from hopsight.deployment.configs import PlantConfig
from hopsight.health.kinds import processes
from hopsight.plant.stepper import Plant
from hopsight.util.arrays import Array
from hopsight.util.reserved_names import COLLECTOR
from hopsight.util.state_machine import StateMachine
from hopsight.wire.due_times import DueTimes, HoldUpWatch, is_sound
from hopsight.wire.endpoint import Endpoint, random_name
from hopsight.wire.messages import HEARTBEAT_SECONDS, LAST_STEP, Feedback, Hello, Position

from .life import PlantLife

_LISTEN_SECONDS = 1.2 * HEARTBEAT_SECONDS  # from the first position, to hear every node that is connected
_RECONNECT_SECONDS = 2.2  # from the first Hello with no position, for the other nodes to find us
_SAME_EPOCH_SECONDS = 1.0  # by which the rig's counter may differ from the nodes' step
_COUNTER_BITS = (16, 24, 32)  # with only 8, a rig that has restarted would often seem to fit


class UnattendedPlantState(Enum):
    WAITING = auto()  # for any node
    LISTENING = auto()  # for the other nodes, and then for the rig
    RUNNING = auto()
    OVER = auto()


TRANSITIONS = {
    UnattendedPlantState.WAITING: {
        "node heard": UnattendedPlantState.LISTENING,
        "begin": UnattendedPlantState.RUNNING,
        "stop": UnattendedPlantState.OVER,
    },
    UnattendedPlantState.LISTENING: {
        "begin": UnattendedPlantState.RUNNING,
        "stop": UnattendedPlantState.OVER,
    },
    UnattendedPlantState.RUNNING: {"stop": UnattendedPlantState.OVER},
    UnattendedPlantState.OVER: {},
}


class Numbering(NamedTuple):
    """An epoch, and when its steps are due."""

    epoch: str
    timeline: DueTimes


class UnattendedPlantLife(PlantLife):
    """The life of a server that needs no other process, and ends none."""

    def __init__(self, config: PlantConfig, endpoint: Endpoint, plant: Plant, now: float) -> None:
        super().__init__(config, endpoint, plant)
        self.machine = StateMachine(TRANSITIONS, now)
        self.timeline = DueTimes(0, now, config.timing.period)
        self._agents = list(config.plant.sizes)
        self._input = config.plant.input.safe
        self._numberings: dict[str, Numbering | None] = {}  # of each node that has said Hello
        self._first_position = math.inf
        self._next_heartbeat = -math.inf
        self._hold_ups = HoldUpWatch(now)

    def take(self, sender: str, message: Any, now: float) -> None:
        match message:
            case Feedback() if sender == self._config.plant.input.agent:
                # A node that does not take our ticks does not know the input.
                if sender in self.present:
                    self._take_feedback(message)
            case Hello(life) if sender == COLLECTOR:
                if self._endpoint.meet(sender, life):
                    self._endpoint.send_ready(COLLECTOR)
            case Hello(position=position) if position is None or is_sound(position, len(self._input)):
                if self.machine.state is UnattendedPlantState.RUNNING or not self._hold_ups.is_stale(now):
                    self._take_hello(sender, message, now)
            case _:
                self._transport.reject_unexpected(sender, message)

    def heartbeat(self, now: float, outside: Sequence[str] = ()) -> None:
        self._hold_ups.is_stale(now)
        if now >= self._next_heartbeat:
            self._next_heartbeat = now + HEARTBEAT_SECONDS
            self._greet(self._agents, now)
            awaited = ["any node"] if self.machine.state is UnattendedPlantState.WAITING else outside
            if awaited and now - self.machine.since > 1:
                self._endpoint.wait_log.note(awaited, now)

    @property
    def has_position(self) -> bool:
        """Whether any node has said at which step it is."""
        return self._first_position < math.inf

    def has_listened(self, now: float) -> bool:
        """Whether the nodes have had their chance to say where they are."""
        if self.machine.state is not UnattendedPlantState.LISTENING or self._hold_ups.is_stale(now):
            return False
        if self.has_position:
            return now - self._first_position > _LISTEN_SECONDS
        return len(self._numberings) == len(self._agents) or now - self.machine.since > _RECONNECT_SECONDS

    def is_too_late(self, counter: int | None, now: float) -> bool:
        """Whether the rig is past run.steps and no node has come, so that none is left to wait for."""
        steps = self._timing.steps
        past_the_end = steps is not None and counter is not None and counter >= steps
        alone = (
            self.machine.state is UnattendedPlantState.WAITING
            and now - self.machine.since > _RECONNECT_SECONDS
        )
        return past_the_end and alone

    def begin(self, counter: int | None, paced: bool, now: float) -> None:
        """Chooses the first step. Unless the time sets the pace, that is the step of a sample just in."""
        period = self._timing.period
        theirs = self._most_common()
        continued = None if counter is None or theirs is None else _continued(counter, theirs.timeline, now)
        if continued is not None:
            self.timeline = DueTimes(continued, now, period)
            origin = "by the rig's counter"
        elif counter is not None and 0 <= counter < LAST_STEP // 2:
            self.timeline = DueTimes(counter, now, period)
            origin = "the rig's counter"
            theirs = None
        elif theirs is not None:
            step = theirs.timeline.next_step(now) if paced else theirs.timeline.nearest_step(now)
            self.timeline = DueTimes(step, theirs.timeline.due(step) if paced else now, period)
            origin = "where the nodes are"
        else:
            self.timeline = DueTimes(0, now, period)
            origin = "as no node has a step"
        self._plant.begin_at(self.timeline.step)
        self._endpoint.step = self.timeline.step
        self._endpoint.epoch = theirs.epoch if theirs else random_name()
        self._endpoint.report(processes.beginning(self.timeline.step, origin))
        if self._plant.finished:
            self._endpoint.report(processes.past_the_end(self._timing.steps))
        self.machine.fire("begin", now)
        self._greet(self._agents, now)

    def note_step(self, applied: Array, due: float | None) -> None:
        """After each step. `due` is None while samples are backed up, and so tell nothing of the time."""
        self._input = applied
        if due is not None:
            self.timeline = DueTimes(self._plant.step - 1, due, self._timing.period)

    def leave(self, now: float) -> None:
        """Tells the nodes that the rig is left with the safe input."""
        was_running = self.machine.state is UnattendedPlantState.RUNNING
        self.machine.fire("stop", now)
        self._input = self._config.plant.input.safe
        if was_running:
            self._greet(self._agents, now)

    def _take_hello(self, node: str, hello: Hello, now: float) -> None:
        position = hello.position
        is_new = self._endpoint.meet(node, hello.life)
        if self.machine.state is not UnattendedPlantState.RUNNING:
            self.machine.fire("node heard", now)
            self._numberings[node] = None
            if position is not None:
                self._numberings[node] = Numbering(
                    position.epoch, DueTimes.of(position, self._timing.period, now)
                )
                self._first_position = min(self._first_position, now)
        elif position is not None and position.plant == self._endpoint.life:
            self.present.add(node)
        else:
            self.present.discard(node)
            is_new |= position is not None  # it goes on without us, and need not wait for the heartbeat
        if is_new:
            self._greet([node], now)

    def _most_common(self) -> Numbering | None:
        """The epoch of the most nodes, by the foremost of their clocks."""
        by_epoch: defaultdict[str, list[DueTimes]] = defaultdict(list)
        for numbering in filter(None, self._numberings.values()):
            by_epoch[numbering.epoch].append(numbering.timeline)
        if not by_epoch:
            return None
        epoch = max(by_epoch, key=lambda epoch: len(by_epoch[epoch]))
        return Numbering(epoch, min(by_epoch[epoch], key=lambda timeline: timeline.due(0)))

    def _greet(self, nodes: Sequence[str], now: float) -> None:
        endpoint = self._endpoint
        position = None
        if endpoint.epoch:
            step = self._plant.step
            ticking = endpoint.life if self.machine.state is UnattendedPlantState.RUNNING else ""
            age = now - self.timeline.due(step)
            position = Position(endpoint.epoch, step, age, self._input.tobytes(), ticking)
        for node in nodes:
            self._transport.send(node, Hello(endpoint.life, position))


def _continued(counter: int, timeline: DueTimes, now: float) -> int | None:
    """The step of that timeline which the counter stands for, though it may have overflowed, or None."""
    expected = timeline.nearest_step(now)
    tolerance = max(_SAME_EPOCH_SECONDS / timeline.period, 1.5)
    ranges = [2**bits for bits in _COUNTER_BITS if 2**bits > abs(counter)]
    steps = [counter, *(counter + size * round((expected - counter) / size) for size in ranges)]
    return next((step for step in steps if step >= 0 and abs(step - expected) <= tolerance), None)
