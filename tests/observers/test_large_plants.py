"""Verification by structure, held against the dense analysis and against runs."""

import numpy as np
import pytest
from cluster import assert_same_numbers

import hopsight
from hopsight.analysis.verification import verify
from hopsight.observers.verification import decay, large_network, stacked

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def canal(pools, method, backwater=0.0, level=0.9, faults=None, **observer):
    """Each pool has a level, which its agent reads, and an inflow from the pool above."""
    A = np.kron(np.eye(pools), [[level, 0.1], [0, 0.6]])
    A += np.kron(0.03 * np.eye(pools, k=-1) + backwater * np.eye(pools, k=1), [[0, 0], [1, 0]])
    agents = {f"p{pool + 1}": {"measures": [f"x{2 * pool + 1}"], "R": 0.01} for pool in range(pools)}
    observer = {"method": method, "tolerance": 0.05} | observer
    plant = {"A": A, "Q": 0.01}
    return hopsight.Scenario(plant, agents, "line", observer=observer, run={"steps": 120}, faults=faults)


def errors(check):
    return [agent["predicted_mse"] for agent in check.agents.values()]


@pytest.fixture
def treat_as_large(monkeypatch):
    return lambda: monkeypatch.setattr(stacked, "MOST_STACKED_STATES", 0)


@pytest.mark.parametrize(
    ("method", "observer"),
    [
        ("subspace-lq", {}),
        ("subspace-poles", {"backwater": 0.02, "max_hops": 2}),
        ("consensus-kalman", {"estimate": "filtered"}),
        ("diffusion", {}),
        ("icf", {"estimate": "filtered"}),
    ],
)
def test_the_sparse_analysis_equals_the_dense_one(method, observer, treat_as_large):
    scenario = canal(5, method, **observer)
    dense = verify(scenario)
    treat_as_large()
    sparse = verify(scenario)
    assert errors(sparse.check) == pytest.approx(errors(dense.check), rel=1e-7)
    assert sparse.check.decay == pytest.approx(dense.check.decay, rel=1e-6)
    assert sparse.check.verified_by is None
    for steps in (4, 60):
        exact, simulated = (found.analysis.over_run(0.01 * np.eye(10), steps) for found in (dense, sparse))
        assert simulated == pytest.approx(exact, rel=0.2)


def test_what_is_out_of_reach_is_simulated_and_said_to_be(monkeypatch, treat_as_large):
    scenario = canal(8, "subspace-lq", backwater=0.02)
    exact = hopsight.check(scenario)
    treat_as_large()
    monkeypatch.setattr(large_network, "_MOST_WORK", 5e6)
    monkeypatch.setattr(decay, "_LARGEST_BLOCK", 1)
    simulated = hopsight.check(scenario)
    assert simulated.verified_by == "simulation"
    assert ["standard error" in simulated.warnings[0], "decay" in simulated.warnings[1]] == [True, True]
    assert errors(simulated) == pytest.approx(errors(exact), rel=0.1)
    assert simulated.decay == pytest.approx(exact.decay, abs=1e-3)


def test_a_large_network_that_diverges_or_hears_an_ignored_sensor_is_refused(treat_as_large):
    treat_as_large()
    with pytest.raises(hopsight.Refused, match=r"spectral radius 1\.015"):
        hopsight.check(hopsight.load("line3", {"observer.method": "subspace-lq", "observer.max_hops": 1}))
    agents = {"a": {"ignore": ["c"]}, "b": {}, "c": {"C": 1, "R": 1}}
    with pytest.raises(hopsight.Refused, match="a is to ignore c"):
        hopsight.check(
            hopsight.Scenario({"A": 0.5, "Q": 1}, agents, "line", observer={"method": "subspace-lq"})
        )


@pytest.mark.system
@pytest.mark.parametrize(
    ("pools", "method", "observer"),
    [(36, "subspace-lq", {"max_hops": 3}), (26, "fusion-optimal", {"max_hops": 2})],
)
def test_a_long_canal_runs_as_predicted(pools, method, observer):
    figures = hopsight.compare(canal(pools, method, level=0.7, **observer), runs=5, methods=[method])[method]
    assert figures["mse"] == pytest.approx(figures["steady_mse"], rel=0.04)
    # Each pool that an agent only predicts has the level's own pole.
    assert figures["decay"] == pytest.approx(0.7, abs=1e-9)


@pytest.mark.parametrize("method", ["relay-kalman", "subspace-lq"])
def test_check_says_what_to_expect_of_a_run_that_is_too_short_to_settle(method):
    slow = canal(5, method, level=0.998, max_hops=1)
    check = hopsight.check(slow)
    measured = hopsight.compare(slow, runs=500, methods=[method])[method]["mse"]
    assert check.run_mse == pytest.approx(measured, rel=0.1)
    assert check.run_mse < 0.7 * np.mean(errors(check))
    assert hopsight.check(canal(5, method)).run_mse is None


@pytest.mark.parametrize("method", ["subspace-poles", "subspace-lq", "fusion-stable", "fusion-optimal"])
def test_max_hops_bounds_what_an_agent_corrects(method):
    check = hopsight.check(canal(7, method, max_hops=2))
    assert check.agents["p1"]["hop_dimensions"] == [2, 2, 2]
    assert check.agents["p4"]["hop_dimensions"] == [2, 4, 4]
    assert set(check.agents["p1"]["sources"]) == {"p2", "p3"}
    unbounded, generous = (errors(hopsight.check(canal(4, method, max_hops=most))) for most in (None, 9))
    assert generous == pytest.approx(unbounded)
    with pytest.raises(hopsight.Refused, match=r"observer\.max_hops"):
        hopsight.check(hopsight.load("line3", {"observer.method": method, "observer.max_hops": 1}))


@pytest.mark.parametrize("method", ["subspace-lq", "fusion-optimal"])
def test_with_max_hops_a_restarted_agent_comes_back_as_it_was(method):
    """The middle agent alone knows the whole line, so agents differ in what they can count on."""
    faults = [{"agent": "p2", "crash": 10, "restart": 25}]
    scenario = canal(5, method, level=0.7, max_hops=2, faults=faults)
    restarted = hopsight.run(scenario)
    assert_same_numbers(restarted, hopsight.simulate(scenario))
    undisturbed = hopsight.simulate(canal(5, method, level=0.7, max_hops=2))
    np.testing.assert_allclose(restarted.estimates[:, -1], undisturbed.estimates[:, -1], atol=1e-6)
