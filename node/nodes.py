"""A node, with no I/O: greet the plant server, set up or rejoin, step, and sign off."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hopsight.agent.core import Agent
from hopsight.agent.routing import PATIENCE
from hopsight.agent.runner import AgentRunner
from hopsight.deployment.configs import NodeConfig
from hopsight.errors import RunFailed
from hopsight.health.kinds import processes
from hopsight.network.counts import Counts
from hopsight.network.messages import EMPTY_ROUND, Relay, Round
from hopsight.sources.local_sensor import LocalSensor
from hopsight.util.arrays import LARGEST_VALUE
from hopsight.util.reserved_names import COLLECTOR, PLANT
from hopsight.wire.endpoint import Endpoint, knows_blocks
from hopsight.wire.loop import ANY_FRAME, AT_ONCE, Routine, Wait
from hopsight.wire.messages import Begin, Hello, SetUp, SourceRoute, Step
from hopsight.wire.transport import Received

from . import life, unattended
from .mailbox import Mailbox
from .stepping import OnEstimate, StepLoop

_TURN_SECONDS = 0.01  # between looks at a life's time limits
_FRAMES = (Step, Relay)
_REJOIN_SECONDS = 1.5
_STEPS_TO_ANSWER = 3
_SOURCES_SECONDS = 1.0  # between looks at which sensors an unattended node uses
_MOST_GROWTH = 1e9  # of an estimate with no plant server. Much more, and rounding would swamp later readings


class Node(ABC):
    """What both kinds of node do in a life: wait to be let in, and then take steps.

    Before its first turn, give it its own `sensor` if it has one, and the `takers` of its estimates.
    """

    # Each life has its own.
    _life: life.NodeLife
    _mailbox: Mailbox
    _agent: Agent
    _moved: float  # when set-up last made progress

    def __init__(self, config: NodeConfig, endpoint: Endpoint) -> None:
        self.sensor: LocalSensor | None = None
        self.takers: list[OnEstimate] = []
        self.has_crashed = False  # by the script
        self.has_finished = False  # with the run's last step
        self.transport = endpoint.transport
        self._config = config
        self._endpoint = endpoint
        self._loop: StepLoop | None = None
        self._next_turn = -math.inf
        self._routine: Routine[None] | None = None

    def turn(self, now: float, received: Received | None) -> Wait | None:
        """Raises RunOver when the collector ends the run, and RunFailed or Refused if it cannot go on."""
        self._endpoint.now = now
        message = None
        if received is not None:
            sender, message = self.transport.unpack(*received)
            if type(message) in _FRAMES and sender in self._mailbox.in_step:
                self._mailbox.frames.take(sender, message)
            else:
                self._mailbox.take(sender, message)
        try:
            if self._routine is None:
                self._routine = self._run()
                wait = next(self._routine)
            else:
                wait = self._routine.send(message is not None)
        except StopIteration:
            return None
        if now >= self._next_turn:
            self._next_turn = now + _TURN_SECONDS
            self._life.turn(now)
        return wait

    @abstractmethod
    def _run(self) -> Routine[None]: ...

    def counts(self) -> Counts:
        if self._loop is not None:
            return self._loop.counts()
        return Counts(rejected=self.transport.rejected)

    def flush(self, check: bool = True) -> None:
        if self._loop is not None:
            self._loop.flush(check)

    def _enter(self, new_life: life.NodeLife) -> Routine[Begin | None]:
        """Begins a life, and waits to be let in. None if the run ends first."""
        self._life = new_life
        self._mailbox = Mailbox(self._config, self._endpoint, new_life)
        self._agent = Agent(self._config.agent)
        self._moved = self._endpoint.now
        while new_life.plant.begin is None and not new_life.plant.ended:
            if not (yield ANY_FRAME):
                self._idle([], False)
        return new_life.plant.begin

    def _open_loop(self, first_step: int) -> StepLoop:
        config = self._config
        runner = AgentRunner(
            self._agent,
            config.links,
            first_step,
            tell=self._endpoint.say,
            own_source=config.source is not None,
        )
        self._loop = StepLoop(
            config, self._endpoint, self._mailbox, runner, self.sensor, self._idle, self.takers
        )
        return self._loop

    def _sources(self) -> dict[str, SourceRoute]:
        return {name: SourceRoute(**route) for name, route in self._agent.source_table().items()}

    def _idle(self, awaited: Sequence[str], outside: bool) -> None:
        """Nothing is coming in, so pass the rows on and have the time limits judged."""
        if self._loop is not None:
            self._loop.idle()
        moved = self._moved if self._loop is None else self._loop.moved
        self._life.idle(awaited, outside, moved, self._endpoint.now)


class AttendedNode(Node):
    """A node with one life, which ends with the run."""

    def _run(self) -> Routine[None]:
        only_life = life.AttendedNodeLife(self._config, self._endpoint, self._endpoint.now)
        begin = yield from self._enter(only_life)
        if begin is not None and (yield from self._join(begin)):
            loop = self._open_loop(begin.step)
            self._say_ready(begin, loop)
            if (yield from loop.run()):
                return self._crash()
            self.flush()
        self._endpoint.done("completed", self.counts(), sources=self._sources() if self._loop else None)
        self.has_finished = only_life.plant.has_finished
        only_life.machine.fire("done", self._endpoint.now)
        while only_life.machine.state is life.NodeState.DONE:
            yield ANY_FRAME

    def _join(self, begin: Begin) -> Routine[bool]:
        """False if the run ends during set-up."""
        self._endpoint.step = begin.step
        self._moved = self._endpoint.now
        if begin.rejoin:
            self._agent.rejoin(begin.step)
            if self._config.timing.realtime:
                for name in self._agent.neighbours:
                    self.transport.send(name, Hello(self._endpoint.life))
        elif not (yield from self._hold_rounds()):
            return False
        if self.sensor is not None:
            self.sensor.start(begin.step)
        return True

    def _say_ready(self, begin: Begin, loop: StepLoop) -> None:
        batches = not begin.rejoin and knows_blocks(begin.plant) and loop.can_take_batches
        self._life.plant.takes_batches = batches
        self._endpoint.send_ready(COLLECTOR, self._sources())
        self._endpoint.send_ready(PLANT, self._sources(), batches)

    def _hold_rounds(self) -> Routine[bool]:
        mailbox = self._mailbox
        rounds = self._agent.set_up()
        said = next(rounds, None)
        while said is not None:
            for name in mailbox.rounds:
                ours = said.get(name, EMPTY_ROUND)
                if not mailbox.round and name in self.transport.knows_blocks:
                    ours = replace(ours, model=self._config.agent.model.digests)
                self.transport.send(name, SetUp(mailbox.round, ours))
            yield AT_ONCE
            while missing := [name for name, held in mailbox.rounds.items() if mailbox.round not in held]:
                if mailbox.plant.ended:
                    return False
                if not (yield ANY_FRAME):
                    self._idle(missing, False)
            heard = {name: held.pop(mailbox.round) for name, held in mailbox.rounds.items()}
            if not mailbox.round:
                self._compare_models(heard)
            mailbox.round += 1
            self._moved = self._endpoint.now
            try:
                said = rounds.send(heard)
            except StopIteration:
                break
        yield AT_ONCE  # the design has taken its time
        return True

    def _compare_models(self, heard: dict[str, Round]) -> None:
        directory = self._agent.directory
        for name, said in heard.items():
            directory.compare_model(name, said.model)
        for notice in directory.take_notices():
            self._endpoint.report(notice)

    def _crash(self) -> None:
        self.flush()
        self._endpoint.report(processes.crashed())
        self._endpoint.done("crashed", self.counts())
        self.has_crashed = True


class UnattendedNode(Node):
    """A node that begins another life whenever one is cut short. It always rejoins, and has no set-up."""

    _life: unattended.UnattendedNodeLife
    _usual_size = 1.0  # of its estimate, when it last followed the plant server
    _next_sources_report = -math.inf

    def turn(self, now: float, received: Received | None) -> Wait | None:
        wait = super().turn(now, received)
        if now >= self._next_sources_report and self._loop is not None and not self._agent.joining:
            self._next_sources_report = now + _SOURCES_SECONDS
            self._endpoint.report_sources(self._sources())
        return wait

    def _run(self) -> Routine[None]:
        inherited = None
        while True:
            next_life = unattended.UnattendedNodeLife(
                self._config, self._endpoint, self._endpoint.now, inherited
            )
            begin = yield from self._enter(next_life)
            assert begin is not None
            self._agent.rejoin(begin.step, self._rejoin_patience())
            if self.sensor is not None:
                self.sensor.start(begin.step)
            self._endpoint.greet_collector()
            yield from self._live(begin.step)
            if self._life.machine.state is not unattended.UnattendedNodeState.OVER:
                self.has_finished = True
                return
            inherited = self._life.whereabouts(self._endpoint.now)

    def _rejoin_patience(self) -> int:
        """The steps to wait for a neighbour's estimate, which nobody has when all begin at once."""
        steps = round(_REJOIN_SECONDS / self._config.timing.period)
        return min(max(steps, _STEPS_TO_ANSWER), PATIENCE)

    def _live(self, first_step: int) -> Routine[None]:
        try:
            yield from self._open_loop(first_step).run()
        except RunFailed:
            if self._estimate_size() < LARGEST_VALUE:
                raise  # the sensor has failed, which takes a new process
            self._life.end("its estimate has diverged", self._endpoint.now)
        assert self._loop is not None
        self._loop.flush(check=False)
        if self._life.machine.state is not unattended.UnattendedNodeState.OVER:
            self._endpoint.done("completed", self.counts())
            return
        self._loop = None
        # The collector adds up the counts of all lives.
        self.transport.bytes_sent = 0
        self.transport.rejected = 0

    def _idle(self, awaited: Sequence[str], outside: bool) -> None:
        if self._loop is not None and self._life.machine.state is unattended.UnattendedNodeState.FOLLOWING:
            self._usual_size = max(self._estimate_size(), 1.0)
        elif self._loop is not None and self._estimate_size() > _MOST_GROWTH * self._usual_size:
            self._life.end("its estimate has run away with no plant server", self._endpoint.now)
        super()._idle(awaited, outside)

    def _estimate_size(self) -> float:
        estimate = self._agent.estimate
        return 0.0 if estimate is None else float(np.abs(estimate).max())
