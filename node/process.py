"""A node's process: it opens the sockets, the sensor and the output, and drives the node."""

from __future__ import annotations

import os
import signal
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from hopsight.deployment.configs import NodeConfig
from hopsight.errors import Refused, RunFailed
from hopsight.sources import open_source
from hopsight.sources.base import Channel, Source
from hopsight.sources.local_sensor import LocalSensor, channel_of
from hopsight.wire.endpoint import Endpoint, RunOver
from hopsight.wire.estimate_output import EstimateOutput
from hopsight.wire.loop import drive
from hopsight.wire.sockets import open_sockets

from .nodes import AttendedNode, UnattendedNode
from .stepping import OnEstimate

OpenSource = Callable[[Channel], Source]
_LAST_ROWS_SECONDS = 2.0


def serve(
    config: NodeConfig,
    listener: int | None = None,
    own_source: OpenSource | None = None,
    on_estimate: OnEstimate | None = None,
) -> bool:
    """Says whether the run has finished, and was not cut short. Raises RunFailed or Refused if it cannot."""
    timing = config.timing
    patience = timing.patience(by_hand=listener is None)
    endpoint = Endpoint(config.wire, config.agent.model.n)
    sockets = open_sockets(endpoint.transport, listener, timing.delivery, patience)
    node = (UnattendedNode if timing.unattended else AttendedNode)(config, endpoint)

    def say_unavailable(problem: str) -> None:
        endpoint.say_unavailable(problem)
        sockets.send()

    linger = 0.0
    with ExitStack() as devices:
        try:
            node.sensor = patience.keep_trying(
                partial(_open_sensor, config, endpoint, own_source), say_unavailable
            )
            if node.sensor is not None:
                devices.callback(node.sensor.close)
            if config.output is not None:
                output = EstimateOutput(config.output, config.agent.model, endpoint.report)
                devices.callback(output.close)
                node.takers.append(lambda new: output.send(new.agent, new.step, new.x, new.std, new.age))
            if on_estimate is not None:
                node.takers.append(on_estimate)
            drive(node, sockets)
            if timing.unattended or node.has_crashed:  # no collector says that it has our last rows
                linger = _LAST_ROWS_SECONDS
        except RunOver:
            pass
        except BaseException as error:
            linger = 0.5
            node.flush(check=False)
            status = "stopped" if isinstance(error, KeyboardInterrupt) else "failed"
            endpoint.done(status, node.counts(), _describe(error))
            raise
        finally:
            sockets.close(linger)
    if node.has_crashed:
        os.kill(os.getpid(), signal.SIGKILL)
    return node.has_finished


def _open_sensor(config: NodeConfig, endpoint: Endpoint, own_source: OpenSource | None) -> LocalSensor | None:
    channel = channel_of(config.agent, endpoint.report, config.timing.realtime)
    if own_source is not None:
        source = own_source(channel)
    elif config.source is not None:
        source = open_source(config.source, channel)
    else:
        return None
    return LocalSensor(source, config.sensor_off, config.sensor_faults, config.agent.info.name)


def _describe(error: BaseException) -> str:
    if isinstance(error, RunFailed | Refused):
        return str(error)
    return "It was stopped by a signal." if isinstance(error, KeyboardInterrupt) else repr(error)
