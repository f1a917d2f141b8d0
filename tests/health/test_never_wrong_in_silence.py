"""On random plants, graphs and faults, the errors are within their std, or a warning names the cause."""

import networkx as nx
import numpy as np
import pytest
from scipy import linalg

import hopsight

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PERIOD = 0.1
STEPS = 160
NAMING_A_WRONG_READING = {"start", "outlier", "gated", "started-anew"}


def random_plant(draw):
    """Continuous, with a slow mode, stiff ones, and perhaps states that no noise reaches."""
    n = draw.integers(2, 6)
    rates = -(10 ** draw.uniform(-0.5, 2.5, n))
    rates[-1] = draw.choice([-0.01, 0.0, 0.2])
    A = np.diag(rates) + np.tril(draw.normal(size=(n, n)) * 10 ** draw.uniform(-1, 1.5, (n, n)), -1)
    return A, np.diag((np.arange(n) >= draw.integers(0, n)).astype(float))


def sampled(A, intensity):
    """By the Lyapunov equation as a linear system, which is not how hopsight does it."""
    n = len(A)
    block = np.zeros((n * n + 1, n * n + 1))
    block[:-1, :-1] = np.kron(A, np.eye(n)) + np.kron(np.eye(n), A)
    block[:-1, -1] = intensity.ravel()
    Q = linalg.expm(block * PERIOD)[:-1, -1].reshape(n, n)
    return linalg.expm(A * PERIOD), (Q + Q.T) / 2


def random_faults(draw, names):
    faults = []
    crash = int(draw.integers(20, 80))
    for name in names if draw.random() < 0.3 else draw.permutation(names)[: draw.integers(len(names))]:
        faults.append({"agent": str(name), "crash": crash, "restart": crash + int(draw.integers(1, 40))})
    if draw.random() < 0.5:
        faults += [{"agent": name, "sensor_off": [60, 110]} for name in names if draw.random() < 0.8]
    if draw.random() < 0.3:
        faults.append({"links": "all", "loss": float(draw.choice([0.3, 1])), "during": [40, 90]})
    if draw.random() < 0.4:
        faults.append({"agent": names[0], "spike": 100.0, "at": 0})
    return faults


@pytest.mark.parametrize("seed", range(24))
def test_random_plants_graphs_and_faults(seed):
    draw = np.random.default_rng(seed)
    A, intensity = random_plant(draw)
    n = len(A)
    names = [f"n{index}" for index in range(draw.integers(1, 5))]
    C = draw.normal(size=(len(names), n))
    graph = nx.Graph([(name, names[draw.integers(index)]) for index, name in enumerate(names) if index])
    graph.add_nodes_from(names)
    units = np.diag(10 ** draw.uniform(-4, 4, n))[draw.permutation(n)]
    back = np.linalg.inv(units)
    plant = {"time": "continuous", "period": PERIOD, "A": units @ A @ back, "Q": units @ intensity @ units.T}
    plant["x0"] = units @ (np.eye(n)[-1] * 1e3)
    observer = {"x0": plant["x0"], "P0": "diffuse" if seed % 2 else units @ units.T}
    observer |= {"gate": 3} if draw.random() < 0.5 else {}
    faults = random_faults(draw, names)
    agents = {name: {"C": [row @ back], "R": 0.01} for name, row in zip(names, C, strict=True)}
    sections = {"observer": observer, "faults": faults, "run": {"steps": STEPS, "seed": seed}}
    scenario = hopsight.Scenario(plant, agents, graph, **sections)

    transition, Q = sampled(A, intensity)
    P = linalg.solve_discrete_are(transition.T, C.T, Q, 0.01 * np.eye(len(C)))
    rounding = 1e-12 * P.max() * np.sum(units**2)  # of SciPy's variances, where they should be 0
    expected = pytest.approx(np.trace(units @ P @ units.T), rel=1e-6, abs=rounding)
    assert hopsight.check(scenario).central_mse == expected

    run = hopsight.simulate(scenario)
    slack = 1e-9 * np.abs(units).sum(axis=1) * np.abs(run.truth @ back.T).max()
    is_within = not (np.abs(run.estimates - run.truth) > 5.5 * run.std + slack).any()
    has_wrong_reading = any("spike" in fault for fault in faults)
    assert is_within or (
        has_wrong_reading and NAMING_A_WRONG_READING & {event["kind"] for event in run.events}
    )
