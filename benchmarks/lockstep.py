"""ring11 as fast as it goes, and what each method sends on it."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import hopsight
from hopsight.health.alarm import Alarm
from hopsight.wire.messages import BATCH

from . import command, floor, helics_ring
from .measuring import Settings, alternate, judged, row, seconds

_RING = floor.ring(11)
_STEPS = 2_000  # as ring11 has
# Each with the least share of the plain rate that it should keep.
_OPTIONS: dict[str, tuple[dict[str, Any], float]] = {
    "10% loss": ({"faults": [{"links": "all", "loss": 0.1}]}, 0.25),
    "`filtered`": ({"observer.estimate": "filtered"}, 0.9),
    "`hops_per_step: all`": ({"network.hops_per_step": "all"}, 0.2),
    "a gate that does not fire": ({"observer.gate": 6}, 0.8),
}


def rows(settings: Settings) -> Iterator[str]:
    ours, bare, helics = alternate(
        settings,
        rate,
        lambda: floor.steps_per_second(_RING, _STEPS),
        lambda: helics_ring.steps_per_second(_RING, _STEPS // 10),
    )
    yield judged(
        "Steps per second, ring11", f"{ours:,.0f}", f"the floor: {bare:,.0f}", ours / bare, least=0.7
    )
    yield judged("The same", f"{ours:,.0f}", f"HELICS: {helics:,.0f}", ours / helics, least=10)
    yield from _options(settings)
    yield from _beside_first_release(settings)
    for scenario in ("ring11", "switching6_noisy"):
        comparison = json.loads(command.output([*command.words("compare", scenario, {}), "--json"]))
        for method, figures in comparison["methods"].items():
            if "refused" not in figures:
                yield row(
                    f"Bytes per agent and step, {scenario}, `{method}`", f"{figures['bytes_per_step']:,.0f}"
                )


def rate(changes: dict[str, Any] | None = None) -> float:
    """The steps per second of ring11 in real processes."""
    return float(command.summary("run", "ring11", changes or {})["steps_per_second"])


def _options(settings: Settings) -> Iterator[str]:
    plain, *rates = alternate(settings, rate, *(partial(rate, changes) for changes, _ in _OPTIONS.values()))
    for (label, (_, least)), ours in zip(_OPTIONS.items(), rates, strict=True):
        yield judged(
            f"ring11 with {label}", f"{ours:,.0f}", f"without: {plain:,.0f}", ours / plain, least=least
        )
    # The alarm cannot be switched off, so its own time is set against all that the cores have for a step.
    alarm = alternate(settings, _alarm_seconds)[0]
    whole = (os.cpu_count() or 1) / plain / len(_RING)
    yield judged(
        "The alarm, per agent and step",
        f"{1e6 * alarm:.2f} µs",
        f"the whole step: {1e6 * whole:.0f} µs",
        alarm / whole,
        most=0.05,
    )


def _beside_first_release(settings: Settings) -> Iterator[str]:
    def first_rate(changes: dict[str, Any]) -> float:
        with command.release(command.FIRST_RELEASE):
            return rate(changes)

    for method in ("relay-kalman", "subspace-lq"):
        changes = {"observer.method": method}
        ours, first = alternate(settings, partial(rate, changes), partial(first_rate, changes))
        baseline = f"at {command.FIRST_RELEASE}: {first:,.0f}"
        yield row(f"ring11 with `{method}`", f"{ours:,.0f}", baseline, f"{ours / first:.3g}×")


def _alarm_seconds() -> float:
    outputs = hopsight.load("ring11").agents["a1"].info.sensor.p
    alarm = Alarm("a1", np.ones(outputs), None)
    batches = np.random.default_rng(0).standard_normal((100, BATCH, outputs))
    std = np.zeros((BATCH, outputs))
    return seconds(lambda: [alarm.watch(0, batch, batch, std) for batch in batches]) / (100 * BATCH)
