"""From a verified scenario and the ports to each process's own config."""

from __future__ import annotations

import os
from typing import NamedTuple

from hopsight.analysis.run_metadata import describe
from hopsight.analysis.verification import Verified
from hopsight.deployment.configs import CollectorConfig, NodeConfig, PlantConfig, Timing
from hopsight.network.link_emulator import link_spec
from hopsight.network.view import AgentSpec
from hopsight.observers.user.messages import largest_message
from hopsight.records.layout import Description
from hopsight.scenario import Scenario
from hopsight.sources import source_class
from hopsight.util.reserved_names import COLLECTOR, PLANT
from hopsight.util.serialization import to_plain
from hopsight.wire.codec import RUN_ID_LENGTH
from hopsight.wire.config import Peer, WireConfig
from hopsight.wire.messages import BATCH
from hopsight.wire.security import new_keys

from .addresses import Addresses

SPARE_FRAME_BYTES = 2**18  # beyond the largest message that a scenario needs
_BYTES_PER_NAME = 100  # with its packing
_SECONDS_PER_SPAWN = 2.0  # for a new interpreter to load the libraries


class ClusterPlan(NamedTuple):
    """The config of every process of a cluster. Each holds its own secret key, and no other."""

    collector: CollectorConfig
    processes: dict[str, NodeConfig | PlantConfig]


class _KeyPair(NamedTuple):
    """One process's CURVE keys, which are None with no encryption."""

    public: str | None = None
    secret: str | None = None


def make_plan(
    verified: Verified, addresses: Addresses, ports: dict[str, int], timing: Timing, by_hand: list[str]
) -> ClusterPlan:
    """`by_hand` are the processes that somebody else starts."""
    scenario = verified.scenario
    metadata = describe(verified)
    wires = _wires(scenario, addresses, ports, _largest_frame(scenario, metadata.description))
    storage = scenario.file.collector
    collector = CollectorConfig(wires[COLLECTOR], timing, metadata, storage.rotate_steps, storage.keep)
    plant = PlantConfig(wires[PLANT], timing, scenario.plant, scenario.fault_schedule.outages, by_hand)
    processes: dict[str, NodeConfig | PlantConfig] = {PLANT: plant}
    for name, agent in verified.agents.items():
        processes[name] = _node(scenario, agent.spec, wires[name], timing)
    return ClusterPlan(collector, processes)


def timing_for(scenario: Scenario, design_seconds: float, *, unattended: bool, spawned: int = 0) -> Timing:
    """The design took `design_seconds` here, and up to `spawned` processes of a host load their own NumPy."""
    run = scenario.run
    period = scenario.model.period
    source = scenario.plant.source
    quiet_rig = source.options.get("timeout", 3 * period) if source_class(source.type).live else 0.0
    # Another machine may design ten times slower than this one.
    set_up = max(run.stall_seconds, 10) + 10 * design_seconds + 0.25 * len(scenario.agents)
    # The rehearsal solves a Riccati equation once for all agents, and each node solves it for itself.
    set_up += 1e-7 * scenario.model.n**3 * len(scenario.agents)
    return Timing(
        realtime=scenario.realtime,
        period=period,
        steps=scenario.steps,
        stall_seconds=run.stall_seconds,
        set_up_seconds=round(set_up + _SECONDS_PER_SPAWN * spawned, 1),
        wait_seconds=run.wait_seconds,
        tick_patience=0.5 + period / 2 + quiet_rig,
        unattended=unattended,
    )


def _wires(
    scenario: Scenario, addresses: Addresses, ports: dict[str, int], largest: int
) -> dict[str, WireConfig]:
    run_id = os.urandom(RUN_ID_LENGTH // 2).hex()
    keys = {name: _KeyPair(*new_keys()) if scenario.encryption else _KeyPair() for name in addresses.peers}
    wires = {}
    for name, others in addresses.peers.items():
        peers = {
            peer: Peer(f"{addresses.seen_from(name, peer)}:{ports[peer]}", keys[peer].public)
            for peer in others
        }
        listen = f"{addresses.listen(name)}:{ports[name]}"
        wires[name] = WireConfig(name, run_id, listen, peers, largest, keys[name].public, keys[name].secret)
    return wires


def _node(scenario: Scenario, spec: AgentSpec, wire: WireConfig, timing: Timing) -> NodeConfig:
    name = spec.info.name
    faults = scenario.fault_schedule
    return NodeConfig(
        wire,
        timing,
        spec,
        link_spec(spec.info, faults, scenario.schedule, scenario.run.seed),
        steers=name == scenario.plant.input.agent,
        source=scenario.own_sources.get(name),
        sensor_off=faults.sensor_off.get(name, []),
        sensor_faults=faults.sensor_faults.get(name, []),
        output=scenario.output_of(name),
    )


def _largest_frame(scenario: Scenario, description: Description) -> int:
    """A generous bound on any message, in bytes."""
    n = scenario.model.n
    infos = [spec.info for spec in scenario.agents.values()]
    names = sum(3 + 3 * len(info.neighbours) + len(info.ignore) + len(info.nonlinear) for info in infos)
    introductions = _BYTES_PER_NAME * names + sum(8 * (info.C.size + info.R.size) for info in infos)
    introductions += sum(3 * len(repr(to_plain(info.form))) for info in infos if info.form)
    one_step = sum(12 * info.width + _BYTES_PER_NAME for info in infos)
    readings = (len(infos) + scenario.options.window + 1) * one_step
    if scenario.options.hops_per_step is None:
        readings += BATCH * sum(10 * info.width for info in infos)
    estimates = 16 * n * (n + 2)
    if scenario.options.code is not None:
        estimates += largest_message(n)
    rows = 8 * BATCH * max(description.widths.values())
    return SPARE_FRAME_BYTES + max(rows, introductions + readings + estimates)
