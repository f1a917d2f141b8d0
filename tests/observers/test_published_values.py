"""The papers' own examples. docs/methods.md says which figures are theirs, and where ours depart."""

from itertools import islice

import networkx as nx
import numpy as np
import pytest

import hopsight
from hopsight.analysis.verification import set_up, verify
from hopsight.observers.switching.switching import Switching, lyapunov_gains
from hopsight.scenario.examples import examples

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WHOLLY_OURS = {"tracking20"}


def load(name, method, **observer):
    keys = {f"observer.{key}": value for key, value in observer.items()}
    return hopsight.load(name, {"observer.method": method} | keys)


def each(check, key):
    return [agent[key] for agent in check.agents.values()]


@pytest.mark.parametrize("name", examples())
def test_every_example_is_accepted_and_says_which_values_are_ours(name):
    assert hopsight.check(name).decay < 1
    assert name in WHOLLY_OURS or "# Ours:" in examples()[name].read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "central", "limits"),
    [
        ("line3", None, {"a1": 0.587153}),
        ("ring11", 2200.0, {"a1": 5173.88, "a4": 5435.73, "a11": 5204.66}),
        ("ring11_unstable", 2200.01, {"a1": 7549.28, "a4": 8437.53, "a11": 7526.68}),
    ],
)
def test_limits(name, central, limits):
    check = hopsight.check(load(name, "relay-kalman"))
    assert {agent: check.agents[agent]["limit_mse"] for agent in limits} == pytest.approx(limits, rel=1e-5)
    assert central is None or check.central_mse == pytest.approx(central, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "method", "ratio"),
    [
        ("line3", "subspace-lq", 4.83),
        ("line3", "fusion-optimal", 1.35),
        ("line3", "fixed-information", 1.46),
        ("line3", "consensus-kalman", 1.19),
        ("ring11", "subspace-lq", 1.88),
        ("ring11", "fusion-optimal", 1.47),
        ("ring11", "fixed-information", 1.65),
        ("ring11", "consensus-kalman", 1.32),
        ("ring11_unstable", "subspace-lq", 1026),
        ("ring11_unstable", "fixed-information", 3.43),
        ("ring11_unstable", "consensus-kalman", 1.90),
    ],
)
def test_error_over_the_limit(name, method, ratio):
    check = hopsight.check(load(name, method))
    found = sum(each(check, "predicted_mse")) / sum(each(check, "limit_mse"))
    assert found == pytest.approx(ratio, abs=0.006, rel=5e-4)
    assert any("times" in warning for warning in check.warnings) == (ratio > 10)


def test_fusion_optimal_has_no_steady_state_on_the_unstable_ring():
    """It passes 90,000 times the limit near step 400, and goes on growing."""
    scenario = hopsight.load("ring11_unstable", {"observer.method": "fusion-optimal", "observer.P0": None})
    agents = set_up(scenario, 1).values()
    n = scenario.model.n
    errors = [[np.trace(Z[:n, :n]) for _, Z in islice(agent.observer.recursion(), 600)] for agent in agents]
    ratios = np.mean(errors, axis=0) / np.mean(each(hopsight.check("ring11_unstable"), "limit_mse"))
    assert ratios[390] < 90_000 < ratios[400] and ratios[-1] > 1e7


@pytest.mark.parametrize(
    ("method", "errors", "digits"),
    [("subspace-lq", [3.405, 1.231, 3.223], 3), ("fusion-optimal", [0.8701, 0.4508, 0.8806], 4)],
)
def test_errors_and_hop_dimensions_on_line3(method, errors, digits):
    check = hopsight.check(load("line3", method))
    assert [round(error, digits) for error in each(check, "predicted_mse")] == errors
    assert each(check, "hop_dimensions") == [[1, 2, 1], [2, 2], [1, 2, 1]]


@pytest.mark.parametrize(
    ("R", "gains"),
    [
        ((0.01, 0.02, 0.01), [0.6901, -1.4551, 0.4240, 0.4184]),
        ((0.02, 0.06, 0.01), [0.5772, -1.2825, 0.3608, 0.4184]),  # near the paper's Table 1
    ],
)
def test_the_fusion_gains_of_a1(R, gains):
    noise = {f"agents.a{index + 1}.R": variance for index, variance in enumerate(R)}
    scenario = hopsight.load("line3", {"observer.method": "fusion-optimal"} | noise)
    found = verify(scenario).agents["a1"].observer.steady_gains()
    np.testing.assert_allclose(sum(found)[:, 0], gains, atol=6e-5)


@pytest.mark.parametrize(
    ("name", "method", "decay", "error"),
    [
        ("ring11", "fixed-information", 0.7731, 8_787),
        ("ring11_unstable", "fixed-information", 0.6667, 27_472),
        ("ring11", "consensus-kalman", None, 7_032),
        ("ring11_unstable", "consensus-kalman", None, 15_244),
    ],
)
def test_the_information_methods_on_the_rings(name, method, decay, error):
    check = hopsight.check(load(name, method))
    assert np.mean(each(check, "predicted_mse")) == pytest.approx(error, abs=1)
    assert decay is None or check.decay == pytest.approx(decay, abs=1e-4)


def test_the_published_poles_of_two_agents_give_the_published_gains():
    """The paper prints 0.8850 for 0.8885, and the rows of N12 in the other order."""
    poles = {"a1": [[0.8077], [0.8481, 0.8885]], "a2": [[0.7696, 0.5130], [0.8465]]}
    verified = verify(load("two_agents", "subspace-poles", poles=poles))
    a1, a2 = (agent.observer.gains for agent in verified.agents.values())
    np.testing.assert_allclose(a1.K[:, 0], [0.2423, 0, 0], atol=1e-4)
    np.testing.assert_allclose(a2.K[:, 0], [0, 0.7853, 0.7073], atol=2e-4)
    np.testing.assert_allclose(a2.M["a1"], np.diag([0.2035, 0, 0]), atol=1e-4)
    assert verified.check.decay == pytest.approx(0.8885)
    # With two inputs the gain is not unique, so here it is the poles that are compared.
    A = verified.scenario.model.A[1:, 1:]
    for gain in (a1.M["a2"][1:, 1:], [[0.1069, -0.0876], [0.1248, 0.1464]]):
        np.testing.assert_allclose(np.sort(np.linalg.eigvals(A - gain)), [0.8481, 0.8885], atol=1e-4)


def test_in_the_seven_agent_example_one_hop_is_enough():
    check = hopsight.check("seven_agents")
    assert all(len(sizes) == 2 and sum(sizes) == 4 for sizes in each(check, "hop_dimensions"))
    assert check.decay <= 0.89


def test_a_higher_gamma_trades_sensor_noise_against_process_noise():
    def error(name, gamma):
        return sum(each(hopsight.check(load(name, "subspace-lq", gamma=gamma)), "predicted_mse"))

    assert error("bounded_sensor_noise", 100) > error("bounded_sensor_noise", 1)
    assert error("bounded_process_noise", 100) < error("bounded_process_noise", 1)


def test_our_switching_gains_satisfy_both_inequalities():
    scenario, halves = hopsight.load("switching6"), []
    for spec in scenario.agents.values():
        L, P = lyapunov_gains(scenario.continuous_A, spec.info.C, "")
        halves.append(P @ (scenario.continuous_A + L @ spec.info.C))
    largest = [np.linalg.eigvalsh(half + half.T)[-1] for half in (*halves, sum(halves))]
    assert max(largest[:-1]) < 1e-9 and largest[-1] < -1e-3


def test_the_shrinking_per_second_with_our_switching_gains_and_the_paper_s(monkeypatch):
    assert hopsight.check("switching6").decay ** 100 == pytest.approx(0.773, abs=5e-4)
    printed = [[0, 0, -0.8325], [0, -0.4182, -0.4182], [0, 0, 0], [-0.5813, 0, 0], [0, -0.8260, 0], [0, 0, 0]]
    design = {
        f"a{index + 1}": {"L": np.array([L], float).T, "coupling": 10 * np.eye(3)}
        for index, L in enumerate(printed)
    }
    monkeypatch.setattr(Switching, "designs", lambda *given: iter([design]))
    assert hopsight.check("switching6").decay ** 100 == pytest.approx(0.858, abs=5e-4)


def test_switching_converges_on_a_graph_that_is_never_connected():
    scenario = hopsight.load("switching6")
    assert not any(nx.is_connected(nx.Graph(graph)) for graph in scenario.graphs)
    run = hopsight.simulate(scenario)
    errors = np.abs(run.estimates - run.truth).max(axis=(0, 2))
    assert errors[0] == 4 and errors[-1] < 1e-4


@pytest.mark.parametrize(("chi_max", "p_min", "mu"), [(177.464, 0.1, 1.825), (1e4, 1e-3, 1.77)])
def test_the_least_h_infinity_bound(chi_max, p_min, mu):
    check = hopsight.check(load("switching6_noisy", "switching-hinf", chi_max=chi_max, p_min=p_min))
    assert check.mu == pytest.approx(mu, abs=5e-4)


@pytest.mark.parametrize("name", ["switching6", "switching6_noisy"])
def test_the_sampled_observer_is_stable_at_a_period_of_0_1(name):
    schedule = [
        {"steps": 10, "links": [f"{a} -> {b}" for a, b in phase.links]}
        for phase in hopsight.load(name).schedule
    ]
    check = hopsight.check(hopsight.load(name, {"plant.period": 0.1, "network.schedule": schedule}))
    assert check.decay < 1 and not any("lowered" in warning for warning in check.warnings)
