"""The plant server's life: start when everyone is in, take the steps, and let the plant go."""

from __future__ import annotations

import os
import time

from hopsight.errors import Refused, RunFailed
from hopsight.interrupts import Interrupts
from hopsight.names import COLLECTOR
from hopsight.plant import Plant
from hopsight.roles import PlantConfig
from hopsight.wire.messages import Done, End, Ready
from hopsight.wire.post import IDLE_SECONDS
from hopsight.wire.station import RunOver, Station

from .clocks import Lockstep, Realtime
from .switchboard import HEARTBEAT_SECONDS, Switchboard


def serve(config: PlantConfig, listener: int | None = None) -> bool:
    """Says whether the run was interrupted. However it ends, the plant gets its safe input."""
    station = Station(config.wire, config.plant.n, listener, config.timing.realtime)
    server, linger = None, 0.5
    try:
        with Interrupts() as asked:
            server = Server(config, station, asked)
            try:
                server.run()
            except RunFailed as failure:
                server.finish(str(failure))
                raise
            except RunOver:
                linger = 0.0
            else:
                server.finish("")
            return server.board.interrupted
    except Refused as refusal:
        station.post.send(COLLECTOR, Done(station.life, "failed", 0, str(refusal)))
        raise
    finally:
        if server is not None:
            server.release()
        station.post.close(linger)


class Server:
    def __init__(self, config: PlantConfig, station: Station, asked: Interrupts) -> None:
        self._config, self._station, self._asked = config, station, asked
        self._plant = Plant(config.plant, config.timing.realtime, station.warn)
        self._released = False
        self.board = Switchboard(config, station, self._plant, asked)

    def run(self) -> None:
        board, plant, publisher = self.board, self._plant, self.board.publisher
        if not self._start():
            return
        clock = (Realtime if self._config.timing.realtime else Lockstep)(self._config, plant, board)
        urgent = clock.paced or plant.spec.input.agent is not None
        while not plant.finished and not board.interrupted:
            if (due := clock.await_turn(plant.step)) is None or (record := plant.advance()) is None:
                return
            self._station.step = plant.step
            if publisher.add(record, due):
                publisher.flush()
                board.catch_up()
            elif urgent:
                publisher.send_ticks()

    def finish(self, failure: str) -> None:
        """Lets the plant go, has the nodes finish the steps that they have, and waits for the collector."""
        board, steps = self.board, self._plant.step
        board.publisher.flush()
        self.release()
        if board.dismissed:
            return
        if board.stop and board.stop.steps is not None:
            steps = min(steps, board.stop.steps)
        self._station.done("failed" if failure else "completed", board.counts(), failure)
        try:
            self._announce(End(steps, board.interrupted))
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
        board, source = self.board, self._plant.source
        if not board.wait_for(board.roster.absent, by_hand=True):
            return False
        board.roster.begin()
        if not board.wait_for(board.roster.not_ready):
            return False
        source.start()
        board.running = True
        self._station.post.send(COLLECTOR, Ready(os.getpid()))
        self._station.tell(f"ready for {source.describe()}")
        return True

    def _announce(self, end: End) -> None:
        """Repeats it until the collector says Bye, which raises, or falls silent."""
        board = self.board
        while True:
            for name in board.roster.lives:
                self._station.post.send(name, end)
            silent = time.monotonic() - board.collector_heard > self._config.timing.stall_seconds
            if silent or self._asked.count or COLLECTOR not in board.roster.lives:
                return
            deadline = time.monotonic() + HEARTBEAT_SECONDS
            while time.monotonic() < deadline:
                board.collect(IDLE_SECONDS)
