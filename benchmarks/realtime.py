"""Deadlines and latency of three agents on a line, with a stable plant."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import psutil

from . import command, floor, plants
from .measuring import Settings, alternate, missed_row, row

LINE = [[1], [0, 2], [1]]
_SECONDS = 4
_HERTZ = 500
_RATES = (750, 1_000, 1_500, 2_000, 3_000, 4_000, 6_000, 8_000)
_HOLDS = 0.01  # the share of missed deadlines up to which a rate counts as held


def rows(settings: Settings) -> Iterator[str]:
    start = psutil.cpu_times()
    (missed, median, worst), bare = alternate(
        settings, partial(paced, _HERTZ), partial(floor.missed_share, LINE, _SECONDS * _HERTZ, 1 / _HERTZ)
    )
    end = psutil.cpu_times()
    yield missed_row(f"Deadlines missed at {_HERTZ} Hz", missed, bare, 1)
    if hasattr(end, "steal"):  # a virtual machine that is held up misses deadlines whatever runs on it
        stolen = (end.steal - start.steal) / (sum(end) - sum(start))
        yield row("Processor time that the hypervisor withheld meanwhile", f"{stolen:.2%}")
    yield row("From reading to estimate there, median", f"{1e3 * median:.2f} ms")
    yield row("The same, 99th percentile", f"{1e3 * worst:.2f} ms")
    held = _HERTZ * (missed <= _HOLDS)
    for rate in _RATES:
        if alternate(settings, partial(paced, rate))[0][0] > _HOLDS:
            break
        held = rate
    highest = f"{held:,} Hz" if held else f"under {_HERTZ} Hz"
    yield row(f"The highest rate with at most {_HOLDS:.0%} missed", highest)


def paced(hertz: int, loss: float = 0.0) -> tuple[float, float, float]:
    changes: dict[str, Any] = {
        "run.clock": "realtime",
        "plant.period": 1 / hertz,
        "run.steps": _SECONDS * hertz,
    }
    changes["faults"] = [{"links": "all", "loss": loss}] if loss else []
    summary = command.summary("run", plants.ring(3), changes | {"network.topology": "line"})
    latency = summary["latency_seconds"]
    return summary["missed_deadlines"] / summary["steps"], latency["median"], latency["p99"]
