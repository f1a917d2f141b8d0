"""Which nodes are in the run, and when a node that has come back is let in."""

from __future__ import annotations

from hopsight.deployment.configs import PlantConfig
from hopsight.errors import RunFailed
from hopsight.network.faults import covers
from hopsight.util.reserved_names import COLLECTOR
from hopsight.wire.endpoint import Endpoint, format_of, knows_blocks
from hopsight.wire.messages import Begin


class Membership:
    """The processes of a run that has an owner.

    It keeps `present`, the agents that get ticks. `lives` holds every process that has said Hello.
    """

    def __init__(self, config: PlantConfig, endpoint: Endpoint, present: set[str]) -> None:
        self.lives: dict[str, str] = {}
        self.present = present
        self.ready: dict[str, bool] = {}  # and whether each can take steps in batches
        self._config = config
        self._endpoint = endpoint
        self._agents = list(config.plant.sizes)
        self._begun: dict[str, Begin] = {}
        self._returned: set[str] = set()
        # Ticks are not batched across these, since the receivers change there.
        self.turning_points = {
            step
            for spans in config.outages.values()
            for crash, restart in spans
            for step in (crash + 1, restart)
        }

    def absent(self) -> list[str]:
        return [name for name in (*self._agents, COLLECTOR) if name not in self.lives]

    def not_ready(self) -> list[str]:
        return [name for name in self._agents if name not in self.ready]

    def greet(self, name: str, life: str, running: bool) -> bool:
        """Says whether this is a new life."""
        self.lives[name] = life
        if not self._endpoint.meet(name, life):
            if name in self.present:
                self._endpoint.transport.send(name, self._begun[name])
            return False
        if not self._begun:
            return True
        crashed = any(crash < self._endpoint.step <= end for crash, end in self._config.outages.get(name, ()))
        if not running or not (self._config.timing.realtime or crashed):
            when = "in lockstep, whose numbers could no longer be reproduced" if running else "during set-up"
            raise RunFailed(f"{name} was started again {when}. Start all processes again.")
        if name != COLLECTOR:
            self.present.discard(name)
            self._returned.add(name)
        return True

    def begin(self) -> None:
        for name in self._agents:
            self._admit(name, 0, rejoin=False)

    def may_change(self, step: int) -> bool:
        return step in self.turning_points or bool(self._returned)

    def update(self, step: int) -> list[str]:
        """Call it with no ticks unsent. Returns the agents that restart at this step and are not back."""
        outages = self._config.outages
        for name, spans in outages.items():
            if any(self._begun[name].step <= crash == step - 1 for crash, _ in spans):
                self.present.discard(name)
        for name in sorted(self._returned):
            if not covers(outages.get(name, ()), step):
                self._returned.discard(name)
                self._admit(name, step, rejoin=True)
        return [
            name
            for name, spans in outages.items()
            if name not in self.present and any(restart == step for _, restart in spans)
        ]

    def _admit(self, name: str, step: int, rejoin: bool) -> None:
        life = self.lives[name]
        known_to_both = min(format_of(life), self._endpoint.collector_format or 1)
        older = tuple(other for other in self._agents if not knows_blocks(self.lives[other]))
        self._begun[name] = Begin(
            life, self._endpoint.life, step, rejoin, known_to_both, older if knows_blocks(life) else None
        )
        self._endpoint.transport.send(name, self._begun[name])
        self.present.add(name)
