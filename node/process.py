"""One life of a node: greet the plant server, set up or rejoin, step, and sign off."""

from __future__ import annotations

import contextlib
import os
import signal
import time
from collections.abc import Callable, Sequence

from hopsight.agent.core import Agent
from hopsight.agent.runner import AgentRunner, Estimate, scripted_crash
from hopsight.deployment.configs import NodeConfig
from hopsight.errors import Refused, RunFailed, waited_too_long
from hopsight.network.counts import Counts
from hopsight.network.messages import EMPTY_ROUND
from hopsight.sources import source_class
from hopsight.sources.base import Channel, Source
from hopsight.sources.local_sensor import LocalSensor, channel_of
from hopsight.util.reserved_names import COLLECTOR, PLANT
from hopsight.wire import messages
from hopsight.wire.endpoint import Endpoint, RunOver
from hopsight.wire.messages import Begin, Hello, Ready, SetUp, Waiting

from .mailbox import Mailbox
from .stepping import StepLoop

_REPORT_WAIT_SECONDS = 0.3
_HELLO_SECONDS = 2.0


def serve(
    config: NodeConfig,
    listener: int | None = None,
    own_source: Callable[[Channel], Source] | None = None,
    on_estimate: Callable[[Estimate], object] | None = None,
) -> None:
    """Returns when the run has ended, and raises RunFailed or Refused if this node cannot go on."""
    endpoint = Endpoint(config.wire, config.agent.model.n, listener, config.timing.realtime)
    node, linger = Node(config, endpoint, on_estimate), 0.0
    try:
        node.live(own_source)
    except RunOver:
        pass
    except BaseException as error:
        known, linger = isinstance(error, RunFailed | Refused), 0.5
        stopped = "It was stopped by hand." if isinstance(error, KeyboardInterrupt) else repr(error)
        node.flush(check=False)
        endpoint.done("failed", node.counts(), str(error) if known else stopped)
        raise
    finally:
        node.close(linger)


class Node:
    def __init__(
        self, config: NodeConfig, endpoint: Endpoint, on_estimate: Callable[[Estimate], object] | None
    ) -> None:
        self._config, self._timing, self._on_estimate = config, config.timing, on_estimate
        self._endpoint, self._transport = endpoint, endpoint.transport
        self._mailbox = Mailbox(config, endpoint)
        self._agent = Agent(config.agent)
        self._loop: StepLoop | None = None
        self._sensor: LocalSensor | None = None
        self._moved = self._reported = time.monotonic()

    def live(self, own_source: Callable[[Channel], Source] | None) -> None:
        config, channel = self._config, channel_of(self._config.agent, self._endpoint.warn)
        if own_source is not None:
            self._sensor = LocalSensor(own_source(channel), config.sensor_off)
        elif config.source is not None:
            self._sensor = LocalSensor(
                source_class(config.source.type)(config.source, channel), config.sensor_off
            )
        begin = self._greet()
        if begin is not None and self._join(begin):
            runner = AgentRunner(self._agent, config.links, begin.step)
            self._loop = StepLoop(
                config, self._endpoint, self._mailbox, runner, self._sensor, self._idle, self._on_estimate
            )
            if self._loop.run():
                self._crash()
            self.flush()
        self._endpoint.done("completed", self.counts(), sources=self._sources() if self._loop else None)
        # Staying until all are done keeps our last messages from being lost.
        deadline = time.monotonic() + self._timing.stall_seconds
        while time.monotonic() < deadline:
            self._mailbox.collect()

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
        if self._sensor is not None:
            self._sensor.close()

    def _greet(self) -> Begin | None:
        """None if the run ends before this node is let in."""
        mailbox, greeted, since = self._mailbox, -_HELLO_SECONDS, time.monotonic()
        plant = f"the plant server at {self._config.wire.peers[PLANT].address}"
        while mailbox.plant.begin is None and not mailbox.plant.ended:
            now = time.monotonic()
            if now - greeted > _HELLO_SECONDS:
                self._transport.send(PLANT, Hello(self._endpoint.life))
                greeted = now
            if not mailbox.collect() and now - since > _REPORT_WAIT_SECONDS:
                self._endpoint.told(mailbox.plant.awaits or [plant])
                if now - mailbox.plant.heard > self._timing.wait_seconds:
                    raise waited_too_long([plant], self._timing.wait_seconds)
        return mailbox.plant.begin

    def _join(self, begin: Begin) -> bool:
        self._endpoint.step, self._moved = begin.step, time.monotonic()
        if begin.rejoin:
            self._agent.rejoin(begin.step)
            for name in self._agent.neighbours * self._timing.realtime:
                self._transport.send(name, Hello(self._endpoint.life))
        elif not self._hold_rounds():
            return False
        if self._sensor is not None:
            self._sensor.start(begin.step)
        for peer in (COLLECTOR, PLANT):
            self._transport.send(peer, Ready(os.getpid(), self._sources()))
        return True

    def _hold_rounds(self) -> bool:
        mailbox, talk = self._mailbox, self._agent.set_up()
        with contextlib.suppress(StopIteration):
            said = next(talk)
            while True:
                for name in mailbox.rounds:
                    self._transport.send(name, SetUp(mailbox.round, said.get(name, EMPTY_ROUND)))
                while missing := [
                    name for name, rounds in mailbox.rounds.items() if mailbox.round not in rounds
                ]:
                    if mailbox.plant.ended:
                        return False
                    if not mailbox.collect():
                        self._idle(missing, False)
                heard = {name: rounds.pop(mailbox.round) for name, rounds in mailbox.rounds.items()}
                mailbox.round, self._moved = mailbox.round + 1, time.monotonic()
                said = talk.send(heard)
        return True

    def _idle(self, names: Sequence[str], outside: bool) -> None:
        """Nothing is coming in: pass the rows on, say who is awaited, and give up in the end."""
        self.flush()
        now, timing, endpoint = time.monotonic(), self._timing, self._endpoint
        moved = self._moved if self._loop is None else self._loop.moved
        if names and now - max(moved, self._reported) > _REPORT_WAIT_SECONDS:
            self._reported = now
            self._transport.send(COLLECTOR, Waiting(endpoint.life, endpoint.step, tuple(names), outside))
            endpoint.told(self._mailbox.plant.awaits or names if names == [PLANT] else names)
        if outside and now - moved > timing.wait_seconds:
            raise waited_too_long(names, timing.wait_seconds)
        if now - self._mailbox.plant.heard > timing.silence_seconds:
            raise RunFailed(
                f"The plant server has been silent for {timing.silence_seconds:g} s. Check that it runs."
            )

    def _sources(self) -> dict[str, messages.SourceRoute]:
        return {name: messages.SourceRoute(**route) for name, route in self._agent.source_table().items()}

    def _crash(self) -> None:
        self.flush()
        self._endpoint.say(scripted_crash(self._endpoint.step))
        self._endpoint.done("crashed", self.counts())
        self.close(linger=2.0)
        os.kill(os.getpid(), signal.SIGKILL)
