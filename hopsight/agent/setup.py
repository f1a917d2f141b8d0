"""Set-up, in rounds between neighbours: learn the network, design the gains, ask for readings.

Nobody announces the end of a stage. Every agent works out the same number of rounds from the agent
infos.
"""

from __future__ import annotations

from collections.abc import Generator, Iterable, Mapping

from ..network.messages import Round, Rounds
from ..network.view import AgentSpec, View
from .routing import RoutingTable


def discover(spec: AgentSpec) -> Generator[Mapping[str, Round], Mapping[str, Round], tuple[View, int]]:
    """Passes agent infos on, one hop per round. Returns the view, and the rounds that it took."""
    most = spec.options.max_hops
    neighbours = spec.info.neighbours
    infos = {spec.info.name: spec.info}
    unheard = set(neighbours)
    newest = [spec.info]
    view = View(spec, infos)
    rounds = 0
    while rounds != most and (unheard or rounds < view.reach):
        heard = yield dict.fromkeys(neighbours, Round(infos=tuple(newest)))
        rounds += 1
        newest = []
        for info in (info for said in heard.values() for info in said.infos):
            if info.name not in infos:
                infos[info.name] = info
                newest.append(info)
                unheard.discard(info.name)
                unheard.update(name for name in info.neighbours if name not in infos)
        if unheard and not newest:
            raise ValueError(f"no neighbour passed on the agent info of {', '.join(sorted(unheard))}")
    return View(spec, infos), rounds


def request(view: View, table: RoutingTable, needs: Iterable[str], rounds: int) -> Rounds:
    """Requests travel towards the sources, one hop per round, against one-way links too."""
    changed = True
    for _ in range(rounds):
        to_tell = table.plan(view, needs) if changed else []
        heard = yield {name: Round(wants=table.wants[name]) for name in to_tell}
        taken = [
            table.take_request(name, said.wants) for name, said in heard.items() if said.wants is not None
        ]
        changed = any(taken)
