"""The consensus matrix Π with which neighbours average."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from hopsight.network.graph import Graph, one_way_links, routes_to
from hopsight.network.view import View


def weights_in(view: View) -> dict[str, float]:
    """The agent's row of Π. One that has just restarted may know only a part of the network."""
    known = view if view.complete and not view.delays else view.without_faulty_links()
    return consensus_weights(known.graph, view.name)


def _strongly_connected(graph: Graph) -> bool:
    first = next(iter(graph))
    turned = {name: [other for other in graph if name in graph[other]] for name in graph}
    return len(routes_to(first, graph)) == len(routes_to(first, turned)) == len(graph)


def consensus_weights(graph: Graph, agent: str) -> dict[str, float]:
    """The agent's row of Π, its own entry included.

    Π is doubly stochastic where the graph allows it: Metropolis weights on two-way links, and else
    Sinkhorn's scaling. On a graph that is not strongly connected, each row is a plain mean.
    """
    heard = graph[agent]
    if not one_way_links(graph):
        weights = {name: 1 / (1 + max(len(heard), len(graph[name]))) for name in heard}
    elif _strongly_connected(graph):
        matrix = _sinkhorn(tuple((name, tuple(senders)) for name, senders in graph.items()))
        row = dict(zip(graph, matrix[list(graph).index(agent)].tolist(), strict=True))
        weights = {name: row[name] for name in heard}
    else:
        weights = dict.fromkeys(heard, 1 / (1 + len(heard)))
    return {agent: 1 - sum(weights.values()), **weights}


@lru_cache(maxsize=1)
def _sinkhorn(hearing: tuple[tuple[str, tuple[str, ...]], ...]) -> np.ndarray:
    graph = dict(hearing)
    matrix = np.array([[float(j == i or j in graph[i]) for j in graph] for i in graph])
    for _ in range(10_000):
        matrix /= matrix.sum(axis=0)
        rows = matrix.sum(axis=1, keepdims=True)
        matrix /= rows
        if np.abs(rows - 1).max() < 1e-13:
            break
    return matrix
