"""Set-up, in rounds between neighbours: learn the network, design the gains, ask for readings.

Nobody announces the end of a stage. Every agent works out the same number of rounds from the cards.
"""

from __future__ import annotations

from collections.abc import Generator, Iterable, Mapping

from .messages import Round, Rounds
from .routing import RoutingTable
from .spec import AgentSpec, View


def discover(spec: AgentSpec) -> Generator[Mapping[str, Round], Mapping[str, Round], tuple[View, int]]:
    """Passes cards on, one hop per round. Returns the view, and the rounds that it took."""
    most = spec.options.max_hops
    neighbours = spec.card.neighbours
    cards = {spec.card.name: spec.card}
    unheard = set(neighbours)
    newest = [spec.card]
    view = View(spec, cards)
    rounds = 0
    while rounds != most and (unheard or rounds < view.reach):
        heard = yield dict.fromkeys(neighbours, Round(cards=tuple(newest)))
        rounds += 1
        newest = []
        for card in (card for said in heard.values() for card in said.cards):
            if card.name not in cards:
                cards[card.name] = card
                newest.append(card)
                unheard.discard(card.name)
                unheard.update(name for name in card.neighbours if name not in cards)
        if unheard and not newest:
            raise ValueError(f"no neighbour passed on the card of {', '.join(sorted(unheard))}")
    return View(spec, cards), rounds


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
