"""A node's process: greet the plant server, set up or rejoin, step, and sign off."""

from __future__ import annotations

import contextlib
import os
import signal
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from hopsight.agent.core import Agent
from hopsight.agent.routing import PATIENCE
from hopsight.agent.runner import AgentRunner, Estimate
from hopsight.deployment.configs import NodeConfig
from hopsight.errors import Refused, RunFailed
from hopsight.health.kinds import processes
from hopsight.network.counts import Counts
from hopsight.network.messages import EMPTY_ROUND
from hopsight.sources import source_class
from hopsight.sources.base import Channel, Source
from hopsight.sources.local_sensor import LocalSensor, channel_of
from hopsight.util.arrays import LARGEST_VALUE
from hopsight.util.reserved_names import COLLECTOR, PLANT
from hopsight.wire.endpoint import Endpoint, RunOver, log
from hopsight.wire.messages import Begin, Hello, SetUp, SourceRoute

from . import life, unattended
from .mailbox import Mailbox
from .stepping import StepLoop

OpenSource = Callable[[Channel], Source]
OnEstimate = Callable[[Estimate], object]
_REJOIN_SECONDS = 1.5
_STEPS_TO_ANSWER = 3
_LAST_ROWS_SECONDS = 2.0
_MOST_GROWTH = 1e9  # of an estimate with no plant server. Much more, and rounding would swamp later readings


def serve(
    config: NodeConfig,
    listener: int | None = None,
    own_source: OpenSource | None = None,
    on_estimate: OnEstimate | None = None,
) -> None:
    """Returns when the run has ended, and raises RunFailed or Refused if this node cannot go on."""
    timing = config.timing
    patience = timing.patience(by_hand=listener is None)
    open_endpoint = partial(Endpoint, config.wire, config.agent.model.n, listener, timing.delivery)
    endpoint = patience.keep_trying(open_endpoint, log.warning)
    node = (UnattendedNode if timing.unattended else AttendedNode)(config, endpoint, on_estimate)
    linger = 0.0
    try:
        node.sensor = patience.keep_trying(
            partial(_open_sensor, config, endpoint, own_source), endpoint.say_unavailable
        )
        node.run()
        linger = _LAST_ROWS_SECONDS if timing.unattended else 0.0  # no collector says that it has them
    except RunOver:
        pass
    except BaseException as error:
        linger = 0.5
        node.flush(check=False)
        endpoint.done("failed", node.counts(), _describe(error))
        raise
    finally:
        node.close(linger)


class Node(ABC):
    """What both kinds of node do in a life: wait to be let in, and then take steps."""

    # Each life has its own.
    _life: life.NodeLife
    _mailbox: Mailbox
    _agent: Agent
    _moved: float  # when set-up last made progress

    def __init__(self, config: NodeConfig, endpoint: Endpoint, on_estimate: OnEstimate | None) -> None:
        self.sensor: LocalSensor | None = None
        self._config = config
        self._endpoint = endpoint
        self._transport = endpoint.transport
        self._on_estimate = on_estimate
        self._loop: StepLoop | None = None

    @abstractmethod
    def run(self) -> None: ...

    def counts(self) -> Counts:
        if self._loop is not None:
            return self._loop.counts()
        return Counts(rejected=self._transport.rejected)

    def flush(self, check: bool = True) -> None:
        if self._loop is not None:
            self._loop.flush(check)

    def close(self, linger: float) -> None:
        self._transport.close(linger)
        if self._loop is not None:
            self._loop.close()
        if self.sensor is not None:
            self.sensor.close()

    def _enter(self, new_life: life.NodeLife) -> Begin | None:
        """Begins a life, and waits to be let in. None if the run ends first."""
        self._life = new_life
        self._mailbox = Mailbox(self._config, self._endpoint, new_life)
        self._agent = Agent(self._config.agent)
        self._moved = time.monotonic()
        while new_life.plant.begin is None and not new_life.plant.ended:
            if not self._mailbox.collect():
                self._idle([], False)
        return new_life.plant.begin

    def _take_steps(self, first_step: int) -> bool:
        """Says whether it stopped for a scripted crash."""
        config = self._config
        runner = AgentRunner(
            self._agent,
            config.links,
            first_step,
            tell=self._endpoint.say,
            own_source=config.source is not None,
        )
        self._loop = StepLoop(
            config, self._endpoint, self._mailbox, runner, self.sensor, self._idle, self._on_estimate
        )
        return self._loop.run()

    def _idle(self, awaited: Sequence[str], outside: bool) -> None:
        """Nothing is coming in, so pass the rows on and have the time limits judged."""
        self.flush()
        moved = self._moved if self._loop is None else self._loop.moved
        self._life.idle(awaited, outside, moved, time.monotonic())


class AttendedNode(Node):
    """A node with one life, which ends with the run."""

    def run(self) -> None:
        only_life = life.AttendedNodeLife(self._config, self._endpoint, time.monotonic())
        begin = self._enter(only_life)
        if begin is not None and self._join(begin):
            if self._take_steps(begin.step):
                self._crash()
            self.flush()
        self._endpoint.done("completed", self.counts(), sources=self._sources() if self._loop else None)
        only_life.machine.fire("done", time.monotonic())
        while only_life.machine.state is life.NodeState.DONE:
            self._mailbox.collect()

    def _join(self, begin: Begin) -> bool:
        """False if the run ends during set-up."""
        self._endpoint.step = begin.step
        self._moved = time.monotonic()
        if begin.rejoin:
            self._agent.rejoin(begin.step)
            if self._config.timing.realtime:
                for name in self._agent.neighbours:
                    self._transport.send(name, Hello(self._endpoint.life))
        elif not self._hold_rounds():
            return False
        else:
            self._agent.observer.get_ready()
        if self.sensor is not None:
            self.sensor.start(begin.step)
        for peer in (COLLECTOR, PLANT):
            self._endpoint.send_ready(peer, self._sources())
        return True

    def _hold_rounds(self) -> bool:
        mailbox = self._mailbox
        rounds = self._agent.set_up()
        with contextlib.suppress(StopIteration):
            said = next(rounds)
            while True:
                for name in mailbox.rounds:
                    self._transport.send(name, SetUp(mailbox.round, said.get(name, EMPTY_ROUND)))
                while missing := [name for name, held in mailbox.rounds.items() if mailbox.round not in held]:
                    if mailbox.plant.ended:
                        return False
                    if not mailbox.collect():
                        self._idle(missing, False)
                heard = {name: held.pop(mailbox.round) for name, held in mailbox.rounds.items()}
                mailbox.round += 1
                self._moved = time.monotonic()
                said = rounds.send(heard)
        return True

    def _sources(self) -> dict[str, SourceRoute]:
        return {name: SourceRoute(**route) for name, route in self._agent.source_table().items()}

    def _crash(self) -> None:
        self.flush()
        self._endpoint.report(processes.crashed())
        self._endpoint.done("crashed", self.counts())
        self.close(linger=2.0)
        os.kill(os.getpid(), signal.SIGKILL)


class UnattendedNode(Node):
    """A node that begins another life whenever one is cut short. It always rejoins, and has no set-up."""

    _life: unattended.UnattendedNodeLife
    _usual_size = 1.0  # of its estimate, when it last followed the plant server

    def run(self) -> None:
        inherited = None
        while True:
            next_life = unattended.UnattendedNodeLife(
                self._config, self._endpoint, time.monotonic(), inherited
            )
            begin = self._enter(next_life)
            assert begin is not None
            self._agent.rejoin(begin.step, self._rejoin_patience())
            if self.sensor is not None:
                self.sensor.start(begin.step)
            self._endpoint.send_ready(COLLECTOR)
            self._live(begin.step)
            if self._life.machine.state is not unattended.UnattendedNodeState.OVER:
                return  # it has reached run.steps
            inherited = self._life.whereabouts(time.monotonic())

    def _rejoin_patience(self) -> int:
        """The steps to wait for a neighbour's estimate, which nobody has when all begin at once."""
        steps = round(_REJOIN_SECONDS / self._config.timing.period)
        return min(max(steps, _STEPS_TO_ANSWER), PATIENCE)

    def _live(self, first_step: int) -> None:
        try:
            self._take_steps(first_step)
        except RunFailed:
            if self._estimate_size() < LARGEST_VALUE:
                raise  # the sensor has failed, which takes a new process
            self._life.end("its estimate has diverged", time.monotonic())
        assert self._loop is not None
        self._loop.flush(check=False)
        if self._life.machine.state is not unattended.UnattendedNodeState.OVER:
            self._endpoint.done("completed", self.counts())
            return
        self._loop.close()
        self._loop = None
        # The collector adds up the counts of all lives.
        self._transport.bytes_sent = 0
        self._transport.rejected = 0

    def _idle(self, awaited: Sequence[str], outside: bool) -> None:
        if self._loop is not None and self._life.machine.state is unattended.UnattendedNodeState.FOLLOWING:
            self._usual_size = max(self._estimate_size(), 1.0)
        elif self._loop is not None and self._estimate_size() > _MOST_GROWTH * self._usual_size:
            self._life.end("its estimate has run away with no plant server", time.monotonic())
        super()._idle(awaited, outside)

    def _estimate_size(self) -> float:
        estimate = self._agent.estimate
        return 0.0 if estimate is None else float(np.abs(estimate).max())


def _open_sensor(config: NodeConfig, endpoint: Endpoint, own_source: OpenSource | None) -> LocalSensor | None:
    channel = channel_of(config.agent, endpoint.report, config.timing.realtime)
    if own_source is not None:
        source = own_source(channel)
    elif config.source is not None:
        source = source_class(config.source.type)(config.source, channel)
    else:
        return None
    return LocalSensor(source, config.sensor_off, config.sensor_faults, config.agent.info.name)


def _describe(error: BaseException) -> str:
    if isinstance(error, RunFailed | Refused):
        return str(error)
    return "It was stopped by hand." if isinstance(error, KeyboardInterrupt) else repr(error)
