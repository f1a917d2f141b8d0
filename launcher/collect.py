"""`collect`: the collector of a deployment, which has no launcher."""

from __future__ import annotations

import time
from pathlib import Path

from hopsight.deployment.configs import CollectorConfig
from hopsight.records.folder import require_unused
from hopsight.records.progress import ProgressListener
from hopsight.records.reader import Run
from hopsight.records.recorder import Recorder
from hopsight.util.interrupts import Interrupts
from hopsight.wire.transport import Transport

from .collector.collector import Collector


def collect(config: CollectorConfig, out: Path | None, progress_listener: ProgressListener) -> Run:
    since = time.monotonic()
    require_unused(out)
    transport = Transport(config.wire, len(config.metadata.description.states), progress_listener.warn)
    try:
        with Interrupts() as asked:
            recorder = Recorder(config.metadata, out, progress_listener)
            collector = Collector(transport, config.timing, recorder, progress_listener, since, by_hand=True)
            while not collector.over and asked.count < 2:
                collector.turn()
                if asked.count:
                    collector.stop()
            return collector.finish(collector.dismiss())
    finally:
        transport.close(1.0)
