"""`collect`: the collector of a deployment, which has no launcher."""

from __future__ import annotations

import time
from pathlib import Path

from hopsight.interrupts import Interrupts
from hopsight.records.folder import require_unused
from hopsight.records.progress import Watcher
from hopsight.records.reader import Run
from hopsight.records.recorder import Recorder
from hopsight.roles import CollectorConfig
from hopsight.wire.post import Post

from .collector import Collector


def collect(config: CollectorConfig, out: Path | None, watcher: Watcher) -> Run:
    since = time.monotonic()
    require_unused(out)
    post = Post(config.wire, len(config.blueprint.description.states), watcher.warn)
    try:
        with Interrupts() as asked:
            recorder = Recorder(config.blueprint, out, watcher)
            collector = Collector(post, config.timing, recorder, watcher, since, by_hand=True)
            while not collector.over and asked.count < 2:
                collector.turn()
                if asked.count:
                    collector.stop()
            return collector.finish(collector.dismiss())
    finally:
        post.close(1.0)
