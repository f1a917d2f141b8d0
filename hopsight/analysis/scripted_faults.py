"""What the scripted faults will do that their author may not expect."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..errors import listing
from ..health.sight import Sight
from ..network.faults import NEVER, Span, covers
from ..network.graph import DOWN, WITHHOLDS, Link, links_of, routes_to
from ..scenario import Scenario

_MOST_WARNINGS = 3


class _ScriptedOutage(NamedTuple):
    """All that the script has taken out at one time."""

    nodes: frozenset[str]
    sensors: frozenset[str]
    links: frozenset[Link]
    relays: frozenset[str]  # that withhold


def script_warnings(scenario: Scenario, sources: Mapping[str, Collection[str]]) -> list[str]:
    """`sources` are the agents whose readings each agent draws on."""
    return [*_idle_sensor_faults(scenario), *_cut_off(scenario, sources)]


def _idle_sensor_faults(scenario: Scenario) -> Iterator[str]:
    """A gap stays a gap, so a wrong reading needs a step in which the sensor reads."""
    for name, faults in scenario.fault_schedule.sensor_faults.items():
        off = scenario.fault_schedule.sensor_off.get(name, ())
        for fault in faults:
            first, last = fault.span
            if first >= (scenario.steps or NEVER):
                continue
            steps = _reading_steps(scenario, name, range(first, min(last, scenario.steps or NEVER)))
            if steps is not None and all(covers(off, step) for step in steps):
                every = scenario.agents[name].info.every
                plan = f" It reads in the steps 0, {every}, {2 * every}…" if every > 1 else ""
                yield (
                    f"The fault '{name}: {fault.label}' does nothing, as that sensor gives no reading "
                    f"{_steps_text(fault.span)}. Move it to a step with a reading.{plan}"
                )


def _reading_steps(scenario: Scenario, name: str, steps: range) -> Collection[int] | None:
    """Those in which the sensor reads. None if they are many, or a live source decides."""
    every = scenario.agents[name].info.every
    if len(steps) > 10_000 * every:
        return None
    source = scenario.own_sources.get(name, scenario.plant.source)
    if source.type != "replay":
        return steps[-steps.start % every :: every] if source.type == "simulated" or every > 1 else None
    first = 0
    if name not in scenario.own_sources:
        sizes = scenario.plant.sizes
        first = sum(list(sizes.values())[: list(sizes).index(name)])
    columns = source.arrays["readings"][:, first : first + scenario.agents[name].info.sensor.p]
    has_reading = np.asarray((~np.isnan(columns)).any(axis=1))
    return [
        step
        for step in steps
        if step < len(has_reading) and has_reading[step] and not (step % every and has_reading[step - 1])
    ]


def _cut_off(scenario: Scenario, sources: Mapping[str, Collection[str]]) -> Iterator[str]:
    outputs = {name: spec.info.C for name, spec in scenario.agents.items() if len(spec.info.C)}
    usual = {name: frozenset({name, *used} & outputs.keys()) for name, used in sources.items()}
    law = scenario.plant.input
    sight = Sight(scenario.model, outputs)
    steering = Sight(scenario.model, {name: outputs[name] for name in usual.get(law.agent or "", ())})
    blind: dict[str, Span] = {}  # the first time for each agent
    steers_blind: list[Span] = []
    for (first, last), outage in _outages(scenario):
        graph = {
            name: tuple(
                other for other in heard if other not in outage.nodes and (other, name) not in outage.links
            )
            for name, heard in scenario.graph.items()
            if name not in outage.nodes
        }
        delays = {link: WITHHOLDS for link in links_of(graph) if link[0] in outage.relays}
        for name in graph:
            reached = (source for source, route in routes_to(name, graph, delays).items() if route.age < DOWN)
            left = usual[name].intersection(reached) - outage.sensors
            if left == usual[name]:
                continue
            if name == law.agent and law.feedback is not None:
                if not steering.can_steer(left, law.feedback):
                    goes_on = steers_blind and steers_blind[-1][1] == first
                    steers_blind.append((steers_blind.pop()[0] if goes_on else first, last))
            elif not sight.detects(left) and sight.detects(usual[name]):
                began, ended = blind.get(name, (first, first))
                blind[name] = began, last if ended == first else ended
    if spans := [span for span in steers_blind if span[1] - span[0] > (law.blind or 0)]:
        then = "It goes on steering by its prediction. Set plant.input.blind to have the safe input applied"
        if law.blind is not None:
            then = f"By plant.input.blind, the safe input is applied after {law.blind:,} steps"
        yield (
            f"The scripted faults blind {law.agent}, the agent that steers, {_steps_text(spans[0])}: "
            f"the sensors that it needs no longer reach it. {then}."
        )
    by_span: dict[Span, list[str]] = {}
    for name, span in blind.items():
        by_span.setdefault(span, []).append(name)
    for span, names in sorted(by_span.items())[:_MOST_WARNINGS]:
        yield (
            f"The scripted faults cut {listing(names, 8)} off from needed sensors {_steps_text(span)}. "
            "The error then grows for as long as that lasts."
        )


def _outages(scenario: Scenario) -> Iterator[tuple[Span, _ScriptedOutage]]:
    """Each stretch of steps in which something is out, and nothing changes."""
    faults = scenario.fault_schedule
    down = {link: [span for chance, span in one.losses if chance == 1] for link, one in faults.links.items()}
    spans = [
        span
        for table in (faults.outages, faults.sensor_off, faults.withholding, down)
        for some in table.values()
        for span in some
    ]
    for first, last in pairwise(sorted({step for span in spans for step in span})):
        outage = _ScriptedOutage(
            frozenset(name for name, some in faults.outages.items() if covers(some, first)),
            frozenset(name for name, some in faults.sensor_off.items() if covers(some, first)),
            frozenset(link for link, some in down.items() if covers(some, first)),
            frozenset(name for name, some in faults.withholding.items() if covers(some, first)),
        )
        if any(outage) and first < (scenario.steps or NEVER):
            yield (first, last), outage


def _steps_text(span: Span) -> str:
    first, last = span
    if last >= NEVER:
        return f"from step {first:,} on"
    return f"in step {first:,}" if last == first + 1 else f"in steps {first:,} to {last - 1:,}"
