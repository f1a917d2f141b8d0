"""What `check` says that a network can survive, against brute force."""

from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from lying_sensors import trio
from scipy import linalg

import hopsight
from hopsight.maths.redundancy import Redundancy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BLOCKS = [[[1]], [[1]], [[0.5]], [[1.25]], [[1, 1], [0, 1]], [[0.6, 0.8], [-0.8, 0.6]], [[0, 1], [0, 0]]]


def random_plant(random, sensors):
    """With repeated and defective modes, and half of the time in coordinates that hide them."""
    A = linalg.block_diag(
        *(BLOCKS[index] for index in random.integers(len(BLOCKS), size=random.integers(1, 4)))
    )
    density = random.uniform(0.4, 1)
    outputs = {}
    for index in range(sensors):
        shape = (random.integers(1, 3), len(A))
        outputs[f"n{index}"] = random.integers(-2, 3, shape) * (random.random(shape) < density) * 1.0
    if random.random() < 0.5:
        return A * 1.0, outputs
    T = np.linalg.qr(random.standard_normal(A.shape))[0]
    return T.T @ A @ T, {name: C @ T for name, C in outputs.items()}


def unseen(A, outputs, names):
    C = np.vstack([np.zeros((1, len(A))), *(outputs[name] for name in names)])
    _, sizes, vectors = np.linalg.svd(np.vstack([C @ np.linalg.matrix_power(A, k) for k in range(len(A))]))
    return vectors[np.count_nonzero(sizes > 1e-8) :].T


def detects(A, outputs, names):
    V = unseen(A, outputs, names)
    return not V.size or np.abs(np.linalg.eigvals(V.T @ A @ V)).max() < 0.9


def cuts(A, outputs):
    whole = unseen(A, outputs, outputs).shape
    subsets = (set(cut) for size in range(len(outputs) + 1) for cut in combinations(outputs, size))
    return [cut for cut in subsets if unseen(A, outputs, outputs.keys() - cut).shape != whole]


@pytest.mark.parametrize(
    ("name", "liars", "blinds"),
    [
        ("line3", 0, {"a2": ["a1"], "a3": ["a1", "a2"]}),
        ("seven_agents", 0, {"a2": ["a1", "a3", "a4"], "a7": ["a5", "a6"]}),
        ("tracking20", 8, {"s13": ["s17"]}),
        ("trio", 1, {}),
    ],
)
def test_the_examples(name, liars, blinds):
    found = hopsight.check(trio() if name == "trio" else name).resilience
    assert (found["liars"], found["liars_is_exact"], found["blinds"]) == (liars, True, blinds)


def test_the_liars_and_the_unchecked_sensors_agree_with_brute_force_in_any_units():
    seen = set()
    for seed in range(60):
        random = np.random.default_rng(seed)
        A, outputs = random_plant(random, random.integers(1, 8))
        units = 10.0 ** random.integers(-6, 7, len(A))
        scaled = {name: C / units for name, C in outputs.items()}
        redundancy = Redundancy(A * units[:, None] / units, np.diag(units**2), scaled)
        found = cuts(A, outputs)
        liars = (min(map(len, found), default=1) - 1) // 2
        assert redundancy.tolerated() == (liars, True), seed
        assert redundancy.unchecked() == [name for name in outputs if {name} in found], seed
        minimal = [cut for cut in found if len(cut) <= 2 and not any(other < cut for other in found)]
        assert set().union(*minimal) <= set(redundancy.in_cuts(2)), seed
        seen.add(liars)
    assert seen >= {0, 1, 2}


def test_the_losses_agree_with_brute_force_on_random_graphs():
    def limit(A, outputs, graph, name):
        hops = nx.shortest_path_length(graph, target=name)
        if not detects(A, outputs, hops):
            return np.inf
        C = np.vstack([outputs[source] for source in hops])
        P = linalg.solve_discrete_are(A.T, C.T, np.eye(len(A)), np.eye(len(C)))
        for age in range(max(hops.values()), -1, -1):
            C = np.vstack([outputs[source] for source in hops if hops[source] <= age])
            P = A @ np.linalg.inv(np.linalg.inv(P) + C.T @ C) @ A.T + np.eye(len(A))
        return np.trace(P)

    blinding = 0
    for seed in range(12):
        random = np.random.default_rng(seed)
        A, outputs = random_plant(random, 5)
        graph = nx.gnp_random_graph(5, 0.35, seed=seed, directed=bool(seed % 2)).to_directed()
        nx.add_cycle(graph, range(5))
        graph = nx.relabel_nodes(graph, "n{}".format)
        if not detects(A, outputs, outputs):
            continue
        agents = {name: {"C": C, "R": 1} for name, C in outputs.items()}
        found = hopsight.check(hopsight.Scenario({"A": A, "Q": 1}, agents, network=graph)).resilience
        without_node = {name: nx.restricted_view(graph, [name], []) for name in graph}
        without_link = {
            f"{min(a, b)} <-> {max(a, b)}" if graph.has_edge(b, a) else f"{a} -> {b}": nx.restricted_view(
                graph, [], [(a, b), (b, a)]
            )
            for a, b in graph.edges
        }
        for left, blinds, worst in (
            (without_node, "blinds", "worst_node_loss"),
            (without_link, "link_blinds", "worst_link_loss"),
        ):
            errors = {lost: {name: limit(A, outputs, g, name) for name in g} for lost, g in left.items()}
            blind = {lost: sorted(n for n in each if each[n] == np.inf) for lost, each in errors.items()}
            assert found[blinds] == {lost: names for lost, names in blind.items() if names}, seed
            finite = [error for each in errors.values() for error in each.values() if error < np.inf]
            assert found[worst]["mse"] == pytest.approx(max(finite), rel=1e-6), seed
            assert errors[found[worst]["lost"]][found[worst]["agent"]] == pytest.approx(max(finite), rel=1e-6)
            blinding += len(found[blinds])
    assert blinding > 10


def test_a_search_that_is_too_large_gives_a_bound():
    """Of 40 sensors in general position any 8 see all 8 states, so 16 liars could be told apart."""
    random = np.random.default_rng(1)
    outputs = {f"n{index}": random.standard_normal((1, 8)) for index in range(40)}
    liars, is_exact = Redundancy(np.eye(8), np.eye(8), outputs).tolerated()
    assert 2 <= liars < 16
    assert not is_exact


def test_of_too_many_losses_the_likeliest_are_tried_and_the_error_is_a_bound(monkeypatch):
    exact = hopsight.check("ring11").resilience["worst_node_loss"]
    monkeypatch.setattr("hopsight.analysis.resilience.losses._MOST_SECONDS", 0.0)
    bound = hopsight.check("ring11").resilience["worst_node_loss"]
    assert (exact["is_exact"], bound["is_exact"]) == (True, False)
    assert 0.5 * exact["mse"] < bound["mse"] <= exact["mse"]


def test_the_picture_of_the_network_shows_the_weak_points():
    figure = hopsight.plot(hopsight.simulate(hopsight.load("line3", {"run.steps": 5})), "network")
    marks = {line.get_marker(): len(line.get_xdata()) for line in figure.axes[0].lines if line.zorder == 4}
    assert marks == {"s": 2, "x": 2, "o": 3}  # a2 and a3, both links, and every sensor
    sound = hopsight.plot(hopsight.simulate(trio(steps=5)), "network")
    assert not any("vital" in text.get_text() for text in sound.legends[0].get_texts())


def test_a_repeated_mode_is_found_when_rounding_makes_a_pair_of_it():
    A = [[1.25, 1e-16], [-1e-16, 1.25]]
    outputs = {"a": np.array([[1.0, 0]]), "b": np.array([[2.0, 0]]), "c": np.array([[1.0, 1]])}
    assert Redundancy(np.array(A), np.eye(2), outputs).unchecked() == ["c"]
