"""What the configs of an updated deployment take over from the earlier ones, so that few of them change."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from hopsight.agent.freshness import FEEDBACK
from hopsight.deployment.configs import CollectorConfig, NodeConfig, Timing
from hopsight.util.reserved_names import COLLECTOR
from hopsight.util.serialization import to_plain
from hopsight.wire.config import WireConfig

from ..planning.plan import SPARE_FRAME_BYTES
from .units import Config

_ROUNDING = 1e-11  # by which another machine's linear algebra may differ, as a share


def inherit(
    planned: dict[str, Config], before: dict[str, Config], rekey: Collection[str]
) -> dict[str, Config]:
    """A process that keeps its key gets no secret, since its file is there."""
    kept_keys = {
        name: before[name].wire.key
        for name, config in planned.items()
        if name in before and name not in rekey and config.wire.key and before[name].wire.key
    }
    earlier_collector = before[COLLECTOR]
    assert isinstance(earlier_collector, CollectorConfig)
    configs = {}
    for name, config in planned.items():
        wire = replace(_with_keys(config.wire, kept_keys), run=earlier_collector.wire.run)
        if name in before:
            wire = replace(wire, largest=_largest(wire.largest, before[name].wire.largest))
        config = replace(config, wire=wire, timing=_timing(config.timing, earlier_collector.timing))
        earlier = before.get(name)
        if isinstance(config, NodeConfig) and isinstance(earlier, NodeConfig):
            config = _unless_needless(config, earlier)
        if isinstance(config, CollectorConfig):
            config = _with_name(config, earlier_collector.metadata.description.name)
        configs[name] = config
    return configs


def is_same(one: Any, other: Any) -> bool:
    """Whether two configs, or parts of them, differ by no more than rounding."""
    return _is_close(to_plain(one), to_plain(other))


def _with_keys(wire: WireConfig, kept: dict[str, str | None]) -> WireConfig:
    peers = {name: replace(peer, key=kept.get(name, peer.key)) for name, peer in wire.peers.items()}
    if wire.name in kept:
        return replace(wire, peers=peers, key=kept[wire.name], secret=None)
    return replace(wire, peers=peers)


def _largest(planned: int, earlier: int) -> int:
    """The earlier bound stays until the network has grown into most of its spare room."""
    return earlier if earlier >= planned - SPARE_FRAME_BYTES * 3 // 4 else planned


def _timing(planned: Timing, earlier: Timing) -> Timing:
    """The time for set-up depends on how long the design happened to take. An unattended run has none."""
    is_enough = earlier.stall_seconds == planned.stall_seconds and (
        earlier.set_up_seconds > planned.set_up_seconds / 2
    )
    if planned.unattended or is_enough:
        return replace(planned, set_up_seconds=earlier.set_up_seconds)
    return planned


def _unless_needless(planned: NodeConfig, earlier: NodeConfig) -> NodeConfig:
    """The earlier config, if it differs only in what is not worth a restart."""
    agent, old = planned.agent, earlier.agent
    if planned.timing.realtime:  # only lockstep needs to know the middle of the network
        agent = replace(agent, outer=old.outer)
    if {code.identity for code in agent.model.functions} <= {code.identity for code in old.model.functions}:
        agent = replace(agent, model=replace(agent.model, functions=old.model.functions))
    if agent.blind is None and not old.given:  # earlier releases gave no feedback, which serves a warning
        agent = replace(agent, given={key: gain for key, gain in agent.given.items() if key != FEEDBACK})
    return earlier if is_same(replace(planned, agent=agent), earlier) else planned


def _with_name(config: CollectorConfig, name: str) -> CollectorConfig:
    """The run folders keep their name and their numbers, whatever the scenario's file is called now."""
    description = replace(config.metadata.description, name=name)
    return replace(config, metadata=replace(config.metadata, description=description))


def _is_close(one: Any, other: Any) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        if one.keys() == other.keys() == {"shape", "data"} and isinstance(one["data"], bytes):
            same_shape = one["shape"] == other["shape"] and isinstance(other["data"], bytes)
            return same_shape and _are_close(np.frombuffer(one["data"]), np.frombuffer(other["data"]))
        # The order counts, since that of the agents is the order of the readings.
        return list(one) == list(other) and all(_is_close(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_is_close, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return _are_close(one, other)
    return bool(one == other)


def _are_close(one: Any, other: Any) -> bool:
    return bool(np.allclose(one, other, rtol=_ROUNDING, atol=0.0, equal_nan=True))
