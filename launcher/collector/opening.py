"""From a collector's config to its transport and its recorder."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial
from pathlib import Path

from hopsight.deployment.configs import CollectorConfig
from hopsight.records.writing.progress import ProgressListener
from hopsight.records.writing.recorder import Recorder
from hopsight.records.writing.rotation import Retention
from hopsight.wire.transport import Transport

from .collector import Collector


def retention_of(config: CollectorConfig) -> Retention:
    return Retention(config.rotate_steps, config.keep, config.timing.unattended)


def open_transport(
    config: CollectorConfig, listener: ProgressListener, socket: int | None = None
) -> Transport:
    """`socket` is one that a launcher has bound. Without it, a network that is not up yet is waited for."""
    timing = config.timing
    states = len(config.metadata.description.states)
    attempt = partial(
        Transport, config.wire, states, lambda notice: listener.warn(notice.text), socket, timing.delivery
    )
    return timing.patience(by_hand=socket is None).keep_trying(attempt, listener.tell)


def open_collector(
    config: CollectorConfig,
    out: Path | None,
    listener: ProgressListener,
    since: float,
    *,
    socket: int,
    with_own_log: Collection[str] = (),
) -> Collector:
    """The collector inside a launcher. The caller closes its transport."""
    recorder = Recorder(config.metadata, out, listener, with_own_log, retention=retention_of(config))
    transport = open_transport(config, listener, socket)
    transport.report = lambda notice: recorder.warn(notice.text)
    return Collector(transport, config.timing, recorder, listener, since, by_hand=False)
