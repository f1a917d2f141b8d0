"""The plant server's life: start when everyone is in, take the steps, and let the plant go."""

from __future__ import annotations

import os
import time

from hopsight.deployment.configs import PlantConfig
from hopsight.errors import Refused, RunFailed
from hopsight.plant.stepper import Plant
from hopsight.util.interrupts import Interrupts
from hopsight.util.reserved_names import COLLECTOR
from hopsight.wire.endpoint import Endpoint, RunOver
from hopsight.wire.messages import Done, End, Ready
from hopsight.wire.transport import IDLE_SECONDS

from .clocks import Lockstep, Realtime
from .dispatcher import HEARTBEAT_SECONDS, Dispatcher


def serve(config: PlantConfig, listener: int | None = None) -> bool:
    """Says whether the run was interrupted. However it ends, the plant gets its safe input."""
    endpoint = Endpoint(config.wire, config.plant.n, listener, config.timing.realtime)
    server, linger = None, 0.5
    try:
        with Interrupts() as asked:
            server = Server(config, endpoint, asked)
            try:
                server.run()
            except RunFailed as failure:
                server.finish(str(failure))
                raise
            except RunOver:
                linger = 0.0
            else:
                server.finish("")
            return server.dispatcher.interrupted
    except Refused as refusal:
        endpoint.transport.send(COLLECTOR, Done(endpoint.life, "failed", 0, str(refusal)))
        raise
    finally:
        if server is not None:
            server.release()
        endpoint.transport.close(linger)


class Server:
    def __init__(self, config: PlantConfig, endpoint: Endpoint, asked: Interrupts) -> None:
        self._config, self._endpoint, self._asked = config, endpoint, asked
        self._plant = Plant(config.plant, config.timing.realtime, endpoint.warn)
        self._released = False
        self.dispatcher = Dispatcher(config, endpoint, self._plant, asked)

    def run(self) -> None:
        dispatcher, plant, publisher = self.dispatcher, self._plant, self.dispatcher.publisher
        if not self._start():
            return
        clock = (Realtime if self._config.timing.realtime else Lockstep)(self._config, plant, dispatcher)
        urgent = clock.paced or plant.spec.input.agent is not None
        while not plant.finished and not dispatcher.interrupted:
            if (due := clock.await_turn(plant.step)) is None or (record := plant.advance()) is None:
                return
            self._endpoint.step = plant.step
            if publisher.add(record, due):
                publisher.flush()
                dispatcher.catch_up()
            elif urgent:
                publisher.send_ticks()

    def finish(self, failure: str) -> None:
        """Lets the plant go, has the nodes finish the steps that they have, and waits for the collector."""
        dispatcher, steps = self.dispatcher, self._plant.step
        dispatcher.publisher.flush()
        self.release()
        if dispatcher.dismissed:
            return
        if dispatcher.stop and dispatcher.stop.steps is not None:
            steps = min(steps, dispatcher.stop.steps)
        self._endpoint.done("failed" if failure else "completed", dispatcher.counts(), failure)
        try:
            self._announce(End(steps, dispatcher.interrupted))
        except RunOver:
            return
        except RunFailed:
            if not failure:
                raise

    def release(self) -> None:
        if not self._released:
            self._released = True
            self._plant.close()

    def _start(self) -> bool:
        dispatcher, source = self.dispatcher, self._plant.source
        if not dispatcher.wait_for(dispatcher.membership.absent, by_hand=True):
            return False
        dispatcher.membership.begin()
        if not dispatcher.wait_for(dispatcher.membership.not_ready):
            return False
        source.start()
        dispatcher.running = True
        self._endpoint.transport.send(COLLECTOR, Ready(os.getpid()))
        self._endpoint.tell(f"ready for {source.describe()}")
        return True

    def _announce(self, end: End) -> None:
        """Repeats it until the collector says Bye, which raises, or falls silent."""
        dispatcher = self.dispatcher
        while True:
            for name in dispatcher.membership.lives:
                self._endpoint.transport.send(name, end)
            silent = time.monotonic() - dispatcher.collector_heard > self._config.timing.stall_seconds
            if silent or self._asked.count or COLLECTOR not in dispatcher.membership.lives:
                return
            deadline = time.monotonic() + HEARTBEAT_SECONDS
            while time.monotonic() < deadline:
                dispatcher.collect(IDLE_SECONDS)
