"""Seeded random plants and graphs, and a plain Kalman filter to hold hopsight against."""

import networkx as nx
import numpy as np

import hopsight


def random_scenario(seed, steps=40, two_way=False, **sections):
    """A stable or barely unstable plant with an input, on a random graph with one-way links."""
    random = np.random.default_rng(seed)
    n, count = random.integers(1, 6), random.integers(2, 8)
    A = random.standard_normal((n, n))
    A *= random.uniform(0.6, 0.98) / np.abs(np.linalg.eigvals(A)).max()
    G = random.standard_normal((n, random.integers(1, n + 1)))
    agents = {}
    for index in random.permutation(count):
        outputs = random.integers(0, 3)
        mixing = random.standard_normal((outputs, outputs))
        sensor = {"C": random.standard_normal((outputs, n)), "R": mixing @ mixing.T + 0.1 * np.eye(outputs)}
        agents[f"n{index}"] = sensor if outputs else {}
    graph = nx.gnp_random_graph(count, random.uniform(0.15, 0.5), seed=int(seed), directed=True)
    if two_way or random.random() < 0.5:
        nx.add_cycle(graph, range(count))
    graph = nx.relabel_nodes(
        graph.to_undirected().to_directed() if two_way else graph, lambda index: f"n{index}"
    )
    plant = {
        "time": "discrete",
        "A": A,
        "B": random.standard_normal((n, 1)),
        "G": G,
        "Q": 1,
        "x0": 1,
        "P0": 2,
    }
    plant["input"] = {"sine": {"amplitude": 2, "hertz": 0.07}}
    sections = {"observer": {"P0": 3, "x0": 0.5}, "run": {"steps": steps, "seed": int(seed)}} | sections
    return (lambda **more: hopsight.Scenario(plant, agents, **{"network": graph} | sections | more)), graph


def kalman(scenario, run, step, has_arrived, filtered=False):
    """x̂(step) and its covariance, from each reading for which `has_arrived(source, taken)` holds."""
    model, x, P = scenario.model, scenario.options.x0, scenario.options.P0
    for taken in range(step + filtered):
        for source, spec in scenario.agents.items():
            y = run.readings[source][taken]
            rows = ~np.isnan(y)
            if rows.any() and has_arrived(source, taken):
                C, R = spec.info.C[rows], spec.info.R[np.ix_(rows, rows)]
                K = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
                x, P = x + K @ (y[rows] - C @ x), P - K @ C @ P
        if taken < step:
            x, P = model.A @ x + model.B @ run.inputs[taken], model.A @ P @ model.A.T + model.Q
    return x, P
