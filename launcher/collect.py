"""`collect`: the collector of a deployment, which has no launcher."""

from __future__ import annotations

import time
from pathlib import Path

from hopsight.deployment.configs import CollectorConfig
from hopsight.records.reader import Run
from hopsight.records.writing.progress import ProgressListener
from hopsight.records.writing.recorder import Recorder
from hopsight.util.interrupts import Interrupts
from hopsight.wire.loop import drive
from hopsight.wire.sockets import Sockets

from .collector.collector import Collector
from .collector.opening import open_transport, retention_of
from .collector.unattended import UnattendedCollector


def collect(config: CollectorConfig, out: Path | None, listener: ProgressListener) -> Run:
    out = out and out.expanduser()
    retention = retention_of(config)
    retention.require_usable(out)
    transport, sockets = open_transport(config, listener)
    since = time.monotonic()
    try:
        with Interrupts() as interrupts:
            recorder = Recorder(config.metadata, out, listener, retention=retention, may_start_late=True)
            if config.timing.unattended:
                unattended = UnattendedCollector(transport, config.timing, recorder, listener, since)
                _drive(unattended, sockets, interrupts)
                return unattended.finish()
            collector = Collector(transport, config.timing, recorder, listener, since, by_hand=True)
            _drive(collector, sockets, interrupts)
            reason = collector.dismiss()
            sockets.send()
            return collector.finish(reason)
    finally:
        sockets.close(0.0 if config.timing.unattended else 1.0)


def _drive(collector: Collector | UnattendedCollector, sockets: Sockets, interrupts: Interrupts) -> None:
    """The first request to end is passed on, and the second is not waited for."""

    def is_cut_short() -> bool:
        if interrupts.count:
            collector.stop()
        return interrupts.count > 1

    drive(collector, sockets, is_cut_short)
