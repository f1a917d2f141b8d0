"""What an agent knows of the others while nodes come back, perhaps with another sensor or other links.

An agent info bears the step at which its agent last joined, and the later one counts. An agent is known
for as long as links that both their ends list lead to it. So one that has been removed drops out once its
neighbours have come back without it.
"""

from __future__ import annotations

from ..health.kinds import network
from ..health.notice import Notice
from ..network.graph import both_ways, routes_to
from ..network.messages import LinkStateUpdate
from ..network.view import AgentInfo, AgentSpec
from ..util.serialization import to_plain

_LINK_KEYS = ("hears", "tells")


class Directory:
    """`infos` is replaced whenever it changes. `issued` leaves out those that are from the set-up."""

    def __init__(self, spec: AgentSpec) -> None:
        self.infos = {spec.info.name: spec.info}
        self.issued: dict[str, int] = {}
        self._spec = spec
        self._name = spec.info.name
        self._notices: list[Notice] = []
        self._other_models: dict[str, list[str]] = {}  # the parts that differ at each neighbour
        self._old_neighbours: set[str] = set()  # that keep an earlier form of our own info

    def join(self, step: int) -> None:
        self.issued[self._name] = step

    def merge(self, sender: str, sent: int, update: LinkStateUpdate) -> bool:
        """Takes in a neighbour's infos. Says whether it holds one of which we know a later form."""
        self.compare_model(sender, update.model)
        merged = dict(self.infos)
        issued = dict(self.issued)
        is_behind = False
        for info in update.infos:
            name = info.name
            ours = issued.get(name, 0)
            # An earlier release gives no steps, but it knows its own sensor best.
            theirs = update.issued.get(name, sent if name == sender and not update.model else 0)
            if name not in merged:
                merged[name] = info
            elif not 0 < theirs == ours and _differences(merged[name], info):
                if name != self._name and theirs > ours:
                    merged[name] = info
                elif name == self._name and not update.model:
                    self._note_old_neighbour(sender)
                else:
                    is_behind |= theirs < ours
            if name != self._name and theirs > ours:
                issued[name] = theirs
        infos = self._within_reach(merged)
        self.issued = {name: step for name, step in issued.items() if name in infos}
        if infos != self.infos:
            self._note_changes(infos)
            self.infos = infos
        return is_behind

    def compare_model(self, neighbour: str, theirs: dict[str, int]) -> None:
        """An earlier release gives no digests."""
        ours = self._spec.model.digests
        parts = [part for part, digest in ours.items() if theirs.get(part, digest) != digest]
        if parts != self._other_models.get(neighbour, []):
            self._other_models[neighbour] = parts
            notice = network.other_model(neighbour, parts) if parts else network.same_model(neighbour)
            self._notices.append(notice)

    def has_our_states(self, neighbour: str) -> bool:
        return "states" not in self._other_models.get(neighbour, ())

    def take_notices(self) -> list[Notice]:
        notices, self._notices = self._notices, []
        return notices

    def _within_reach(self, infos: dict[str, AgentInfo]) -> dict[str, AgentInfo]:
        most = self._spec.options.max_hops
        agreed = {
            name: [other for other in info.hears if other in infos and name in infos[other].tells]
            for name, info in infos.items()
        }
        near = routes_to(self._name, both_ways(agreed))
        return {name: infos[name] for name, route in near.items() if most is None or route.hops <= most}

    def _note_old_neighbour(self, neighbour: str) -> None:
        if neighbour not in self._old_neighbours:
            self._old_neighbours.add(neighbour)
            self._notices.append(network.old_neighbour(neighbour))

    def _note_changes(self, infos: dict[str, AgentInfo]) -> None:
        for name, info in self.infos.items():
            if keys := [key for key in _differences(info, infos.get(name, info)) if key not in _LINK_KEYS]:
                self._notices.append(network.sensor_changed(name, keys))
        if gone := [name for name in self.infos if name not in infos]:
            self._notices.append(network.agents_gone(gone))


def _differences(one: AgentInfo, other: AgentInfo) -> list[str]:
    if one is other:
        return []
    ours, theirs = to_plain(one), to_plain(other)
    return [key for key in ours | theirs if ours.get(key) != theirs.get(key)]
