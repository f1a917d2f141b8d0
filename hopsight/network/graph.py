"""Who hears whom, and the shortest paths that follow from it."""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

Link = tuple[str, str]  # (sender, receiver)
Graph = Mapping[str, Sequence[str]]  # each agent, and the agents that it hears

DOWN = 10**6  # the delay of a silent link: routes avoid it, and wait on it when there is no other
WITHHOLDS = DOWN - 1  # of a link that is on time for its sender's own readings, and down for all others
_ANY_HOPS = 2**20


class Route(NamedTuple):
    """How a reading reaches an agent. `age` is the steps that it takes, delays included."""

    age: int
    hops: int
    via: str


@dataclass(frozen=True)
class Phase:
    """The links that are up for some steps of a repeating schedule."""

    steps: int
    links: tuple[Link, ...]


def hearing(agents: Iterable[str], links: Iterable[Link]) -> dict[str, tuple[str, ...]]:
    heard: dict[str, set[str]] = {agent: set() for agent in agents}
    for sender, receiver in links:
        heard[receiver].add(sender)
    return {agent: tuple(sorted(senders)) for agent, senders in heard.items()}


def links_of(graph: Graph) -> list[Link]:
    return [(sender, receiver) for receiver, senders in graph.items() for sender in senders]


def both_ways(graph: Graph) -> dict[str, tuple[str, ...]]:
    links = [link for link in links_of(graph) if link[0] in graph]
    return hearing(graph, links + [(receiver, sender) for sender, receiver in links])


def one_way_links(graph: Graph) -> list[Link]:
    return [(sender, receiver) for sender, receiver in links_of(graph) if receiver not in graph[sender]]


def routes_to(
    agent: str, graph: Graph, delays: Mapping[Link, int] | None = None, hops_per_step: int | None = 1
) -> dict[str, Route]:
    """The quickest route from each agent that can reach `agent`, nearest first. Names break ties.

    `hops_per_step` is None where a reading may cross any number of links in one step.
    """
    delays = delays or {}
    step = hops_per_step or _ANY_HOPS  # time is counted in hops
    routes: dict[str, Route] = {}
    passed: set[str] = set()  # the agents through which the quickest way is known
    frontier = [(0, 0, agent, agent, True)]
    while frontier:
        time, hops, origin, via, relays = heapq.heappop(frontier)
        if origin in passed:
            continue
        if origin not in routes:
            routes[origin] = Route(time // step, hops, via)
        if not relays:
            continue
        passed.add(origin)
        for sender in graph[origin]:
            if sender not in passed and sender in graph:
                way = hops + 1, sender, via if hops else sender
                delay = delays.get((sender, origin), 0)
                if delay == WITHHOLDS:
                    heapq.heappush(frontier, (time + 1, *way, False))
                    delay = DOWN
                heapq.heappush(frontier, (time + 1 + step * delay, *way, True))
    return routes


def diameter(graph: Graph) -> int:
    """The hops of the longest shortest path."""
    return _diameter(tuple(graph), tuple(links_of(graph)))


@lru_cache(maxsize=4)  # in a rehearsal, every agent asks about the same graph
def _diameter(agents: tuple[str, ...], links: tuple[Link, ...]) -> int:
    reached = {agent: 1 << index for index, agent in enumerate(agents)}
    hops = 0
    while True:
        grown = dict(reached)
        for sender, receiver in links:
            grown[receiver] |= reached[sender]
        if grown == reached:
            return hops
        reached = grown
        hops += 1


def outer_neighbours(graph: Graph) -> dict[str, tuple[str, ...]]:
    """For each agent, the neighbours that lie further from the middle of the network. Names break ties."""
    neighbours = both_ways(graph)
    depth: dict[str, int] = {}
    for agent in neighbours:
        if agent not in depth:
            routes = routes_to(_middle(agent, neighbours), neighbours)
            depth |= {name: route.hops for name, route in routes.items()}
    return {
        agent: tuple(name for name in others if (depth[name], name) > (depth[agent], agent))
        for agent, others in neighbours.items()
    }


def _middle(agent: str, graph: Graph) -> str:
    """Halfway along a long path in this agent's part of a two-way graph. In a tree that is its centre."""
    *_, one_end = routes_to(agent, graph)
    from_one = routes_to(one_end, graph)
    *_, other_end = from_one
    from_other = routes_to(other_end, graph)
    return min(from_one, key=lambda name: max(from_one[name].hops, from_other[name].hops))


def topology(shape: str, agents: Sequence[str]) -> list[Link]:
    """The links of a named shape, laid over `agents` in their order."""
    chain = list(pairwise(agents))
    loop = [*chain, (agents[-1], agents[0])] if len(agents) > 1 else []
    if shape == "directed-ring":
        return loop
    if shape == "complete":
        return [(a, b) for a in agents for b in agents if a != b]
    pairs = {"line": chain, "ring": loop, "star": [(agents[0], other) for other in agents[1:]]}[shape]
    return pairs + [(b, a) for a, b in pairs]
