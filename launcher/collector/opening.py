"""From a collector's config to its transport and its recorder."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial
from pathlib import Path

from hopsight.deployment.configs import CollectorConfig
from hopsight.records.writing.progress import ProgressListener
from hopsight.records.writing.recorder import Recorder
from hopsight.records.writing.rotation import Retention
from hopsight.wire.sockets import Sockets
from hopsight.wire.transport import Transport

from .collector import Collector


def retention_of(config: CollectorConfig) -> Retention:
    return Retention(config.rotate_steps, config.keep, config.timing.unattended)


def open_transport(
    config: CollectorConfig, listener: ProgressListener, socket: int | None = None
) -> tuple[Transport, Sockets]:
    """`socket` is one that a launcher has bound. Without it, a network that is not up yet is waited for."""
    timing = config.timing
    states = len(config.metadata.description.states)
    transport = Transport(config.wire, states, lambda notice: listener.warn(notice.text))
    attempt = partial(Sockets, transport, socket, timing.delivery)
    return transport, timing.patience(by_hand=socket is None).keep_trying(attempt, listener.tell)


def open_collector(
    config: CollectorConfig,
    out: Path | None,
    listener: ProgressListener,
    since: float,
    *,
    socket: int,
    with_own_log: Collection[str] = (),
) -> tuple[Collector, Sockets]:
    """The collector inside a launcher. The caller closes its sockets."""
    recorder = Recorder(config.metadata, out, listener, with_own_log, retention=retention_of(config))
    transport, sockets = open_transport(config, listener, socket)
    transport.report = lambda notice: recorder.warn(notice.text)
    return Collector(transport, config.timing, recorder, listener, since, by_hand=False), sockets
