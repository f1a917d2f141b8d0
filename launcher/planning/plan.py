"""From a verified scenario and the ports to each process's own config."""

from __future__ import annotations

import os

from hopsight.analysis.run_metadata import describe
from hopsight.analysis.verification import Verified
from hopsight.deployment.configs import CollectorConfig, NodeConfig, PlantConfig, Timing
from hopsight.network.link_emulator import link_spec
from hopsight.records.layout import Description
from hopsight.scenario import Scenario
from hopsight.sources import SOURCES
from hopsight.util.reserved_names import COLLECTOR, PLANT
from hopsight.wire.codec import RUN_ID_LENGTH
from hopsight.wire.config import Peer, WireConfig
from hopsight.wire.messages import BATCH
from hopsight.wire.security import new_keys

from .addresses import Addresses


class Plan:
    """Keys are made here, and each config holds only its own secret."""

    def __init__(
        self,
        verified: Verified,
        addresses: Addresses,
        ports: dict[str, int],
        by_hand: list[str],
        design_seconds: float,
    ) -> None:
        scenario, metadata = verified.scenario, describe(verified)
        run, largest = os.urandom(RUN_ID_LENGTH // 2).hex(), _largest_frame(scenario, metadata.description)
        keys = {name: new_keys() if scenario.encryption else (None, None) for name in addresses.peers}
        timing = _timing(scenario, design_seconds)

        def wire(name: str) -> WireConfig:
            peers = {
                peer: Peer(f"{addresses.seen_from(name, peer)}:{ports[peer]}", keys[peer][0])
                for peer in addresses.peers[name]
            }
            return WireConfig(
                name, run, f"{addresses.listen(name)}:{ports[name]}", peers, largest, *keys[name]
            )

        self.collector = CollectorConfig(
            wire(COLLECTOR),
            timing,
            metadata,
            scenario.file.collector.rotate_steps,
            scenario.file.collector.keep,
        )
        self.processes: dict[str, NodeConfig | PlantConfig] = {
            PLANT: PlantConfig(wire(PLANT), timing, scenario.plant, scenario.fault_schedule.outages, by_hand)
        }
        for name, agent in verified.agents.items():
            self.processes[name] = NodeConfig(
                wire(name),
                timing,
                agent.spec,
                link_spec(agent.spec.info, scenario.fault_schedule, scenario.schedule, scenario.run.seed),
                steers=name == scenario.plant.input.agent,
                source=scenario.own_sources.get(name),
                sensor_off=scenario.fault_schedule.sensor_off.get(name, []),
                sensor_faults=scenario.fault_schedule.sensor_faults.get(name, []),
                output=scenario.output_of(name),
            )


def _timing(scenario: Scenario, design_seconds: float) -> Timing:
    run, period, source = scenario.run, scenario.model.period, scenario.plant.source
    quiet_rig = source.options.get("timeout", 3 * period) if SOURCES[source.type].live else 0.0
    return Timing(
        realtime=scenario.realtime,
        period=period,
        steps=scenario.steps,
        stall_seconds=run.stall_seconds,
        # Another machine may design ten times slower than this one.
        set_up_seconds=round(
            max(run.stall_seconds, 10) + 10 * design_seconds + 0.25 * len(scenario.agents), 1
        ),
        wait_seconds=run.wait_seconds,
        tick_patience=0.5 + period / 2 + quiet_rig,
        unattended=bool(run.unattended),
    )


def _largest_frame(scenario: Scenario, description: Description) -> int:
    """A generous bound, with a hundred bytes for each name and its packing."""
    n, infos = scenario.model.n, [spec.info for spec in scenario.agents.values()]
    introductions = sum(
        8 * c.C.size + 8 * c.R.size + 100 * (3 + 3 * len(c.neighbours) + len(c.ignore)) for c in infos
    )
    readings = (len(infos) + scenario.options.window + 1) * sum(12 * info.sensor.p + 100 for info in infos)
    rows = 8 * BATCH * max(description.widths.values())
    return 2**18 + max(rows, introductions + readings + 16 * n * (n + 2))
