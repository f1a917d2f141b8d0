"""The plant server's process: it opens the sockets and the plant, and drives the server."""

from __future__ import annotations

import time

from hopsight.deployment.configs import PlantConfig
from hopsight.errors import Refused, RunFailed
from hopsight.network.counts import Counts
from hopsight.plant.stepper import Plant
from hopsight.util.interrupts import Interrupts
from hopsight.util.patience import Patience
from hopsight.wire.endpoint import Endpoint, RunOver
from hopsight.wire.loop import drive
from hopsight.wire.sockets import Sockets, open_sockets

from .servers import AttendedServer, UnattendedServer


def serve(config: PlantConfig, listener: int | None = None) -> bool:
    """Says whether the run was interrupted. However it ends, the plant gets its safe input."""
    timing = config.timing
    patience = timing.patience(by_hand=listener is None)
    endpoint = Endpoint(config.wire, config.plant.n)
    sockets = open_sockets(endpoint.transport, listener, timing.delivery, patience)
    linger = 0.5
    try:
        with Interrupts() as interrupts:
            plant = _open_plant(config, endpoint, sockets, patience, interrupts)
            endpoint.now = time.monotonic()
            kind = UnattendedServer if timing.unattended else AttendedServer
            server = kind(config, endpoint, plant, interrupts)
            try:
                drive(server, sockets)
            except RunOver:
                linger = 0.0
            finally:
                server.release()
            return server.dispatcher.interrupted
    finally:
        sockets.close(linger)


def _open_plant(
    config: PlantConfig, endpoint: Endpoint, sockets: Sockets, patience: Patience, interrupts: Interrupts
) -> Plant:
    def attempt() -> Plant:
        if interrupts.count:
            raise KeyboardInterrupt
        return Plant(config.plant, config.timing.realtime, endpoint.report)

    def say_unavailable(problem: str) -> None:
        endpoint.say_unavailable(problem)
        sockets.send()

    try:
        return patience.keep_trying(attempt, say_unavailable)
    except (Refused, RunFailed) as problem:
        endpoint.done("failed", Counts(), str(problem))
        raise
