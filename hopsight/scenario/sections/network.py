"""The `network` and `faults` sections."""

from __future__ import annotations

import re
from collections.abc import Collection

from ...errors import suggest
from ...network.faults import NEVER, FaultSchedule, LinkFaults, SensorFault, Span
from ...network.graph import Link, Phase, topology
from .. import schema
from ..document import Document, Key

_LONGEST_PERIOD = 100_000
_ON_LINKS = {"loss", "down", "delay"}
_ON_SENSOR = {"sensor_off", "spike", "bias", "drift", "stuck"}
_ON_AGENT = {"crash", "withholds", *_ON_SENSOR}


def known_agent(document: Document, key: Key, name: str, agents: Collection[str]) -> str:
    if name not in agents:
        raise document.refusal(key, f"there is no agent '{name}'. {suggest(name, agents)}")
    return name


def read_links(document: Document, key: Key, texts: list[str], agents: Collection[str]) -> list[Link]:
    links = []
    for index, text in enumerate(texts):
        parts = [part.strip() for part in re.split(r"(<->|->|<-)", text)]
        if len(parts) < 3 or not all(parts):
            raise document.refusal(
                (*key, index), f"'{text}' is not a link. Write a -> b (b hears a) or a <-> b."
            )
        for left, arrow, right in zip(parts[::2], parts[1::2], parts[2::2], strict=False):
            for name in (left, right):
                known_agent(document, (*key, index), name, agents)
            if left == right:
                raise document.refusal((*key, index), f"this links {left} to itself. Take it out.")
            if arrow.endswith(">"):
                links.append((left, right))
            if arrow.startswith("<"):
                links.append((right, left))
    return links


def read_network(
    document: Document, section: schema.NetworkSection, agents: list[str]
) -> tuple[list[Link], tuple[Phase, ...]]:
    """Every link that is ever up, and the schedule. Links given beside a schedule are always up."""
    always = topology(section.topology, agents) if section.topology else []
    always += read_links(document, ("network", "links"), section.links, agents)
    schedule = []
    for index, phase in enumerate(section.schedule or ()):
        links = always + read_links(document, ("network", "schedule", index, "links"), phase.links, agents)
        schedule.append(Phase(phase.steps, tuple(dict.fromkeys(links))))
    if sum(phase.steps for phase in schedule) > _LONGEST_PERIOD:
        raise document.refusal(
            ("network", "schedule"), f"it repeats after over {_LONGEST_PERIOD:,} steps. Shorten it."
        )
    return list(dict.fromkeys(always + [link for phase in schedule for link in phase.links])), tuple(schedule)


def read_faults(
    document: Document,
    faults: list[schema.FaultSection],
    agents: dict[str, schema.AgentSection],
    links: list[Link],
) -> FaultSchedule:
    fault_schedule = FaultSchedule()
    for index, fault in enumerate(faults):
        key: Key = ("faults", index)
        given = {name for name in fault.model_fields_set if getattr(fault, name) is not None}
        if fault.links is not None and given & _ON_LINKS and given <= {"links", "during", *_ON_LINKS}:
            chosen = _chosen_links(document, key, fault.links, agents, links)
            _add_link_fault(document, key, fault, fault_schedule, chosen)
        elif fault.agent is not None and given & _ON_AGENT and not given & {"links", *_ON_LINKS}:
            name = known_agent(document, (*key, "agent"), fault.agent, agents)
            for kind in given & _ON_SENSOR:
                if not agents[name].has_sensor:
                    raise document.refusal((*key, kind), f"{name} has no sensor. Name an agent that has one.")
            _add_sensor_faults(document, key, fault, fault_schedule, name)
            _add_withholding(document, key, fault, fault_schedule, name, agents[name].external)
            _add_crash(document, key, fault, fault_schedule, name, agents[name].external)
        else:
            raise document.refusal(
                key,
                "give `links` with loss, down or delay, or `agent` with spike, bias, drift, stuck, "
                "sensor_off, withholds or crash (and restart).",
            )
    return fault_schedule


def _chosen_links(
    document: Document, key: Key, texts: list[str], agents: Collection[str], links: list[Link]
) -> list[Link]:
    if texts == ["all"]:
        return links
    chosen = read_links(document, (*key, "links"), texts, agents)
    for sender, receiver in chosen:
        if (sender, receiver) not in links:
            raise document.refusal(
                (*key, "links"), f"the network has no link {sender} -> {receiver}. Name one that it has."
            )
    return list(dict.fromkeys(chosen))


def _span(document: Document, key: Key, steps: tuple[int, int | None]) -> Span:
    first, last = steps
    if last is None:
        last = NEVER
    if last <= first:
        raise document.refusal(
            key, f"it ends at step {last}, which is not after its start at {first}. Make it later."
        )
    return first, last


def _add_link_fault(
    document: Document, key: Key, fault: schema.FaultSection, fault_schedule: FaultSchedule, links: list[Link]
) -> None:
    if fault.during and fault.loss is None:
        raise document.refusal((*key, "during"), "this is the range of a loss. Give loss, or use down.")
    for link in links:
        faults = fault_schedule.links.setdefault(link, LinkFaults())
        if fault.loss:
            faults.losses.append((fault.loss, _span(document, (*key, "during"), fault.during or (0, None))))
        if fault.down:
            faults.losses.append((1.0, _span(document, (*key, "down"), fault.down)))
        faults.delay += fault.delay or 0


def _add_sensor_faults(
    document: Document, key: Key, fault: schema.FaultSection, fault_schedule: FaultSchedule, name: str
) -> None:
    if (fault.spike is None) != (fault.at is None):
        problem = "give spike and at together: its size, and its step."
        if (fault.bias is not None or fault.drift is not None) and fault.at is not None:
            kind = "drift" if fault.bias is None else "bias"
            problem += f" For a {kind} from that step on, write during: [{fault.at}]."
        raise document.refusal(key, problem)
    if fault.during and fault.bias is None and fault.drift is None:
        raise document.refusal(
            (*key, "during"), "for an agent this is the range of a bias or a drift. Give bias or drift."
        )
    if fault.sensor_off:
        span = _span(document, (*key, "sensor_off"), fault.sensor_off)
        fault_schedule.sensor_off.setdefault(name, []).append(span)
    wrong = []
    if fault.spike is not None and fault.at is not None:
        wrong.append(SensorFault("spike", (fault.at, fault.at + 1), fault.spike))
    for kind, size in (("bias", fault.bias), ("drift", fault.drift)):
        if size is not None:
            wrong.append(
                SensorFault(kind, _span(document, (*key, "during"), fault.during or (0, None)), size)
            )
    if fault.stuck:
        wrong.append(SensorFault("stuck", _span(document, (*key, "stuck"), fault.stuck)))
    if wrong:
        fault_schedule.sensor_faults.setdefault(name, []).extend(wrong)


def _add_withholding(
    document: Document,
    key: Key,
    fault: schema.FaultSection,
    fault_schedule: FaultSchedule,
    name: str,
    external: bool,
) -> None:
    if fault.withholds is None:
        return
    key = (*key, "withholds")
    if external:
        raise document.refusal(
            key, f"{name} is external, so hopsight does not send its messages. Name another."
        )
    fault_schedule.withholding.setdefault(name, []).append(_span(document, key, fault.withholds))


def _add_crash(
    document: Document,
    key: Key,
    fault: schema.FaultSection,
    fault_schedule: FaultSchedule,
    name: str,
    external: bool,
) -> None:
    if fault.crash is None:
        if fault.restart is not None:
            raise document.refusal((*key, "restart"), "a restart needs a crash before it. Give crash.")
        return
    if external:
        raise document.refusal(
            (*key, "crash"), f"{name} is external, so it is not ours to kill. Stop it by hand."
        )
    first, last = _span(document, (*key, "restart"), (fault.crash, fault.restart))
    outages = fault_schedule.outages.setdefault(name, [])
    if any(first <= end and start <= last for start, end in outages):
        raise document.refusal(
            (*key, "crash"), f"this meets another crash of {name}. Leave a step between them."
        )
    outages[:] = sorted([*outages, (first, last)])
