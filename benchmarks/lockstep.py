"""ring11 as fast as it goes, and what each method sends on it."""

from __future__ import annotations

import json
from collections.abc import Iterator

from . import command, floor, helics_ring
from .measuring import Settings, alternate, judged, row

_RING = floor.ring(11)
_STEPS = 2_000  # as ring11 has


def rows(settings: Settings) -> Iterator[str]:
    ours, bare, helics = alternate(
        settings,
        lambda: command.summary("run", "ring11", {})["steps_per_second"],
        lambda: floor.steps_per_second(_RING, _STEPS),
        lambda: helics_ring.steps_per_second(_RING, _STEPS // 10),
    )
    yield judged(
        "Steps per second, ring11", f"{ours:,.0f}", f"the floor: {bare:,.0f}", ours / bare, least=0.7
    )
    yield judged("The same", f"{ours:,.0f}", f"HELICS: {helics:,.0f}", ours / helics, least=10)
    for scenario in ("ring11", "switching6_noisy"):
        comparison = json.loads(command.output([*command.words("compare", scenario, {}), "--json"]))
        for method, figures in comparison["methods"].items():
            if "refused" not in figures:
                yield row(
                    f"Bytes per agent and step, {scenario}, `{method}`", f"{figures['bytes_per_step']:,.0f}"
                )
